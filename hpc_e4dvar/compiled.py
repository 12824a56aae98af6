"""Compilation of kernels with numba."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(signature: str | None = None, **options: Any) -> Callable[[Callable], Any]:
    """Compile a function, keeping the machine code on disk where any cache folder is writable.

    With a `signature` the function compiles on import. Rank 0 imports kernels before the
    others, which then load its result. numba writes cache files under a temporary name and
    renames them, so jobs can share one cache.
    """

    def compile_function(function: Callable) -> Any:
        settings = {"error_model": "numpy", "nogil": True, **options}
        try:
            compiled = numba.njit(cache=True, **settings)(function)
            if signature and compiled is not function:  # NUMBA_DISABLE_JIT leaves it as it is
                _load_quickly(compiled)
                compiled.compile(signature)
                compiled.disable_compile()
            return compiled
        except (RuntimeError, OSError):  # no folder can hold the cache, or its disk is full
            return numba.njit(signature, **settings)(function)

    return compile_function


def _load_quickly(dispatcher: Any) -> None:
    """Read this function's cache without first importing numba's whole compiler, and SciPy.

    That import is a third of a rank's start-up, and machine code needs only the runtime.
    These are numba's internals, so its own way is taken if they are not as expected.
    """
    cache = getattr(dispatcher, "_cache", None)
    if not hasattr(cache, "_load_overload"):
        return
    usual = dispatcher._cache.load_overload

    def load(signature: Any, context: Any) -> Any:
        try:
            from numba.core.runtime import rtsys

            rtsys.initialize(context)
            return dispatcher._cache._load_overload(signature, context)
        except Exception:
            return usual(signature, context)

    dispatcher._cache.load_overload = load
