"""A model that ends, crashes or hangs its process. FATAL is "place:way" or "place:way:rank"."""

import ctypes
import multiprocessing
import os
import sys
import time
from pathlib import Path

import numpy as np

C, LOCKED_C = ctypes.CDLL(None), ctypes.PyDLL(None)  # the second keeps the lock, as f2py does


def deadlock(library):
    mutex = ctypes.create_string_buffer(64)
    return [library.pthread_mutex_lock(mutex) for _ in range(2)]


def exit_in_thread():
    thread = ctypes.c_ulong()
    LOCKED_C.pthread_create(ctypes.byref(thread), None, C.exit, None)
    LOCKED_C.pthread_join(thread, None)


def use_workers():
    for ending in (os._exit, C.exit):
        worker = multiprocessing.get_context("fork").Process(target=ending, args=(0,))
        worker.start()
        worker.join()
        assert worker.exitcode == 0


WAYS = {
    "exit": lambda: C.exit(0),
    "locked exit": lambda: LOCKED_C.exit(0),
    "exit in a thread": exit_in_thread,
    "os._exit": lambda: os._exit(0),
    "_exit": lambda: C._exit(0),
    "sys.exit": lambda: sys.exit(0),
    "stop": lambda: ctypes.CDLL("./halt.so").halt(),
    "abort": lambda: C.abort(),
    "segfault": lambda: ctypes.string_at(0),
    "sleep": lambda: time.sleep(600),
    "nap": lambda: time.sleep(2),
    "deadlock": lambda: deadlock(C),
    "locked deadlock": lambda: deadlock(LOCKED_C),
    "workers": use_workers,
}


def reach(place):
    chosen, way, *rank = os.environ.get("FATAL", ":").split(":")
    own = os.environ.get("PMI_RANK") or os.environ.get("PMIX_RANK")
    if place == chosen and rank in ([], [own]):
        Path("reached").touch()
        WAYS[way]()


reach("import")


class Fatal:
    size, member_count = 2, 4

    def __init__(self):
        reach("constructor")

    def initial_state(self):
        reach("initial_state")
        return np.ones(2)

    def initial_members(self, numbers):
        reach("initial_members")
        return np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])[list(numbers)]

    def advance(self, states, step, count):
        reach("step")
        if step <= 2 < step + count:
            reach("advance")
        return 0.9**count * states

    def observe(self, states, step, index):
        reach("observe")
        return states[:, index]

    def correlate(self, noise):
        reach("correlate")
        return noise

    def close(self):
        reach("close")


class Differentiable(Fatal):
    def adjoint(self, state, sensitivity, step, count):
        reach("adjoint")
        return 0.9**count * sensitivity

    def observe_adjoint(self, state, sensitivity, step, index):
        reach("observe_adjoint")
        return np.bincount(index, sensitivity, 2)

    def correlate_adjoint(self, noise):
        return noise
