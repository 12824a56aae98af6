"""Running a command through the guard, in an environment with no trace of our launcher."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hpc_e4dvar.coupling.external.guard import STOPS
from hpc_e4dvar.coupling.external.slurm import confined
from hpc_e4dvar.disk.advice import why_unwritten
from hpc_e4dvar.errors import InputError, RunError, StoppedEarly
from hpc_e4dvar.parallel.launch import without_presets

STDOUT, STDERR = "hpc-e4dvar.stdout", "hpc-e4dvar.stderr"
_TAIL_BYTES, _TAIL_LINES = 2000, 12

# What tells a process that it is a rank of a job step. The user's own MPI settings stay.
_LAUNCHER = re.compile(
    r"""(PMI|PALS|ALPS_APP|HYDI|MV2_COMM_WORLD|I_MPI_INFO|OMPI_COMM_WORLD|OMPI_WORLD)_.*
    | PMIX_(?!MCA_|INSTALL_PREFIX).*
    | MPI_LOCAL(NRANKS|RANKID) | MPIR_CVAR_CH3_INTERFACE_HOSTNAME | MPICH_INTERFACE_HOSTNAME
    | I_MPI_(HYDRA_UUID|MPIRUN|PIN_INFO|PIN_MAPPING) | HYDRA_CONTROL_FD | PRTE_LAUNCHED
    | OMPI_(APP_CTX_NUM_PROCS|ARGV|COMMAND|FILE_LOCATION|FIRST_RANKS|NUM_APP_CTX|UNIVERSE_SIZE)
    | OMPI_MCA_(ess.*|pmix|initial_wdir|num_procs|cpu_type|shmem_RUNTIME_QUERY_hint)
    | OMPI_MCA_orte_(ess_.*|.*_uri|.*_session_dir|app_num|launch|num_nodes|bound_at_launch
        |precondition_transports)
    | SLURM_(STEP.*|PROCID|LOCALID|NODEID|GTIDS|TASK_PID|NTASKS|NPROCS|LAUNCH_NODE_IPADDR
        |SRUN_COMM_.*|CPU_BIND.*|PMI.*)""",
    re.VERBOSE,
)


def child_environment(environment: Mapping[str, str]) -> dict[str, str]:
    """`environment` without our own settings, or those by which a program would join our job."""
    users = without_presets(environment)
    return {name: value for name, value in users.items() if not _LAUNCHER.fullmatch(name)}


def new_root(workspace: Path | None) -> Path:
    """A new folder for one rank's runs, in `workspace` or else the system's temporary folder."""
    try:
        if workspace:
            workspace.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix="hpc-e4dvar-", dir=workspace))
    except OSError as error:
        place = Path(workspace or error.filename or ".")
        raise InputError(
            f"model.workspace: {place} cannot hold the members' folders: "
            f"{why_unwritten(error, place)}"
        ) from None


class Interrupted(StoppedEarly):
    """A signal to stop reached the command too, so its files cannot be trusted."""


class Runner:
    """Runs commands one at a time. `root` is a new folder in `workspace` that goes when we do."""

    def __init__(self, workspace: Path | None) -> None:
        self.root = new_root(workspace).absolute()
        blocked = signal.pthread_sigmask(signal.SIG_BLOCK, STOPS)  # until the guard can note them
        try:
            self._guard = subprocess.Popen(
                [sys.executable, "-I", "-S", Path(__file__).with_name("guard.py"), self.root],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                start_new_session=True,
                text=True,
            )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
        self.close = weakref.finalize(self, _dismiss, self._guard)

    def run(self, command: Sequence[str], folder: Path, seconds: float) -> str | None:
        """Run `command` in `folder` until nothing of it is left. Returns why it failed, if so.

        Raises Interrupted if a signal to the whole job came meanwhile, whatever the status.
        """
        words, environment = confined(command, child_environment(os.environ), self.root / ".bin")
        request = {
            "command": words,
            "folder": str(folder),
            "environment": environment | {"PWD": str(folder)},
            "stdout": str(folder / STDOUT),
            "stderr": str(folder / STDERR),
            "seconds": seconds,
        }
        requests, replies = self._guard.stdin, self._guard.stdout
        reply: dict[str, Any] = {}
        assert requests is not None
        assert replies is not None
        try:
            print(json.dumps(request), file=requests, flush=True)
            while not reply.keys() & {"status", "error", "stop"}:
                reply |= json.loads(replies.readline())
        except (OSError, ValueError):
            with suppress(KeyError, OSError):
                os.killpg(reply["group"], signal.SIGKILL)
            raise RunError(f"the process that watches the model in {folder} was ended.") from None
        if "stop" in reply:
            raise Interrupted(
                f"{signal.Signals(reply['stop']).name} reached the model while it ran. Start the "
                "run again, with --resume if it has a checkpoint."
            )
        if "unwritten" in reply:
            code, name = reply["unwritten"]
            cause = why_unwritten(OSError(code, reply["error"]), Path(name))
            return f"{name} could not be written: {cause}"
        if "error" in reply:
            return f"'{command[0]}' could not be started: {reply['error']}. Check model.command."
        if (status := reply["status"]) is None:
            return f"it was still running after {seconds:g} s, which is model.time_limit."
        if status < 0:
            return f"it was killed by signal {-status} ({signal.strsignal(-status)})."
        return f"it ended with exit status {status}." if status else None


def _dismiss(guard: subprocess.Popen[str]) -> None:
    guard.send_signal(signal.SIGHUP)
    with suppress(OSError):
        guard.communicate()


def last_words(folder: Path) -> str:
    """The end of the command's stderr. If that is empty, the end of its stdout as well."""
    if text := _tail(folder / STDERR):
        return f"  The end of its stderr:\n{text}"
    text = _tail(folder / STDOUT)
    return "  Its stderr is empty." + (f" The end of its stdout:\n{text}" if text else "")


def _tail(path: Path) -> str:
    try:
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
            text = file.read(_TAIL_BYTES).decode(errors="replace")
    except OSError:
        return ""
    lines = [re.sub(r"[\x00-\x08\x0b-\x1f\x7f]", "", line) for line in text.splitlines()]
    return "\n".join([f"    {line}" for line in lines if line.strip()][-_TAIL_LINES:])
