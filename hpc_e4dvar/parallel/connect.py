"""Finding the ranks of a run. MPI is loaded only where there may be several."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hpc_e4dvar.boundary.calls import watching
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.parallel.launch import launched_size, steady_start
from hpc_e4dvar.parallel.world import World


@contextmanager
def connect(comm: Any = None) -> Iterator[World]:
    """The ranks of `comm`, or else all that were launched. A failure inside ends them all."""
    world = _find_world(comm)
    try:
        with world.together(), watching(world.rank, alone=world.size == 1):
            yield world
    finally:
        world.close()


def _find_world(comm: Any) -> World:
    launched = launched_size()
    if comm is None and launched == 1 and "mpi4py.MPI" not in sys.modules:
        return World()
    try:
        with steady_start():
            from hpc_e4dvar.parallel.mpi import MpiWorld, everyone
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"several processes were launched, but no MPI library loads "
            f"({str(error).splitlines()[0]}). Load your site's MPI module, or on a laptop "
            "install the [mpich] extra."
        ) from None
    if comm is None:
        comm = everyone(launched)
    elif not hasattr(comm, "Get_size"):
        raise InputError(f"comm must be an mpi4py communicator, not {type(comm).__name__}.")
    return MpiWorld(comm) if comm.Get_size() > 1 else World()
