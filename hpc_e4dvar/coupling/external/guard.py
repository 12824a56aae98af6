"""A script that runs one rank's commands, and ends whatever they start.

A rank that is killed cannot clean up, so this process does. It has a session of its own, out of
the launcher's reach, and learns of the rank's end when its standard input closes. It then removes
the folder that is its one argument. Requests and replies are lines of JSON.

Slurm signals every process of a step. The rank then stops at its window's end and needs us until
then, so we only report it: the command may have died of it, or ended early with status 0.
"""

import ctypes
import json
import os
import select
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from typing import Any

#: Seconds between asking a command to end, so that a launcher can reach other nodes, and killing.
GRACE = 2.0
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_ENDINGS = (signal.SIGINT, signal.SIGHUP)
#: The signals that ask a run for a clean stop.
STOPS = (signal.SIGTERM, signal.SIGUSR1)
#: Seconds by which Slurm's signal may reach a command before it reaches us.
_SIGNAL_LAG = 0.5
_stops: list[int] = []


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


def _children() -> list[int]:
    found = []
    for name in filter(str.isdecimal, os.listdir("/proc") if sys.platform == "linux" else ()):
        with suppress(OSError, IndexError), open(f"/proc/{name}/stat", "rb") as file:
            if int(file.read().rpartition(b")")[2].split()[1]) == os.getpid():
                found.append(int(name))
    return found


def _signal_group(group: int, number: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(group, number)


def _end(process: subprocess.Popen[bytes]) -> None:
    """End the command's group, and then the orphans that left it, which Linux hands to us."""
    if process.poll() is None:
        _signal_group(process.pid, signal.SIGTERM)
        with suppress(subprocess.TimeoutExpired):
            process.wait(GRACE)
    _signal_group(process.pid, signal.SIGKILL)
    process.wait()
    with suppress(ChildProcessError):
        while True:
            if os.waitpid(-1, os.WNOHANG)[0] == 0:
                for child in _children():
                    with suppress(ProcessLookupError, PermissionError):
                        os.kill(child, signal.SIGKILL)
                time.sleep(0.002)


def _wait(signals: int, seconds: float | None) -> bool:
    """Sleep until a signal or input comes. Returns whether it was input, or its end."""
    ready = select.select([sys.stdin, signals], [], [], seconds)[0]
    if signals in ready and set(os.read(signals, 4096)).intersection(_ENDINGS):
        raise SystemExit
    return sys.stdin in ready


def _run(request: dict[str, Any], signals: int) -> dict[str, Any]:
    _stops.clear()
    try:
        with open(request["stdout"], "wb") as out, open(request["stderr"], "wb") as err:
            process = subprocess.Popen(
                request["command"],
                cwd=request["folder"],
                env=request["environment"],
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
                preexec_fn=lambda: _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL),
            )
    except (OSError, ValueError) as error:
        reply: dict[str, Any] = {"error": getattr(error, "strerror", None) or str(error)}
        if isinstance(error, OSError) and error.filename in (request["stdout"], request["stderr"]):
            return reply | {"unwritten": [error.errno, error.filename]}
        return reply
    try:
        _reply({"group": process.pid})
        deadline = time.monotonic() + request["seconds"]
        while process.poll() is None and not _stops:
            if (left := deadline - time.monotonic()) <= 0:
                return {"status": None}
            if _wait(signals, min(left, 3600)):
                raise SystemExit
        if process.returncode and not _stops and "SLURM_JOB_ID" in os.environ:
            time.sleep(_SIGNAL_LAG)
        return {"stop": _stops[0]} if _stops else {"status": process.returncode}
    finally:
        _end(process)


def _reply(message: dict[str, Any]) -> None:
    os.write(sys.stdout.fileno(), json.dumps(message).encode() + b"\n")


def _serve(root: str) -> None:
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    signals, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake)
    for number in (signal.SIGCHLD, *_ENDINGS):
        signal.signal(number, lambda *_: None)
    for number in STOPS:
        signal.signal(number, lambda arrived, _: _stops.append(arrived))
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOPS)
    try:
        while True:
            if _wait(signals, None):
                if not (line := sys.stdin.readline()).endswith("\n"):
                    return
                _reply(_run(json.loads(line), signals))
    except BrokenPipeError:
        return
    finally:
        shutil.rmtree(root, ignore_errors=True)


if __name__ == "__main__":
    _serve(sys.argv[1])
