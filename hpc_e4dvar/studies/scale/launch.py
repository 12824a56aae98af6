"""Starting the ranks of one point of a scaling study."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hpc_e4dvar.errors import InputError, RunError
from hpc_e4dvar.parallel.launch import launched_size

_SET_BY_MPIRUN = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")


def refuse_if_launched() -> None:
    """A launcher cannot be started from one of another launcher's ranks."""
    if launched_size() != 1 or any(name in os.environ for name in _SET_BY_MPIRUN):
        raise InputError(
            "`scale` starts its own ranks, so it cannot run under mpirun or srun. "
            "Start it as one plain process, and name the launcher with --launcher."
        )


def find_launcher(text: str | None) -> list[str]:
    """The words of `text`; by default srun in a Slurm job, or else the nearest mpirun."""
    if text is None:
        text = "srun" if "SLURM_JOB_ID" in os.environ else "mpirun"
    try:
        words = shlex.split(text) or [""]
    except ValueError as error:
        raise InputError(f"--launcher: {str(error).lower()} in {text}") from None
    places = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    if not (program := shutil.which(os.path.expanduser(words[0]), path=places)):
        raise InputError(
            f"--launcher: there is no program '{words[0]}'. Load your site's MPI module, or on a "
            "laptop install the [mpich] extra, or name another launcher."
        )
    for word in words[1:]:
        if word.split("=")[0] in ("-n", "-np", "--np", "--ntasks"):
            raise InputError(f"--launcher: leave out {word}. The counts come from --ranks.")
    return [program, *words[1:]]


def launch(launcher: list[str], ranks: int, *paths: Path) -> None:
    """Run `point` with these `paths` on `ranks` ranks. The ranks print their own errors."""
    words = [*launcher, "-n", str(ranks), sys.executable, "-m", "hpc_e4dvar.studies.scale.point"]
    words += [str(path.absolute()) for path in paths]
    try:
        process = subprocess.Popen(words, stdin=subprocess.DEVNULL)
    except OSError as error:
        raise InputError(f"--launcher: {launcher[0]} does not start: {error.strerror}.") from None
    with _sigterm_interrupts():
        try:
            status = process.wait()
        except KeyboardInterrupt:
            process.terminate()
            process.wait()
            raise
    if status:
        raise (InputError if status == InputError.status else RunError)(
            f"the run on {ranks} ranks ended with status {status}; any cause is printed above. "
            f"It was started with: {shlex.join(words)}"
        )


@contextmanager
def _sigterm_interrupts() -> Iterator[None]:
    """Leave no ranks behind when this process is told to end."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
