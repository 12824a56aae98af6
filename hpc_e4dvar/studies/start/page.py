"""TOML with comments, in which names and words from users' files stay text."""

import re
import textwrap
from collections.abc import Iterable
from typing import Any

import tomli_w

from hpc_e4dvar.config.blanks import MARK

_WIDTH = 100
_COMMENT_COLUMN = 36


def blank(wanted: str, found: Iterable[str] = ()) -> str:
    """A value that is refused until the user gives what is `wanted`, perhaps one of `found`."""
    names = list(found)
    hint = f". Found: {', '.join(names[:8])}{', ...' * (len(names) > 8)}" * bool(names)
    return _printable(f"{MARK}{wanted}{hint}")


class Page:
    """A configuration, written line by line. Lines that are `off` are there as comments."""

    def __init__(self) -> None:
        self._lines: list[str] = []

    def __str__(self) -> str:
        return "\n".join(self._lines).strip() + "\n"

    def note(self, text: str) -> None:
        """A paragraph."""
        lines = textwrap.wrap(
            _printable(" ".join(text.split())),
            _WIDTH - 2,
            break_long_words=False,
            break_on_hyphens=False,
        )
        self._lines += [f"# {line}" for line in lines]

    def item(self, text: str) -> None:
        """One line of a list."""
        self._lines.append(f"#   {_printable(text)}")

    def gap(self) -> None:
        """An empty line."""
        self._lines += [""] * (self._lines[-1:] != [""])

    def table(self, *names: str, off: bool = False) -> None:
        """The heading of a section."""
        self.gap()
        self._lines.append(f"{'# ' * off}[{'.'.join(map(_key, names))}]")

    def key(self, name: str, value: Any, why: str = "", *, off: bool = False) -> None:
        """A key, with `why` beside it if there is room, and else above it."""
        line = f"{'# ' * off}{_key(name)} = {_value(value)}"
        beside = f"{line + '  ':{_COMMENT_COLUMN}}# {_printable(why)}"
        if why and len(beside) <= _WIDTH:
            line = beside
        else:
            self.note(why)
        self._lines.append(line)


def _printable(text: str) -> str:
    return "".join(own if own.isprintable() else ascii(own)[1:-1] for own in text)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(k)} = {_value(own)}' for k, own in value.items())} }}"
    if isinstance(value, str) and re.search("[\ud800-\udfff]", value):
        value = blank(f"{value} is not UTF-8, so rename it")
    return tomli_w.dumps({"v": value}).removeprefix("v = ").removesuffix("\n")
