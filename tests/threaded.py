"""Ranks as threads that take turns, so that a test can try hundreds of cases on any number."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from hpc_e4dvar.parallel.world import World


class _Stranded(BaseException):
    """Another rank has left, or is in another collective call."""


class _Rank(World):
    def __init__(self, rank, posts, turns):
        super().__init__()
        self.rank, self.size = rank, len(posts)
        self._posts, self._turns = posts, turns

    def wait_for_turn(self):
        if not self._turns[self.rank].acquire(timeout=60):
            raise _Stranded

    def pass_turn(self):
        self._turns[(self.rank + 1) % self.size].release()

    def _swap(self, operation, value):
        call = len(self._posts[self.rank])
        self._posts[self.rank].append((operation, pickle.dumps(value)))
        self.pass_turn()
        self.wait_for_turn()
        if any(len(own) <= call or own[call][0] != operation for own in self._posts):
            raise _Stranded
        return [pickle.loads(own[call][1]) for own in self._posts]

    def broadcast(self, value):
        return self._swap("broadcast", value if self.is_root else None)[0]

    def gather(self, value):
        return self._swap("gather", value) * self.is_root

    def allgather(self, value):
        return self._swap("allgather", value)

    def exchange(self, outgoing):
        sent = self._swap("exchange", outgoing)
        return [own[self.rank] for own in sent if own[self.rank] is not None]

    def sum(self, values):
        return np.sum(self._swap("sum", values), axis=0)

    def max(self, values):
        return np.max(self._swap("max", values), axis=0)

    def on_root(self, action):
        return self.broadcast(action() if self.is_root else None)


def on_ranks(size, work):
    """What `work(world)` returns on each of `size` ranks."""
    posts = [[] for _ in range(size)]
    turns = [threading.Semaphore(rank == 0) for rank in range(size)]

    def run(world):
        world.wait_for_turn()
        try:
            return work(world)
        finally:
            world.pass_turn()

    with ThreadPoolExecutor(size) as pool:
        futures = [pool.submit(run, _Rank(rank, posts, turns)) for rank in range(size)]
    for future in sorted(futures, key=lambda own: isinstance(own.exception(), _Stranded)):
        future.result()
    return [future.result() for future in futures]
