"""Compilation with numba, cached on disk."""

import ast
import os
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise. NaN keeps its meaning: it is a missing value.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "_nrt": False,
}


def compiled(function: F) -> F:
    """Compile an entry point. It releases the GIL and may not allocate arrays.

    Without allocation numba needs no reference counts, which would cost more than the arithmetic.
    """
    # numba checks only the function's own file for changes, not those of the steps and constants
    # compiled into it. The name is a part of its cache key.
    source = Path(function.__code__.co_filename)
    function.__qualname__ += "_" + _digest(source, source.parents[function.__module__.count(".")])
    dispatcher: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        _use_installed_cache(dispatcher, source)
    return cast(F, dispatcher)


def inlined(function: F) -> F:
    """Compile a step into the entry points that call it. Python cannot call it."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
    return cast(F, numba.njit(forceinline=True, **options)(function))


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
