"""The rank's side of its workers: processes whose crash, exit or hang harms only one run."""

import json
import os
import signal
import socket
import subprocess
import sys
import weakref
from contextlib import suppress
from pathlib import Path
from select import POLLIN, poll
from time import monotonic
from typing import Any

from hpc_e4dvar.coupling import registry
from hpc_e4dvar.coupling.bmi import wire
from hpc_e4dvar.coupling.bmi.instance import Recipe
from hpc_e4dvar.coupling.external.process import (
    STDERR,
    STDOUT,
    child_environment,
    last_words,
    new_root,
)
from hpc_e4dvar.disk.files import writing
from hpc_e4dvar.errors import ModelFailure, RunError
from hpc_e4dvar.parallel.launch import thread_settings

_FINALIZE_SECONDS = 5.0
_UNBUFFERED = {"GFORTRAN_UNBUFFERED_PRECONNECTED": "y"}
#: The file in which a worker shows its step, which outlasts a crash.
_PROGRESS = "hpc-e4dvar.step"
#: The files in a run's folder that are the worker's, and not the model's.
OWN_FILES = _PROGRESS, STDOUT, STDERR


class Nursery:
    """Starts and ends workers. `root` is a new folder in `workspace` that goes when we do."""

    def __init__(self, workspace: Path | None) -> None:
        self.root = new_root(workspace).resolve()
        self._socket, theirs = socket.socketpair()
        script = [sys.executable, "-P", "-u", str(Path(__file__).with_name("nursery.py"))]
        with theirs:
            process = subprocess.Popen(
                [*script, str(theirs.fileno()), self.root, *map(os.path.abspath, sys.path)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=child_environment(os.environ) | thread_settings() | _UNBUFFERED,
                start_new_session=True,
            )
        self.close = weakref.finalize(self, _dismiss, self._socket, process, os.getpid())

    def _request(self, content: Any, *descriptors: int) -> int:
        try:
            socket.send_fds(self._socket, [json.dumps(content).encode()], descriptors)
            return int(self._socket.recv(64))
        except (OSError, ValueError):
            raise RunError("the process that starts the model's workers has ended.") from None

    def start(self, modules: list[str]) -> tuple[int, socket.socket]:
        """A new worker's process id and connection. It shares our `modules` with the others."""
        try:
            ours, theirs = socket.socketpair()
        except OSError as error:
            raise RunError(
                f"a run cannot be given its own process: {error.strerror}. Use more ranks, or "
                "raise `ulimit -n`."
            ) from None
        for end in (ours, theirs):  # whatever socket.setdefaulttimeout() has said
            end.setblocking(True)
        with theirs:
            return self._request(modules, theirs.fileno()), ours

    def end(self, worker: int, ending: bool) -> int:
        """Kill `worker`, unless it is `ending` by itself. Returns its exit status."""
        return self._request([worker, ending])


def _dismiss(link: socket.socket, process: subprocess.Popen[bytes], owner: int) -> None:
    if os.getpid() == owner:
        with suppress(OSError):
            link.shutdown(socket.SHUT_RDWR)
        link.close()
        process.wait()


class Worker:
    """An `Instance` in a process of its own, each of whose steps must end within `seconds`."""

    def __init__(self, recipe: Recipe, folder: Path, nursery: Nursery, seconds: float) -> None:
        self.folder, self._nursery, self._seconds = folder, nursery, seconds
        with writing(folder):
            (folder / _PROGRESS).write_bytes(bytes(8))
        finder = [registry.__name__] * isinstance(recipe.source, str)
        self._id, self._link = nursery.start([wire.__name__, *finder])
        wire.send(self._link.fileno(), (recipe, folder, (STDOUT, STDERR), _PROGRESS))
        self._poll = poll()
        self._poll.register(self._link, POLLIN)
        self._busy = False

    @property
    def step(self) -> int:
        """As `Instance.step`, or -1 if the model has removed the file."""
        with suppress(OSError):
            return int.from_bytes((self.folder / _PROGRESS).read_bytes(), sys.byteorder)
        return -1

    def do(self, *request: Any) -> Any:
        """As `Instance.do`."""
        if (descriptor := self._link.fileno()) < 0:
            raise ModelFailure("its process has ended.")
        if request[0] == "advance":
            request = "advance", wire.plain(request[1]), *request[2:]
        try:
            self._busy = True
            wire.send(descriptor, request)
            self._wait()
            succeeded, answer = wire.receive(descriptor)
            self._busy = False
        except (EOFError, OSError):
            if (status := self._end(ending=True)) < 0:
                cause = f"it was killed by signal {-status} ({signal.strsignal(-status)})."
            else:
                cause = f"it ended its process, with exit status {status}."
            raise self._failure(cause) from None
        if not succeeded:
            raise self._failure(answer)
        return answer

    def _wait(self) -> None:
        step, since = None, 0.0
        while not self._poll.poll(1000 * min(self._seconds / 10, 1.0)):
            if (now := self.step) != step:
                step, since = now, monotonic()
            elif monotonic() - since > self._seconds:
                self._end(ending=False)
                raise self._failure(
                    f"it was still running after {self._seconds:g} s, which is model.time_limit."
                )

    def _failure(self, cause: str) -> ModelFailure:
        words = last_words(self.folder)
        return ModelFailure(f"{cause}\n{words}" if "\n" in words else cause)

    def _end(self, ending: bool) -> int:
        status = self._nursery.end(self._id, ending)
        self._link.close()
        return status

    def close(self) -> None:
        """Let the model clean up, and end the process."""
        self._seconds = _FINALIZE_SECONDS
        with suppress(ModelFailure, RunError):
            if not self._busy:
                self.do("finalize")
        with suppress(RunError):
            if self._link.fileno() >= 0:
                self._end(ending=False)
        self._link.close()
