"""A script that forks one rank's workers, each of which holds one live model.

It learns of the rank's end when its socket closes. It then kills the workers and removes their
folder, which a rank that was killed cannot do. Its arguments are that socket and that folder.
"""

import ctypes
import gc
import importlib
import json
import mmap
import os
import select
import shutil
import signal
import socket
import sys
import time
from contextlib import suppress

_PR_SET_PDEATHSIG = 1
#: Seconds that a worker whose connection has closed gets to show how it ended.
_GRACE = 1.0
_TIDY_SECONDS = 0.1


def _work(descriptor: int) -> None:
    from hpc_e4dvar.coupling.bmi import wire
    from hpc_e4dvar.coupling.bmi.instance import Instance
    from hpc_e4dvar.errors import locate_cause

    os.setpgid(0, 0)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    os.set_inheritable(descriptor, False)
    recipe, folder, logs, progress = wire.receive(descriptor)
    os.chdir(folder)
    for number, name in enumerate(logs, 1):
        os.dup2(os.open(folder / name, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o644), number)
    with open(progress, "r+b") as file:
        instance = Instance(recipe, folder, memoryview(mmap.mmap(file.fileno(), 8)).cast("q"))
    tidied, requests = time.monotonic(), select.poll()
    requests.register(descriptor, select.POLLIN)
    while True:
        requests.poll()  # a read that waits is also woken, in vain, when the rank takes our reply
        request = wire.receive(descriptor)
        if request[0] == "advance":
            request = "advance", wire.as_leg(request[1]), *request[2:]
        if (now := time.monotonic()) > tidied + _TIDY_SECONDS:  # only the last words are of use
            tidied = now
            for number in (1, 2):
                if os.lseek(number, 0, os.SEEK_END) > 1 << 16:
                    os.ftruncate(number, 0)
        try:
            reply = True, instance.do(*request)
        except Exception as error:
            reply = False, locate_cause(error)
        wire.send(descriptor, reply)


def _end(worker: int, patience: float) -> int:
    """Kill a worker and what it has started. Returns its exit status, or minus its signal."""
    deadline = time.monotonic() + patience
    while not (found := os.waitpid(worker, os.WNOHANG))[0] and time.monotonic() < deadline:
        time.sleep(0.002)
    with suppress(OSError):
        os.killpg(worker, signal.SIGKILL)
    if not found[0]:
        os.kill(worker, signal.SIGKILL)
        found = os.waitpid(worker, 0)
    return os.waitstatus_to_exitcode(found[1])


def _serve(rank: socket.socket, workers: set[int]) -> None:
    while True:
        text, descriptors, *_ = socket.recv_fds(rank, 4096, 1)
        if not text:
            return
        if descriptors:
            for name in json.loads(text):
                importlib.import_module(name)
            gc.freeze()  # or else each worker's collector would copy all that is shared
            if not (answer := os.fork()):
                try:
                    rank.close()
                    _work(descriptors[0])
                finally:
                    os._exit(1)
            os.close(descriptors[0])
            workers.add(answer)
        else:
            worker, waits = json.loads(text)
            workers.remove(worker)
            answer = _end(worker, _GRACE * waits)
        rank.sendall(str(answer).encode())


def _main(descriptor: str, root: str, *paths: str) -> None:
    sys.path[:] = paths
    # A scheduler may signal every process of a job. It is for the rank to decide when to stop.
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, signal.SIG_IGN)
    workers: set[int] = set()
    try:
        with suppress(ConnectionError):
            _serve(socket.socket(fileno=int(descriptor)), workers)
    finally:
        for worker in workers:
            _end(worker, 0)
        shutil.rmtree(root, ignore_errors=True)


if __name__ == "__main__":
    _main(*sys.argv[1:])
