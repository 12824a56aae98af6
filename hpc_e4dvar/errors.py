"""The errors that users see, each with its exit status."""

import difflib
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
    """The ensemble is no longer finite."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the valid name nearest to `name`, or else lists them."""
    names = sorted(valid)
    nearest = difflib.get_close_matches(name.lower(), names, n=1)
    if nearest:
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from: {', '.join(names)}." if names else "There are none to choose from."
