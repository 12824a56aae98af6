"""Values that are yet to be filled in, as `init` leaves them."""

from collections.abc import Iterator, Mapping
from typing import Any

from hpc_e4dvar.errors import InputError

#: What such a value starts with. The rest of it says what is wanted.
MARK = "FILL IN: "


def blanks(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """The dotted name of each marked key within `value`, and what it wants."""
    if isinstance(value, Mapping):
        for name, own in value.items():
            yield from blanks(own, f"{key}.{name}" if key else name)
    elif isinstance(value, list):
        for own in value:
            yield from blanks(own, key)
    elif isinstance(value, str) and value.startswith(MARK):
        yield key, value.removeprefix(MARK)


def refuse_blanks(keys: Mapping[str, Any]) -> None:
    """Raise, naming every key that is still marked."""
    if lines := [f"\n  {key}: {wanted}" for key, wanted in blanks(keys)]:
        raise InputError(f"replace each value that is marked FILL IN:{''.join(lines)}")
