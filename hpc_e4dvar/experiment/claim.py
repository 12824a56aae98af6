"""Holding a folder for results, which every rank must see."""

import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from hpc_e4dvar.disk.files import writing
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.parallel.world import World

#: Seconds that a network file system is given to show one node what another has written.
PATIENCE = 5.0


def shared(world: World, claim: Callable[[], Path]) -> Path:
    """The folder that rank 0 gets from `claim`, once every rank has seen a new file in it."""
    folder = world.on_root(claim)
    if world.size > 1:
        with ExitStack() as stack:
            require_seen(world, world.on_root(lambda: stack.enter_context(marked(folder))))
    return folder


@contextmanager
def marked(folder: Path) -> Iterator[Path]:
    """A new file in `folder`, for the ranks to look for."""
    with writing(mark := folder / f".shared-{os.urandom(8).hex()}"):
        mark.touch()
    try:
        yield mark
    finally:
        mark.unlink(missing_ok=True)


def require_seen(world: World, mark: Path) -> None:
    """Refuse the folder of `mark` unless every rank finds that file. Collective."""
    with world.together():
        blind = world.allgather(None if _appears(mark) else socket.gethostname())
    if ranks := [rank for rank, host in enumerate(blind) if host is not None]:
        raise InputError(
            f"rank {ranks[0]}, on {blind[ranks[0]]}, does not see the folder "
            f"{mark.parent.absolute()} that was made for the results. All ranks write there, so "
            "give -o one on a shared file system."
        )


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
