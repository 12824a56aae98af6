"""The ranks of a run and the ways they talk. This base class is a single process with no MPI."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.timing import Timer

T = TypeVar("T")
#: Arrays of floats, each with the rank at its other end.
Messages = Sequence[tuple[int, np.ndarray]]


class World:
    """Collective operations. Every rank calls each of them, in the same order."""

    rank = 0
    size = 1
    #: Whether some node runs more ranks than it has cores.
    oversubscribed = False
    library = "none"

    def __init__(self) -> None:
        self.timer = Timer()
        self._sent = [0]
        self._last_words: list[Callable[[], str]] = []

    @property
    def bytes_sent(self) -> int:
        """What this rank has handed to MPI for others, here and among `leading` ranks."""
        return self._sent[0]

    def leading(self, count: int) -> "World | None":
        """The first `count` ranks as a world of their own, or None on the others."""
        return self

    def team(self, size: int) -> "World":
        """This rank's group of `size` consecutive ranks, which must divide their number."""
        return World()

    def communicator(self) -> Any:
        """These ranks as an mpi4py communicator, which is the model's own to use."""
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise InputError(
                f"model: it takes `comm`, but no MPI library loads ({str(error).splitlines()[0]}). "
                "Load your site's MPI module, or on a laptop install the [mpich] extra."
            ) from None
        return MPI.COMM_SELF

    @property
    def is_root(self) -> bool:
        """Whether this is rank 0, which solves, writes and speaks."""
        return self.rank == 0

    def broadcast(self, value: T) -> T:
        """Rank 0's `value`."""
        return value

    def gather(self, value: T) -> list[T]:
        """Each rank's `value` on rank 0; an empty list elsewhere."""
        return [value]

    def allgather(self, value: T) -> list[T]:
        """Each rank's `value`."""
        return self.broadcast(self.gather(value))

    def exchange(self, outgoing: Sequence[T | None]) -> list[T]:
        """Send `outgoing[r]` to rank r, unless it is None. Returns what came, in rank order."""
        return [value for value in outgoing if value is not None]

    @contextmanager
    def swapping(self, outgoing: Messages, incoming: Messages) -> Iterator[None]:
        """A block during which arrays go to other ranks, and those that come are filled.

        Only the ranks that are named take part. Between two ranks, arrays pair off in their order.
        """
        yield

    def sum(self, values: np.ndarray) -> np.ndarray:
        """The elementwise sum of int64 arrays."""
        return values

    def max(self, values: np.ndarray) -> np.ndarray:
        """The elementwise maximum of int64 arrays."""
        return values

    def any(self, flag: bool) -> bool:
        """Whether `flag` holds on some rank."""
        return flag if self.size == 1 else bool(self.max(np.array([flag], np.int64))[0])

    def together(self) -> AbstractContextManager[None]:
        """A block whose failure on any rank is raised on all of them."""
        return nullcontext()

    def on_root(self, action: Callable[[], T]) -> T:
        """Run `action` on rank 0 alone, and share its result or its failure."""
        return self.timer.alone(action)

    def root_first(self, action: Callable[[], T]) -> T:
        """Run `action` everywhere, but on rank 0 first, so that what it compiles is cached."""
        first: list[T] = []
        self.on_root(lambda: first.append(action()))
        with self.together():
            result = first[0] if first else action()
        return result

    def on_abort(self, words: Callable[[], str]) -> None:
        """What a rank adds to its failure if it must abort the job, from here or from a team."""
        self._last_words[:] = [words]

    def regroup(self) -> None:
        """Make ready to talk again after a shared failure, which may have left messages astray."""

    def close(self) -> None:
        """Give back what MPI holds."""
