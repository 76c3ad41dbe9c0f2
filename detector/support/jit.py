"""Compilation with numba, cached on disk."""

import ast
import inspect
import os
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding as llvm
from numba import types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise. NaN keeps its meaning: it is a missing value.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "_nrt": False,
}
# numba's passes for closures, `with` and the like. No kernel has any, and they take a tenth longer.
_UNNEEDED = {
    *("WithLifting", "InlineClosureLikes", "MakeFunctionToJitFunction", "InlineInlinables"),
    *("RewriteSemanticConstants", "DeadBranchPrune", "FindLiterallyCalls", "LiteralUnroll"),
    *("LiteralPropagationSubPipelinePass", "NopythonRewrites"),
}


def compiled(function: F) -> F:
    """Compile an entry point. It releases the GIL and may not allocate arrays.

    Without allocation numba needs no reference counts, which would cost more than the arithmetic.
    """
    # numba checks only the function's own file for changes, not those of the steps and constants
    # compiled into it. The name is a part of its cache key.
    source = Path(function.__code__.co_filename)
    function.__qualname__ += "_" + _digest(source, source.parents[function.__module__.count(".")])
    dispatcher: Any = numba.njit(nogil=True, pipeline_class=_Compiler, **_OPTIONS)(function)
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        _use_installed_cache(dispatcher, source)
    return cast(F, dispatcher)


def is_cached(entry_point: Any) -> bool:
    """Whether it has been compiled as it is now, by this process or another, for any processor."""
    folder, name = entry_point.stats.cache_path, entry_point.py_func.__qualname__
    return bool(entry_point.signatures or (folder and any(Path(folder).glob(f"*.{name}-*.nbc"))))


def inlined(function: F) -> F:
    """Compile a step into the entry points that call it. Python cannot call it.

    A step may not use `:=`, which numba gets wrong in a condition.
    """
    return _step(function, "alwaysinline")


def rare(function: F) -> F:
    """As `inlined`, for a step that few rows or few models reach. It is compiled once, and called:
    the time that compiling takes grows faster than the size of a function."""
    return _step(function, "noinline")


def _step(function: F, attribute: str) -> F:
    def typed(context: Any, *kinds: Any) -> Any:
        step = _compile_step(function, tuple(map(types.unliteral, kinds)), attribute)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            context.add_linking_libs([step.library])
            return context.call_internal(builder, step.fndesc, signature, arguments)

        return step.signature, generate

    parameters = inspect.signature(function).parameters.values()
    first = inspect.Parameter("context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    cast(Any, typed).__signature__ = inspect.Signature([first, *parameters])
    typed.__name__ = function.__name__
    return cast(F, intrinsic(typed))


def extend(function: Any) -> Callable[[F], F]:
    """Let an operator or a built-in take new types. What is decorated gets the arguments' types,
    and returns None or what an intrinsic does: a signature, and the function that writes the code.

    numba's own `overload` would compile a function for each use, which takes many times as long.
    """

    def decorate(typed: F) -> F:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return typed(*signature.args)[1](context, builder, signature, arguments)

        class Template(AbstractTemplate):
            prefer_literal = True

            def generic(self, kinds: Any, named: Any) -> Any:
                found = None if named else typed(*kinds)
                return found[0] if found else None

            def get_impl_key(self, _: Any) -> Any:
                return generate

        infer_global(function)(Template)
        lower_builtin(generate, types.VarArg(types.Any))(generate)
        return typed

    return decorate


class _Library(JITCodeLibrary):
    """That of an entry point. numba would optimise each function, and then the whole twice."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = "internal"
        builder = self.codegen._pass_builder(opt=2, loop_vectorize=False, slp_vectorize=False)
        builder.getModulePassManager().run(self._final_module, builder)


class _StepLibrary(_Library):
    """numba would optimise each step and make machine code of it, and do both again in each step
    that calls it. Only the entry points need either."""

    attribute: str

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration:
                function.attributes.add(self.attribute)
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Compiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        if self.state.library is None:
            self.state.library = _Library(self.state.targetctx.codegen(), "kernel")
            self.state.library.enable_object_caching()
        [pipeline] = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0].__name__ not in _UNNEEDED]
        return [pipeline]


@cache
def _compile_step(function: Any, kinds: tuple[Any, ...], attribute: str) -> Any:
    flags, target = compiler.Flags(), cpu_target.target_context
    cpu_target.options.parse_as_flags(flags, _OPTIONS | {"nopython": True})
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    library = _StepLibrary(target.codegen(), function.__qualname__)
    library.attribute = attribute
    contexts = cpu_target.typing_context, target
    return compiler.compile_extra(*contexts, function, kinds, None, flags, {}, library, _Compiler)


@cache
def _digest(source: Path, root: Path) -> str:
    """A checksum of a file and of all that it imports from under `root`, however indirectly."""
    found, waiting = {source}, [source]
    while waiting:
        new = _imports(waiting.pop(), root) - found
        found |= new
        waiting += new
    return f"{zlib.crc32(b''.join(map(Path.read_bytes, sorted(found)))):08x}"


@cache
def _imports(source: Path, root: Path) -> frozenset[Path]:
    """The project's own modules only: in an installation, libraries lie under `root` too."""
    own = source.relative_to(root).parts[0], __name__.partition(".")[0]
    paths = (root.joinpath(*name).with_suffix(".py") for name in _names(source) if name[0] in own)
    return frozenset(filter(Path.is_file, paths))


def _names(source: Path) -> Iterator[list[str]]:
    """Each dotted name that the file's imports could mean a module by."""
    for node in ast.parse(source.read_bytes()).body:
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield (module := node.module.split("."))
            yield from ([*module, alias.name] for alias in node.names)


def _use_installed_cache(dispatcher: Any, source: Path) -> None:
    """numba reads no cache that it cannot write to, such as that of a read-only image. So it gets
    a temporary folder, with links to what was compiled at installation."""
    if (scratch := _scratch_folder()) is None:
        return
    config: Any = numba.config
    usual, config.CACHE_DIR = config.CACHE_DIR, scratch.name
    try:
        dispatcher.enable_caching()
    finally:
        config.CACHE_DIR = usual
    for installed in (source.parent / "__pycache__").glob(f"{source.stem}.*.nb[ic]"):
        if not (link := Path(dispatcher.stats.cache_path, installed.name)).exists():
            link.symlink_to(installed)


@cache
def _scratch_folder() -> tempfile.TemporaryDirectory[str] | None:
    """Docker and Kubernetes leave /dev/shm writable under a read-only root."""
    for place in (os.environ.get("TMPDIR", "/tmp"), "/dev/shm"):
        if os.access(place, os.W_OK):
            return tempfile.TemporaryDirectory(prefix="plantwatch-", dir=place)
    print("plantwatch: no folder is writable, so each start compiles; set TMPDIR", file=sys.stderr)
    return None
