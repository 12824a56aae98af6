"""The errors that users see, each with its exit status."""

import difflib
import os
import traceback
from collections.abc import Iterable


class Error(Exception):
    """A failure whose message stands on its own, without a traceback."""

    status = 1


class InputError(Error, ValueError):
    """A configuration, file or argument that cannot be used."""

    status = 2


class RunError(Error, RuntimeError):
    """A failure after the run has started."""


class DivergenceError(RunError):
    """A run has blown up, or is no longer finite."""


class Hung(RunError):
    """A call of the user's code did not return in time. No member is dropped for that."""


class StoppedEarly(Error):
    """The run stopped at a window's end, and can be resumed."""

    status = 75


class ModelFailure(Exception):
    """Why a coupled model gave no state for one run, in words that need no traceback."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the valid name nearest to `name`, or else lists them."""
    names = sorted(valid)
    nearest = difflib.get_close_matches(name.lower(), names, n=1)
    if nearest:
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from: {', '.join(names)}." if names else "There are none to choose from."


def describe(error: BaseException) -> str:
    """What to print for `error`. Only a fault in this package keeps its traceback."""
    if isinstance(error, StoppedEarly):
        return f"stopped: {error}"
    if isinstance(error, Error):
        return f"error: {error}"
    if isinstance(error, KeyboardInterrupt):
        return "error: interrupted."
    if isinstance(error, MemoryError):
        return f"error: out of memory ({error}). Use more nodes, or fewer members or levels."
    return "error: unexpected failure\n" + "".join(traceback.format_exception(error)).rstrip()


def locate_cause(error: BaseException) -> str:
    """The type and text of an exception from a user's code, and the line that raised it."""
    if isinstance(error, ModelFailure):
        return str(error)
    text = f"{type(error).__name__}: {error}"
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((os.path.dirname(__file__), "<"))
    ]
    own = [frame for frame in frames if "site-packages" not in frame.filename] or frames
    return f"{text} ({own[-1].filename}, line {own[-1].lineno})" if own else text
