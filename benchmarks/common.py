"""What the benchmarks share. Call `prepare` before importing NumPy."""

import os
import platform
import time
from collections.abc import Callable
from pathlib import Path


def prepare() -> None:
    """Give BLAS one thread, and let it choose its own kernel."""
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(name, None)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")


def machine() -> str:
    """The processor and the BLAS kernel in use."""
    import numpy as np
    from threadpoolctl import threadpool_info

    processor, listing = platform.processor(), Path("/proc/cpuinfo")
    if listing.exists() and "model name" in (text := listing.read_text()):
        processor = text.split("model name")[1].splitlines()[0].strip("\t :")
    blas = next((pool for pool in threadpool_info() if pool["user_api"] == "blas"), {})
    kernel = f"{blas.get('internal_api')} {blas.get('architecture')}"
    return f"{processor}, {os.cpu_count()} cores, NumPy {np.__version__}, {kernel}"


def best(
    function: Callable[[], object], repeats: int, before: Callable[[], object] | None = None
) -> float:
    """The shortest of `repeats` timings, in seconds. `before` runs untimed ahead of each."""
    times = []
    for _ in range(repeats):
        if before:
            before()
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)
