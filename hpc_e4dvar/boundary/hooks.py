"""Traps for a process that exits, crashes or hangs in compiled code. An ExitStack undoes each.

Whatever must work without the interpreter's lock is a function of the C library, set directly as
the handler.
"""

import ctypes
import faulthandler
import mmap
import os
import signal
import struct
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NoReturn

from hpc_e4dvar.boundary import sentry

_C = ctypes.CDLL(None)
_GLIBC = hasattr(_C, "gnu_get_libc_version")


def start_sentry(undo: ExitStack, rank: int, alone: bool) -> tuple[mmap.mmap, int, int]:
    """Start the sentry. Returns the shared page, and the pipes for signals and for stacks."""
    owner = os.getpid()
    with ExitStack() as theirs:
        if hasattr(os, "memfd_create"):
            theirs.callback(os.close, file := os.memfd_create("hpc-e4dvar"))
        else:
            file = theirs.enter_context(tempfile.TemporaryFile()).fileno()
        os.ftruncate(file, sentry.PAGE)
        page = undo.enter_context(mmap.mmap(file, sentry.PAGE))
        struct.pack_into("d", page, sentry.DEADLINE, float("inf"))
        reading, writing = zip(os.pipe(), os.pipe(), strict=True)
        for read, write in zip(reading, writing, strict=True):
            theirs.callback(os.close, read)
            undo.callback(os.close, write)
            os.set_blocking(write, False)
        numbers = owner, threading.get_ident(), rank, int(alone), file, *reading
        process = subprocess.Popen(
            [sys.executable, "-I", "-S", sentry.__file__, *map(str, numbers)],
            pass_fds=(file, *reading),
            start_new_session=True,
        )

    @undo.callback
    def dismiss() -> None:
        if os.getpid() == owner:
            process.kill()
        process.wait()  # returns at once in a forked copy, whose child it is not

    return page, *writing


def trap_exit(undo: ExitStack, report: Callable[[str], None]) -> None:
    """Have C's exit(), which Fortran's STOP calls, and os._exit() `report` and give status 1.

    Removal raises the alert, so this must be set before `trap_signals` and undone after it.
    """
    owner, leave, armed = os.getpid(), os._exit, True

    def on_exit(_: object) -> None:
        if armed and os.getpid() == owner:
            report("STOP or exit()")
            _C.fflush(None)
            # glibc lets a handler call exit() anew and goes on with the rest, among which is the
            # one that flushes Fortran's files.
            (_C.exit if _GLIBC else leave)(1)

    def os_exit(status: int) -> NoReturn:
        if armed and os.getpid() == owner:
            report(f"os._exit({status})")
            status = 1
        leave(status)

    handler = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(on_exit)
    group = ctypes.cast(handler, ctypes.c_void_p)  # any address serves as the key for removal
    _C["__cxa_atexit"](handler, None, group)
    # This one runs first, and alerts the sentry without the interpreter's lock.
    _C["__cxa_atexit"](_C["raise"], ctypes.c_void_p(sentry.EXITING), group)
    os._exit = os_exit

    @undo.callback
    def remove() -> None:
        nonlocal armed
        armed = False
        if os._exit is os_exit:
            os._exit = leave
        _C["__cxa_finalize"](group)  # runs the two handlers, and forgets them


def trap_signals(
    undo: ExitStack, signals: int, stacks: int, interrupt: Callable[[int, Any], None]
) -> None:
    """Send the sentry this process's signals and stacks, and let it `interrupt` or end a call."""
    if not faulthandler.is_enabled():  # a caller's own could not be put back
        for number in sentry.CRASHES.values() if _GLIBC else ():
            # faulthandler passes the signal on to this handler, which serves once. It holds the
            # process for the sentry to speak first, for as many seconds as the signal's number.
            _keep(undo, number)
            _C.sysv_signal(number, _C.sleep)
        faulthandler.enable(stacks)
        undo.callback(faulthandler.disable)
    _keep(undo, sentry.END)
    _C.signal(sentry.END, _C._exit)
    main = threading.current_thread() is threading.main_thread()
    if main:
        for own in (sentry.ASK, sentry.EXITING):
            _keep(undo, own)
            earlier = signal.signal(own, interrupt)
            undo.callback(signal.signal, own, signal.SIG_DFL if earlier is None else earlier)
        wakeup = signal.set_wakeup_fd(signals, warn_on_full_buffer=False)
        undo.callback(signal.set_wakeup_fd, wakeup)
    faulthandler.register(sentry.ASK, stacks, chain=main)
    undo.callback(faulthandler.unregister, sentry.ASK)
    if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        faulthandler.register(signal.SIGTERM, stacks, chain=True)
        undo.callback(faulthandler.unregister, signal.SIGTERM)


def _keep(undo: ExitStack, number: int) -> None:
    """Put this signal's action back afterwards, even one that Python did not set."""
    action = ctypes.create_string_buffer(512)  # more than any system's struct sigaction
    _C.sigaction(number, None, action)
    undo.callback(_C.sigaction, number, action, None)
