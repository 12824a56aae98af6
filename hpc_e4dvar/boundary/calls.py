"""Which of the user's functions this process is in. Each call goes in a `with Inside(...)`."""

import atexit
import math
import mmap
import os
import struct
import sys
import threading
import time
import traceback
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count as counter
from types import FrameType

from hpc_e4dvar.boundary import hooks, sentry
from hpc_e4dvar.errors import Hung, RunError

_serial, _thread = counter(1).__next__, threading.get_ident
_NO_CALL = "", -1, 0


class _Interrupted(BaseException):
    """Breaks into a hung call. A model's own `except Exception` lets it pass."""


class Inside:
    """A call of `what`, such as "the model's advance()", for `count` steps from `step`.

    If the process exits, crashes or hangs within the block, the message names these.
    """

    __slots__ = ("_outer", "call")

    def __init__(self, what: str, step: int = -1, count: int = 0) -> None:
        self.call = what, step, count

    def __enter__(self) -> None:  # small models make millions of calls, so this is kept flat
        if (watch := _armed) is None or watch.thread != _thread():
            self._outer = None
            return
        self._outer = watch.call
        what, step, count = watch.call = self.call
        if what != watch.named:
            watch.name(what)
        words = watch.words
        words[1], words[2], words[0] = step, count, _serial()

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if (outer := self._outer) is not None and (watch := _armed) is not None:
            watch.call = outer
            if outer is _NO_CALL:
                watch.words[0] = -_serial()
            else:
                Inside(*outer).__enter__()
        if error is not None and (failure := as_failure(error, self.call)) is not error:
            raise failure from error


def as_failure(error: BaseException, call: tuple[str, int, int] = _NO_CALL) -> BaseException:
    """A RunError in place of sys.exit() or a hang in users' code. Other errors stay as they are."""
    if isinstance(error, _Interrupted):
        return Hung(str(error))
    if isinstance(error, SystemExit) and (
        where := sentry.whereabouts(*call, _frames(traceback.walk_tb(error.__traceback__))[::-1])
    ):
        words = sentry.exit_words(f"sys.exit({error.code!r})", where)
        return RunError(f"rank {_watch.rank if _watch else 0} {words}")
    return error


def _frames(walk: Iterable[tuple[FrameType, int]]) -> list[sentry.Frame]:
    return [(frame.f_code.co_filename, line, frame.f_code.co_name) for frame, line in walk]


class _Watch:
    """The watch over one thread's calls. Its traps are set when user code is first loaded."""

    page: mmap.mmap
    #: The page as 64-bit numbers, and the name that stands in it.
    words: memoryview
    named = ""

    def __init__(self, rank: int, alone: bool) -> None:
        self.rank, self.alone, self.thread = rank, alone, _thread()
        self.call, self.deadline, self.undo = _NO_CALL, math.inf, ExitStack()

    def name(self, what: str) -> None:
        self.named = what
        sentry.CALL.pack_into(self.page, 0, *self.words[:3], what.encode(errors="replace"))

    def report_exit(self, how: str) -> None:
        self.page[sentry.SPOKEN] = 1
        frame = sys._current_frames().get(self.thread)
        stack = _frames(traceback.walk_stack(frame)) if frame else []
        for stream in (sys.stdout, sys.stderr):
            with suppress(Exception):
                stream.flush()
        words = sentry.exit_words(how, sentry.whereabouts(*self.call, stack))
        sentry.say(f"rank {self.rank} {words}")

    def interrupt(self, *_: object) -> None:
        if length := struct.unpack_from("q", self.page, sentry.LENGTH)[0]:
            struct.pack_into("q", self.page, sentry.LENGTH, 0)
            text = self.page[sentry.MESSAGE : sentry.MESSAGE + length]
            if self.call is _NO_CALL:  # no block will end, and so show the sentry that the call has
                self.words[0] = -_serial()
            raise _Interrupted(text.decode(errors="replace"))


#: The process's one watch, and the same again once its traps are set.
_watch: _Watch | None = None
_armed: _Watch | None = None
_claim = threading.Lock()
#: Whether this process has ever loaded code that is not ours.
has_foreign_code = False


@contextmanager
def watching(rank: int, alone: bool) -> Iterator[None]:
    """A block in which users' code may run. The process's handlers are as before after it.

    Handlers belong to the whole process, so of blocks that overlap only the first is watched.
    """
    global _watch
    with _claim:
        if first := _watch is None:
            _watch = _Watch(rank, alone)
    try:
        yield
    except (SystemExit, _Interrupted) as error:
        if (failure := as_failure(error)) is error:
            raise
        raise failure from error
    finally:
        if first:
            _release()


def arm() -> None:
    """Set the traps, since code that is not ours is about to be loaded."""
    global _armed, has_foreign_code
    has_foreign_code = True
    if _armed or not (watch := _watch) or watch.thread != _thread():
        return
    try:
        watch.page, signals, stacks = hooks.start_sentry(watch.undo, watch.rank, watch.alone)
    except OSError as error:
        raise RunError(f"the process that watches the model could not start: {error}") from None
    hooks.trap_exit(watch.undo, watch.report_exit)
    hooks.trap_signals(watch.undo, signals, stacks, watch.interrupt)
    watch.words, _armed = watch.undo.enter_context(memoryview(watch.page).cast("q")), watch
    struct.pack_into("d", watch.page, sentry.DEADLINE, watch.deadline)


def expect_end_within(seconds: float) -> None:
    """After this time, a call that does not return counts as hung."""
    if _watch and _watch.thread == _thread():
        _watch.deadline = time.time() + seconds
        if _armed:
            struct.pack_into("d", _armed.page, sentry.DEADLINE, _armed.deadline)


def _release() -> None:
    global _watch, _armed
    watch, _armed = _watch, None
    try:
        if watch:
            watch.undo.close()
    finally:
        _watch = None


atexit.register(_release)  # a script may end while a daemon thread is in a run
os.register_at_fork(after_in_child=_release)  # a model's workers end as they please
