"""Compilation with numba, cached on disk."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise. NaN keeps its meaning: it is a missing value.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "_nrt": False,
}


class _ReadOnlyCache(caching.FunctionCache):
    """Reads what was compiled at installation. numba's own cache needs a place to write."""

    class _impl_class(caching.CompileResultCacheImpl):
        class _Locator(caching.InTreeCacheLocator):
            def ensure_cache_path(self) -> None:
                pass

        _locator_classes: Any = (_Locator,)

    def save_overload(self, sig: object, data: object) -> None:
        pass


def compiled(function: F) -> F:
    """Compile an entry point. It releases the GIL and may not allocate arrays.

    Without allocation numba needs no reference counts, which would cost more than the arithmetic.
    """
    # numba checks only the function's own file for changes, not those of the steps inlined in it.
    function.__qualname__ += "_" + _digest(Path(function.__code__.co_filename).parent)
    dispatcher: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        dispatcher._cache = _ReadOnlyCache(function)  # type: ignore[no-untyped-call]
    return cast(F, dispatcher)


def inlined(function: F) -> F:
    """Compile a step into the entry points that call it. Python cannot call it."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
    return cast(F, numba.njit(forceinline=True, **options)(function))


@cache
def _digest(folder: Path) -> str:
    return f"{zlib.crc32(b''.join(map(Path.read_bytes, sorted(folder.glob('*.py'))))):08x}"
