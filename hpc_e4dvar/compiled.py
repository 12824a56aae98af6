"""Compilation of kernels with numba."""

import zlib
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from llvmlite import binding
from numba.core import event

from hpc_e4dvar.notices import notice


class _Compiling(event.Listener):
    """Hears of each function that numba did not find in its cache."""

    def on_start(self, begun: event.Event) -> None:
        if begun.data["dispatcher"].py_func.__qualname__.endswith(_processor()):
            notice("Compiling kernels, which can take a minute. Later runs normally reuse them.")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Compiling())


def kernel(signature: str | None = None, **options: Any) -> Callable[[Callable], Any]:
    """Compile a function, keeping the machine code on disk where any cache folder is writable.

    With a `signature` the function compiles on import. Rank 0 imports kernels before the
    others, which then load its result. numba writes cache files under a temporary name and
    renames them, so jobs can share one cache.
    """

    def compile_function(function: Callable) -> Any:
        settings = {"error_model": "numpy", "nogil": True, **options}
        # Cache files take this name and the next free number. Two kinds of processor that compile
        # at once could choose the same number, and then load each other's instructions.
        function.__qualname__ += f"_{_processor()}"
        try:
            return numba.njit(signature, cache=True, **settings)(function)
        except (RuntimeError, OSError):  # no folder can hold the cache, or its disk is full
            return numba.njit(signature, **settings)(function)

    return compile_function


@cache
def _processor() -> str:
    """A short name for the instructions that numba compiles to."""
    own = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    chosen = [getattr(numba.config, key) for key in ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX")]
    return f"{zlib.crc32(repr((own, chosen)).encode()):08x}"
