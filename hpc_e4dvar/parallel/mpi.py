"""`World` on mpi4py, with failing together."""

import math
import os
import pickle
import socket
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

import numpy as np
from mpi4py import MPI

from hpc_e4dvar.boundary.calls import as_failure
from hpc_e4dvar.errors import Error, InputError, RunError, describe
from hpc_e4dvar.parallel.messages import Requests, Strided, is_plain
from hpc_e4dvar.parallel.world import Messages, World

T = TypeVar("T")

#: Seconds that a failed rank waits for the others to hear of it, before it aborts them all.
GRACE = 4.0
#: Objects travel in units of this many bytes, so that counts stay far below 2³¹.
UNIT = 256
BULK_BYTES = 1 << 20
POLLS = 8
#: Seconds of a nap for each rank on the core, and at the most.
NAP, LONGEST_NAP = 5e-5, 0.03
_UNIT_TYPE = MPI.BYTE.Create_contiguous(UNIT).Commit()


def _library() -> str:
    return " ".join(MPI.Get_library_version().splitlines()[0].split(",")[0].strip("\0").split())


def everyone(launched: int | None) -> MPI.Intracomm:
    """The world communicator, unless the launcher failed to connect its processes."""
    if launched is not None and launched > 1 and MPI.COMM_WORLD.Get_size() == 1:
        raise InputError(
            f"the launcher started {launched} processes, but MPI ({_library()}) tells each that "
            "it is rank 0 of 1, so launcher and library do not match. Use the mpirun that came "
            "with this library, or name its process manager: `srun --mpi=pmi2` for MPICH, "
            "`srun --mpi=pmix` for Open MPI. For a single process, use `mpirun -n 1`."
        )
    return MPI.COMM_WORLD


def _pack(value: object) -> bytes:
    data = pickle.dumps(value, protocol=5)
    return data + bytes(-len(data) % UNIT)


def _unpack(buffer: np.ndarray, units: np.ndarray) -> list[Any]:
    ends = np.cumsum(units) * UNIT
    spans = zip(ends - units * UNIT, ends, strict=True)
    return [pickle.loads(buffer[start:end].data) for start, end in spans if end > start]


def _units(count: int) -> np.ndarray:
    return np.empty(int(count) * UNIT, np.uint8)


class MpiWorld(World):
    """Two or more ranks. All calls are non-blocking underneath, so waiting can be polite."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        super().__init__()
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self.library = _library()
        # Wait politely until we know how many share a core.
        self.oversubscribed, self._crowding = True, float(min(self.size, 64))
        # What a failure aborts. Some libraries then end the whole job, as the standard allows.
        self._given = comm
        self._comm = self._duplicate(comm)
        # Failures have their own channel, where they cannot be mistaken for data.
        self._alarm = self._duplicate(comm)
        self._shared_failure: BaseException | None = None
        self._leading: dict[int, World | None] = {}
        self._teams: dict[int, MpiWorld] = {}
        self._lent: list[MPI.Intracomm] = []
        self._strided = Strided()
        self._crowding = self.broadcast(_crowding(self.gather(_placement())))
        self.oversubscribed = self._crowding > 1

    def _duplicate(self, comm: MPI.Intracomm) -> MPI.Intracomm:
        duplicate, request = comm.Idup()
        self._wait(request)
        return duplicate

    def leading(self, count: int) -> World | None:
        if count >= self.size:
            return self
        if count not in self._leading:
            part: World | None = World() if self.rank < count else None
            if count > 1:
                comm = self._comm.Split(0 if part else MPI.UNDEFINED, self.rank)
                if part:
                    part = self._part(comm)
            if part:
                part.timer, part._sent = self.timer, self._sent
            self._leading[count] = part
        return self._leading[count]

    def regroup(self) -> None:
        # The old one is never freed, so that no later communicator can get its stray messages.
        self._comm = self._duplicate(self._alarm)

    def team(self, size: int) -> World:
        if size > 1 and size not in self._teams:
            self._teams[size] = self._part(self._comm.Split(self.rank // size, self.rank))
        return self._teams[size] if size > 1 else World()

    def _part(self, comm: MPI.Comm) -> "MpiWorld":
        part = MpiWorld(MPI.Intracomm(comm))
        part.oversubscribed, part._crowding = self.oversubscribed, self._crowding
        part._given, part.timer, part._sent = self._given, self.timer, self._sent
        part._last_words = self._last_words
        comm.Free()
        return part

    def communicator(self) -> MPI.Intracomm:
        self._lent.append(self._duplicate(self._comm))
        return self._lent[-1]

    def close(self) -> None:
        for part in filter(None, [*self._leading.values(), *self._teams.values()]):
            part.close()
        self._strided.close()
        # A model may have freed its own.
        for comm in filter(None, [*self._lent, self._comm, self._alarm]):
            comm.Free()

    def _wait(
        self, request: MPI.Request | Requests, volume: int = 0, seconds: float = math.inf
    ) -> bool:
        """Wait for `request`, which moves `volume` bytes here, for at most `seconds`.

        MPI's own wait spins, which starves ranks that share the core, so those nap. One poll
        handles about one message, so polls come in bursts. Naps lengthen in a long wait, but not
        for a large message, which moves only while it is polled.
        """
        start = time.monotonic()
        while not any(request.Test() for _ in range(POLLS + self.size * self.is_root)):
            waited = time.monotonic() - start
            if waited > seconds:
                return False
            if self.oversubscribed:
                nap = NAP * self._crowding
                longer = min(max(waited / 50, 3 * nap), LONGEST_NAP)
                time.sleep(max(nap, longer * (volume < BULK_BYTES)))
        return True

    def _broadcast(self, comm: MPI.Intracomm, value: T, root: int) -> T:
        data = _pack(value) if self.rank == root else b""
        units = np.array([len(data) // UNIT], np.int64)
        self._wait(comm.Ibcast(units, root))
        if self.rank == root:
            self._wait(comm.Ibcast([data, _UNIT_TYPE], root), len(data))
            self._sent[0] += len(data)
            return value
        buffer = _units(units[0])
        self._wait(comm.Ibcast([buffer, _UNIT_TYPE], root), len(buffer))
        return _unpack(buffer, units)[0]

    def broadcast(self, value: T) -> T:
        return self._broadcast(self._comm, value, 0)

    def gather(self, value: T) -> list[T]:
        data = b"" if self.is_root else _pack(value)
        self._sent[0] += len(data)
        own, units = np.array([len(data) // UNIT], np.int64), np.zeros(self.size, np.int64)
        self._wait(self._comm.Igather(own, units))
        buffer = _units(units.sum())
        request = self._comm.Igatherv([data, _UNIT_TYPE], [buffer, units, _UNIT_TYPE])
        self._wait(request, len(data) + len(buffer))
        return [value, *_unpack(buffer, units)] if self.is_root else []

    def exchange(self, outgoing: Sequence[T | None]) -> list[T]:
        parts = [
            b"" if value is None or rank == self.rank else _pack(value)
            for rank, value in enumerate(outgoing)
        ]
        sizes = np.array([len(part) // UNIT for part in parts], np.int64)
        expected = np.empty_like(sizes)
        self._wait(self._comm.Ialltoall(sizes, expected))
        data, buffer = b"".join(parts), _units(expected.sum())
        request = self._comm.Ialltoallv([data, sizes, _UNIT_TYPE], [buffer, expected, _UNIT_TYPE])
        self._wait(request, len(data) + len(buffer))
        self._sent[0] += len(data)
        received = _unpack(buffer, expected)
        if (own := outgoing[self.rank]) is not None:
            received.insert(np.count_nonzero(expected[: self.rank]), own)
        return received

    @contextmanager
    def swapping(self, outgoing: Messages, incoming: Messages) -> Iterator[None]:
        sent = [
            (rank, array if is_plain(array) else array.astype(float, "C"))
            for rank, array in outgoing
        ]
        room = [array if is_plain(array) else np.empty(array.shape) for _, array in incoming]
        comm, message = self._comm, self._strided.message
        requests = [
            comm.Irecv(message(a), rank) for (rank, _), a in zip(incoming, room, strict=True)
        ]
        requests += [comm.Isend(message(array), rank) for rank, array in sent]
        self._sent[0] += (volume := sum(array.nbytes for _, array in sent))
        yield
        self._wait(Requests(requests), volume + sum(array.nbytes for array in room))
        for (_, array), filled in zip(incoming, room, strict=True):
            if filled is not array:
                array[...] = filled

    def _reduce(self, values: np.ndarray, operation: MPI.Op) -> np.ndarray:
        result = np.empty_like(values)
        self._wait(self._comm.Iallreduce(values, result, operation), values.nbytes)
        self._sent[0] += values.nbytes
        return result

    def sum(self, values: np.ndarray) -> np.ndarray:
        return self._reduce(values, MPI.SUM)

    def max(self, values: np.ndarray) -> np.ndarray:
        return self._reduce(values, MPI.MAX)

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if error is self._shared_failure:
                raise
            self._agree(as_failure(error))
        else:
            self._agree(None)

    def on_root(self, action: Callable[[], T]) -> T:
        result: Any = None
        failure = None
        if self.is_root:
            try:
                result = self.timer.alone(action)
            except (Exception, SystemExit) as error:
                failure = as_failure(error)
        result, portable = self.broadcast((result, failure and _portable(failure, 0)))
        if portable:
            self._raise(failure or portable)
        return result

    def _agree(self, error: BaseException | None) -> None:
        """Raise the failure of the lowest rank that has one; abort if the rest are out of reach."""
        own = np.array([self.size if error is None else self.rank], np.int64)
        lowest = np.empty_like(own)
        # Higher ranks wait longer, so that only one speaks when several have failed.
        patience = math.inf if error is None else GRACE + 0.5 * math.log2(1 + self.rank)
        if not self._wait(self._alarm.Iallreduce(own, lowest, MPI.MIN), seconds=patience):
            assert error is not None
            words = [f"Other ranks did not answer within {GRACE:g} s, so the job is aborted."]
            words += [more() for more in self._last_words]
            print(f"{describe(error)}\n{' '.join(words)}", file=sys.stderr, flush=True)
            time.sleep(0.05)  # an abort can overtake output on its way through the launcher
            self._given.Abort(error.status if isinstance(error, Error) else 1)
        if (speaker := int(lowest[0])) < self.size:
            shared = self._broadcast(self._alarm, error and _portable(error, self.rank), speaker)
            assert shared is not None
            self._raise(error if error and speaker == self.rank else shared)

    def _raise(self, error: BaseException) -> NoReturn:
        self._shared_failure = error
        raise error


def _portable(error: BaseException, rank: int) -> Error:
    """`error` in a form that is sure to survive pickling."""
    if isinstance(error, Error):
        return type(error)(str(error))
    return RunError(f"rank {rank}: {describe(error).removeprefix('error: ')}")


def _placement() -> tuple[str, set[int]]:
    if hasattr(os, "sched_getaffinity"):
        return socket.gethostname(), os.sched_getaffinity(0)
    return socket.gethostname(), set(range(os.cpu_count() or 1))


def _crowding(placements: list[tuple[str, set[int]]]) -> float:
    """Ranks per core on the fullest node."""
    hosts: dict[str, list[set[int]]] = {}
    for host, cores in placements:
        hosts.setdefault(host, []).append(cores)
    ratios = (len(ranks) / len(set().union(*ranks)) for ranks in hosts.values())
    return max(ratios, default=1.0)
