"""Starting the program as a user would, always with a time limit."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

TESTS = Path(__file__).parent
EXAMPLES = TESTS.parent / "examples"
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
#: Open MPI needs leave to start more ranks than there are cores, and to run in a container.
OPEN_MPI = {
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}


def need_namespaces(what, programs=()):
    """Skip unless MPICH can run in private namespaces, or fail where they are required."""
    path, programs = f"{os.environ['PATH']}:/usr/sbin:/sbin", (*programs, "ip", "unshare")
    trial = ["unshare", "--net", "--uts", "--ipc", "--pid", "--fork", "--mount-proc", "true"]
    if missing := [name for name in programs if not shutil.which(name, path=path)]:
        lack = ", ".join(missing)
    elif os.geteuid() or subprocess.run(trial, capture_output=True, timeout=30).returncode:
        lack = "root, with leave to make namespaces"
    elif not MPIRUN or b"HYDRA" not in subprocess.check_output([MPIRUN, "--version"], timeout=30):
        lack = "MPICH"
    else:
        return
    required = os.environ.get("HPC_E4DVAR_REQUIRE_CLUSTER")
    (pytest.fail if required else pytest.skip)(f"{what} needs {lack}")


def start_python(*words, ranks=None, cwd=None, env=None, launcher=()):
    """Python with these arguments, under mpirun if `ranks` is given, or else under `launcher`."""
    launcher = [MPIRUN, "-n", ranks] if ranks else launcher
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(TESTS)]))  # for `toys`
    return subprocess.Popen(
        [str(word) for word in (*launcher, sys.executable, *words)],
        cwd=cwd,
        env={**os.environ, **OPEN_MPI, "PYTHONPATH": path, **(env or {})},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def finish(process, limit=150):
    try:
        out, err = process.communicate(timeout=limit)
    except BaseException:
        process.terminate()  # lets mpirun end its ranks
        with suppress(subprocess.TimeoutExpired):
            process.communicate(timeout=5)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def python(*words, limit=150, **options):
    return finish(start_python(*words, **options), limit)


def command(*words, **options):
    """`python -m hpc_e4dvar` with these arguments."""
    return python("-m", "hpc_e4dvar", *words, **options)


def load(folder, name="result.nc"):
    return xr.load_dataset(Path(folder) / name, engine="netcdf4")


def assert_same_bits(first, second):
    """Two runs' result.nc and observations.nc hold the same numbers."""
    for name in ("result.nc", "observations.nc"):
        one, other = load(first, name), load(second, name)
        assert set(one.variables) == set(other.variables)
        for variable in one.variables:
            np.testing.assert_array_equal(one[variable], other[variable], err_msg=variable)
