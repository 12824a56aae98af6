"""Holding a folder for results, which every rank must see."""

import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from hpc_e4dvar.disk.files import writing
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.parallel.world import World

#: Seconds that a network file system is given to show one node what another has written.
PATIENCE = 5.0


def shared(world: World, claim: Callable[[], Path]) -> Path:
    """The folder that rank 0 gets from `claim`, once every rank has seen a new file in it."""
    folder = world.on_root(claim)
    if world.size == 1:
        return folder

    def mark() -> Path:
        with writing(path := folder / f".shared-{os.urandom(8).hex()}"):
            path.touch()
        return path

    probe = world.on_root(mark)
    try:
        with world.together():
            blind = world.allgather(None if _appears(probe) else socket.gethostname())
    finally:
        if world.is_root:
            probe.unlink(missing_ok=True)
    if ranks := [rank for rank, host in enumerate(blind) if host is not None]:
        raise InputError(
            f"rank {ranks[0]}, on {blind[ranks[0]]}, does not see the folder {folder.absolute()} "
            "that rank 0 sees. All ranks write there, so give -o one on a shared file system."
        )
    return folder


def _appears(path: Path) -> bool:
    end = time.monotonic() + PATIENCE
    while not os.path.exists(path):
        if time.monotonic() > end:
            return False
        time.sleep(0.05)
        for above in path.parents[1::-1]:
            with suppress(OSError):
                os.listdir(above)  # makes NFS forget that a name was missing
    return True
