"""What the launcher says about this process, read without starting MPI or importing NumPy."""

import ctypes
import json
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

# An mpirun inside a Slurm job sets its own pair as well as Slurm's, so Slurm's comes last.
_SIZE_AND_RANK = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_RANK_ONLY = ("PMIX_RANK", "PMI_RANK", "PALS_RANKID")
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
#: glibc's mallopt parameter. New memory is filled with the complement of its value.
_M_PERTURB = -6
_NETWORK_SETTINGS = ("MPIR_CVAR_CH4_NETMOD", "MPICH_CH4_NETMOD", "MPIR_PARAM_CH4_NETMOD")
#: Holds what the driver has set for itself, as JSON, so that the ranks it starts know it too.
_PRESETS = "HPC_E4DVAR_PRESETS"


def number_in(name: str) -> int:
    """The whole number in the environment variable `name`, or else 0."""
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0


def launched_size() -> int | None:
    """How many processes the launcher started: 1 with no launcher, None if it does not say."""
    for name, _ in _SIZE_AND_RANK:
        if size := number_in(name):
            return size
    return None if any(name in os.environ for name in _RANK_ONLY) else 1


def launched_rank() -> int:
    """This process's number according to the launcher."""
    for size, rank in _SIZE_AND_RANK:
        if number_in(size):
            return number_in(rank)
    return next((number_in(name) for name in _RANK_ONLY if name in os.environ), 0)


def preset(**settings: str) -> None:
    """Set environment variables for the driver alone, where the user has given them no value."""
    if new := {name: value for name, value in settings.items() if not os.environ.get(name)}:
        os.environ.update(new)
        os.environ[_PRESETS] = json.dumps(json.loads(os.environ.get(_PRESETS, "{}")) | new)


def without_presets(environment: Mapping[str, str]) -> dict[str, str]:
    """`environment` as the user made it. A preset that has been changed since is theirs."""
    ours = json.loads(environment.get(_PRESETS, "{}"))
    return {
        name: value
        for name, value in environment.items()
        if name != _PRESETS and ours.get(name) != value
    }


def _mpich_is_the_wheel() -> bool:
    from importlib.metadata import distributions

    return "MPI4PY_LIBMPI" not in os.environ and any(True for _ in distributions(name="mpich"))


@contextmanager
def steady_start() -> Iterator[None]:
    """Keep MPICH from hanging as it starts under `srun --mpi=pmi2`.

    Its UCX network sends the heap that follows its address, and compresses only zeros. The message
    can be longer than Slurm reads. The wheel also has the OFI network, which is sound. A site's
    build may not, so there malloc is made to return zeros, which only makes the hang rarer.
    """
    under_srun = "SLURM_STEP_ID" in os.environ and "PMI_FD" in os.environ
    chosen = any(os.environ.get(name) for name in _NETWORK_SETTINGS)
    if under_srun and not chosen and _mpich_is_the_wheel():
        preset(MPICH_CH4_NETMOD="ofi")
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if under_srun else None
    if mallopt is None:
        yield
        return
    mallopt(_M_PERTURB, 0xFF)
    try:
        yield
    finally:
        mallopt(_M_PERTURB, number_in("MALLOC_PERTURB_"))


def _default_threads() -> int | None:
    """BLAS threads per rank, or None where the user has chosen."""
    if any(os.environ.get(name) for name in _THREAD_SETTINGS):
        return None
    return number_in("SLURM_CPUS_PER_TASK") or 1


def preset_jax() -> None:
    """Give JAX 64-bit floats and this rank's threads, even if a user's model loads it first."""
    first = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    threads = int(first) if first.isdecimal() else number_in("SLURM_CPUS_PER_TASK")
    preset(PJRT_NPROC=str(threads or 1), JAX_ENABLE_X64="1")


def thread_settings() -> dict[str, str]:
    """The environment variables that give another process as many threads as this rank has."""
    if threads := _default_threads():
        return dict.fromkeys(_THREAD_SETTINGS, str(threads))
    return {name: os.environ[name] for name in _THREAD_SETTINGS if name in os.environ}


def preset_threads() -> None:
    """Keep a BLAS that is not yet loaded from starting a thread per core on every rank."""
    if "numpy" not in sys.modules and (threads := _default_threads()):
        preset(**dict.fromkeys(_THREAD_SETTINGS, str(threads)))


@contextmanager
def limited_threads() -> Iterator[None]:
    """Hold the BLAS libraries that are already loaded to this rank's threads."""
    threads = _default_threads()
    if threads is None:
        yield
        return
    preset(KMP_DUPLICATE_LIB_OK="True")  # or else importing threadpoolctl sets it
    from threadpoolctl import threadpool_limits

    with threadpool_limits(threads, user_api="blas"):
        yield
