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
            return numba.njit(signature, cache=True, **settings)(function)
        except (RuntimeError, OSError):  # no folder can hold the cache, or its disk is full
            return numba.njit(signature, **settings)(function)

    return compile_function
