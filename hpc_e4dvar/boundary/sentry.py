"""A script that watches one rank from outside, and says where it crashed or hangs.

Compiled code that holds the interpreter's lock keeps the rank's own threads and signal handlers
from running. So this process reads a page of shared memory, in which the rank notes its call, and
two pipes that C handlers fill: one with the numbers of signals, one with faulthandler's stacks.
It imports only the standard library, and little of that, since every rank may start one.
"""

import mmap
import os
import re
import select
import signal
import struct
import sys
import time

#: Seconds past the time limit, and in one call, before a model counts as hung.
GRACE = 5.0
#: SIGTERMs closer than this are one request, which came by two routes.
ECHO = 0.5
#: Seconds in one call that count as hung after a second SIGTERM.
BRIEF = 1.0
TICK = 0.25
#: The rank answers ASK with its stack. END makes it exit, with that number as its status.
ASK, END = signal.SIGVTALRM, signal.SIGXCPU
#: The rank raises this as exit() begins. By default it does nothing.
EXITING = signal.SIGURG
CRASHES = {
    "Segmentation fault": signal.SIGSEGV,
    "Floating": signal.SIGFPE,
    "Aborted": signal.SIGABRT,
    "Bus error": signal.SIGBUS,
    "Illegal instruction": signal.SIGILL,
}

#: The page begins with the call: a serial number, its step or -1, its count of steps, its name.
#: Between calls the serial number is not positive, and the rest is stale.
CALL = struct.Struct("qqq104s")
#: Then come the deadline on time.time(), a mark that the rank has reported its own exit, and
#: the length and text of a message for the rank to raise.
DEADLINE, SPOKEN, LENGTH, MESSAGE, PAGE = 128, 136, 144, 152, 4096

_PACKAGE = os.path.dirname(os.path.dirname(os.path.abspath(__file__))) + os.sep
_LIBRARY = os.path.dirname(os.__file__) + os.sep

#: A file, a line and a function. Stacks have the innermost first.
Frame = tuple[str, int, str]


def whereabouts(what: str, step: int, count: int, stack: list[Frame]) -> str | None:
    """The call, its step and the user's line, in words. None if no user's code is running.

    Where no call is recorded, as when a property is read, the stack alone tells.
    """
    ours = [depth for depth, frame in enumerate(stack) if frame[0].startswith(_PACKAGE)]
    called = stack[: max(ours, default=len(stack))]  # the rest is the script that called us
    foreign = [frame for frame in called if not frame[0].startswith((_PACKAGE, "<"))]
    installed = [frame for frame in foreign if not _is_standard(frame[0])]
    own = [frame for frame in installed if not re.search("(site|dist)-packages", frame[0])]
    if not (what or own):
        return None
    text = f"in {what}" if what else f"in the model's {own[-1][2]}()"
    if step >= 0:
        text += f", going from step {step} to step {step + count}" if count else f" at step {step}"
    if lines := own or installed:
        text += f" ({lines[0][0]}, line {lines[0][1]})"
    return text


def _is_standard(file: str) -> bool:
    return file.startswith(_LIBRARY) and "-packages" not in file


def parse_stack(dump: str, thread: int) -> list[Frame]:
    """The frames of `thread` in faulthandler's text, which escapes all but ASCII."""
    found = re.search(rf"hread 0x0*{thread:x} .*\n((?:  .*\n)*)", dump)
    frames = re.findall(r'File "(.*)", line (\d+) in (.*)', found[1] if found else "")

    def plain(text: str) -> str:
        escape = r"\\(x[0-9a-f]{2}|u[0-9a-f]{4}|U[0-9a-f]{8})"
        return re.sub(escape, lambda code: chr(int(code[1][1:], 16)), text)

    return [(plain(file), int(line), plain(function)) for file, line, function in frames]


class Patience:
    """Decides when a call has lasted too long. Times are seconds on time.time()."""

    def __init__(self) -> None:
        self._serial, self._what, self.since = -1, "", 0.0
        self._longest: dict[str, float] = {}
        self._first_request: float | None = None
        self._repeated = False

    def see(self, serial: int, what: str, now: float) -> None:
        """Note the call in progress."""
        if serial != self._serial:
            if self._what:
                self._longest[self._what] = max(self._longest.get(self._what, 0), now - self.since)
            self._serial, self._what, self.since = serial, what, now

    def request(self, now: float) -> None:
        """Note a SIGTERM."""
        if self._first_request is None:
            self._first_request = now
        self._repeated |= now - self._first_request > ECHO

    def verdict(self, deadline: float, now: float) -> str | None:
        """Why to wait no longer, if so. A call may take twice as long as any like it before."""
        age = now - self.since
        if self._repeated and age >= BRIEF:
            return "SIGTERM came twice"
        if now >= deadline + GRACE and age >= max(GRACE, 2 * self._longest.get(self._what, 0)):
            return "the time limit has passed"
        return None


class _Sentry:
    """`alone` is whether the rank is the only one, and `thread` the one that runs the model."""

    def __init__(
        self, pid: int, thread: int, rank: int, alone: int, page: int, signals: int, stacks: int
    ) -> None:
        self._pid, self._thread, self._rank, self._alone = pid, thread, rank, alone
        self._page, self._signals, self._stacks = mmap.mmap(page, PAGE), signals, stacks
        self._patience, self._closed = Patience(), False

    def watch(self) -> None:
        patience, asked, exit_due = self._patience, 0.0, float("inf")
        while True:
            ready = select.select([self._signals, self._stacks], [], [], TICK)[0]
            numbers = os.read(self._signals, 4096) if self._signals in ready else b""
            if signal.SIGTERM in numbers:
                patience.request(time.time())
            dump = self._read(0)
            serial, what = self._call()[:2]
            patience.see(serial, what, now := time.time())
            if "Fatal Python error" in dump or not self._alive():
                return self._died(dump)
            if EXITING in numbers:
                exit_due = now + GRACE
            if now > exit_due:
                exit_due = float("inf")
                if self._stuck_in_exit():
                    return self._end()
            reason = patience.verdict(struct.unpack_from("d", self._page, DEADLINE)[0], now)
            if reason and (what or now > asked + GRACE):
                asked = now
                if self._hung(serial, reason):
                    return None

    def _died(self, dump: str) -> None:
        if self._page[SPOKEN]:
            return
        where = self._where(dump)
        for name, number in CRASHES.items():
            if f"Fatal Python error: {name}" in dump:
                lines = [f" ({f}, line {n})" for f, n, _ in parse_stack(dump, self._thread)]
                where = where or "outside the model" + "".join(lines[:1])
                self._say(f"crashed with {number.name} ({signal.strsignal(number)}) {where}.")
                self._send(number)  # it waits for this, so that the message is not lost
                return
        # A launcher ends sound ranks as well when one fails, and those are not worth a word.
        stuck = dump and time.time() - self._patience.since > GRACE
        if where and (self._alone or stuck):
            self._say(f"was ended by a signal or by _exit() {where}.")

    def _stuck_in_exit(self) -> bool:
        """Whether exit() began and cannot finish. If so, say what the rank could not.

        The rank reports exit() itself, unless one thread called it while another has the lock.
        That thread then waits for the lock, with no frame. A forked copy's exit() shows neither.
        """
        if self._page[SPOKEN]:
            return True
        if stuck := "<no Python frame>" in (dump := self._ask()):
            self._say(exit_words("STOP or exit()", self._where(dump)))
        return stuck

    def _hung(self, serial: int, reason: str) -> bool:
        """Name the call and end it. Returns whether that took the process with it."""
        where = self._where(self._ask())
        if not where or self._call()[0] != serial:
            return False
        words = (
            f"is still {where} after {time.time() - self._patience.since:.0f} s, and {reason}. "
            "The model seems to hang, so the run ends here. Its last checkpoint is kept."
        )
        if self._alone:  # an exception lets the run clean up, and spares the caller's script
            text = f"rank {self._rank} {words}".encode(errors="replace")[: PAGE - MESSAGE]
            self._page[MESSAGE : MESSAGE + len(text)] = text
            struct.pack_into("q", self._page, LENGTH, len(text))
            self._ask()
            self._read(BRIEF)
            if self._call()[0] != serial:
                return False
        self._say(words)
        if not self._alone:
            time.sleep(3 * TICK)  # other ranks that hang get their say before the launcher acts
        self._end()
        return True

    def _end(self) -> None:
        self._send(END)
        self._read(BRIEF)
        self._send(signal.SIGKILL)

    def _call(self) -> tuple[int, str, int, int]:
        serial, step, count, what = CALL.unpack_from(self._page)
        if serial <= 0:
            return serial, "", -1, 0
        return serial, what.rstrip(b"\0").decode(errors="replace"), step, count

    def _where(self, dump: str) -> str | None:
        return whereabouts(*self._call()[1:], parse_stack(dump, self._thread))

    def _ask(self) -> str:
        self._send(ASK)
        return self._read(BRIEF)

    def _read(self, seconds: float) -> str:
        """What comes on the pipe of stacks within `seconds`, up to its first pause."""
        text = b""
        while not self._closed and select.select([self._stacks], [], [], seconds)[0]:
            part = os.read(self._stacks, 1 << 16)
            text, seconds, self._closed = text + part, 0.1, not part
        return text.decode(errors="replace")

    def _alive(self) -> bool:
        return not self._closed and os.getppid() == self._pid

    def _send(self, number: int) -> None:
        if self._alive():
            os.kill(self._pid, number)

    def _say(self, words: str) -> None:
        say(f"rank {self._rank} {words}")


def exit_words(how: str, where: str | None) -> str:
    """What to say of a rank whose model ended the process."""
    return (
        f"was ended by {how} {where or 'in compiled code'}. The model ended the process before "
        "the work was done. Have it raise an exception or return NaN instead."
    )


def say(message: str) -> None:
    """Write one whole line to standard error. That nobody listens must not stop what follows."""
    start = "\n" * os.isatty(2)  # a progress bar may be on the line
    try:
        os.write(2, f"{start}error: {message}\n".encode(errors="backslashreplace"))
    except OSError:
        return


if __name__ == "__main__":
    for _number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT, signal.SIGHUP):
        signal.signal(_number, signal.SIG_IGN)  # Slurm signals every process of a job
    try:
        _Sentry(*map(int, sys.argv[1:])).watch()
    except ProcessLookupError:
        sys.exit()
