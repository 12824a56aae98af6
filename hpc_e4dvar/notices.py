"""Telling the user of a wait, from code that does not know whether progress is shown."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_said: ContextVar[set[str] | None] = ContextVar("said", default=None)


@contextmanager
def showing_notices(shown: bool) -> Iterator[None]:
    """A block in which notices go to standard error, if they are to be `shown`."""
    token = _said.set(set() if shown else None)
    try:
        yield
    finally:
        _said.reset(token)


def notice(text: str) -> None:
    """Say `text` once, or not at all outside such a block."""
    if (said := _said.get()) is not None and text not in said:
        said.add(text)
        print(text, file=sys.stderr, flush=True)
