"""The keys of `[observations]` that say which files to read, and how."""

import math
import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, field_validator, model_validator

_Deviation = Annotated[float, Field(gt=0, allow_inf_nan=False)]
_Name = Annotated[str, Field(min_length=1)]
_OFFSET = re.compile(r"(?:utc|gmt|z)?(?:([-+])(0?\d|1[0-4])(?::?([0-5]\d))?)?", re.IGNORECASE)


def parse_zone(name: str) -> tzinfo:
    """The time zone for an IANA name, or for an offset from UTC such as "-07:00"."""
    if found := _OFFSET.fullmatch(name.replace(" ", "")):
        offset = timedelta(hours=int(found[2] or 0), minutes=int(found[3] or 0))
        return timezone(-offset if found[1] == "-" else offset) if offset else UTC
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"'{name}' is not a time zone. Use a name such as \"Europe/Berlin\", "
            'or an offset from UTC such as "-07:00"'
        ) from None


def _coordinate(name: str, given: Any) -> float | datetime:
    """A place is a number. So is a `time` that is an axis of the model's variables."""
    with suppress(TypeError, ValueError):
        if math.isfinite(number := float(given)):
            return number
    with suppress(ValueError):
        if name == "time":
            return datetime.fromisoformat(str(given))
    wanted = 'a time such as "2024-03-01T06:00"' if name == "time" else "a finite number"
    raise ValueError(f"'{name}' must be {wanted}")


class Interval(BaseModel):
    """Values are this `statistic` of an interval, whose start, middle or end is their `stamp`.

    `length` is a duration such as "1 day", or a number of steps for a table that counts steps.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    statistic: Literal["mean", "sum", "point"]
    length: Annotated[int, Field(gt=0, lt=2**53)] | _Name | None = None
    stamp: Literal["start", "middle", "end"] | None = None

    @model_validator(mode="after")
    def _check_length(self) -> Self:
        if (self.length is None) != (self.stamp is None):
            raise ValueError(
                'give both a length and a stamp, which says whether a time marks the "start", '
                '"middle" or "end" of its interval'
            )
        if self.statistic == "point" and self.length:
            raise ValueError("a point has no length")
        return self


class Series(BaseModel):
    """What one of a file's variables, or one column of a wide table, observes.

    `units` are those of the file's numbers. In their place, `scale` and `offset` give
    scale · number + offset. `error` is a number in the model's units, or names a column.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    variable: _Name | None = None
    coordinates: dict[str, FiniteFloat] | None = None
    units: str | None = None
    scale: FiniteFloat | None = None
    offset: FiniteFloat | None = None
    error: _Deviation | _Name | None = None
    withheld: bool | None = None
    interval: Interval | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, given: object) -> object:
        return {"variable": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _check_conversion(self) -> Self:
        if self.units is not None and (self.scale is not None or self.offset is not None):
            raise ValueError("give either units, or scale and offset, but not both")
        if self.scale == 0:
            raise ValueError("a scale of 0 would erase the observations")
        return self


class Reading(BaseModel):
    """How to read a file. A key that is None is left to the file's own contents."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    error: _Deviation | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    time_zone: str | None = None
    encoding: str | None = None
    sheet: _Name | None = None
    decimal: Literal[".", ","] | None = None
    missing: list[FiniteFloat | str] | None = None
    max_flag: FiniteFloat | None = None
    accept_flags: Annotated[list[FiniteFloat | str], Field(min_length=1)] | None = None
    columns: dict[str, _Name | list[_Name]] | None = None
    variables: dict[str, Series] | None = None
    coordinates: dict[str, FiniteFloat | datetime] | None = None
    units: dict[str, str] | None = None
    interval: Interval | None = None

    @field_validator("time_zone")
    @classmethod
    def _check_zone(cls, name: str | None) -> str | None:
        if name is not None:
            parse_zone(name)
        return name

    @field_validator("missing", "accept_flags", mode="before")
    @classmethod
    def _as_list(cls, given: object) -> object:
        return [given] if isinstance(given, int | float | str) else given

    @field_validator("coordinates", mode="before")
    @classmethod
    def _check_coordinates(cls, given: object) -> object:
        if not isinstance(given, dict):
            return given
        return {name: _coordinate(name, own) for name, own in given.items()}

    @field_validator("columns")
    @classmethod
    def _check_columns(
        cls, columns: dict[str, str | list[str]] | None
    ) -> dict[str, str | list[str]] | None:
        for role, names in (columns or {}).items():
            if isinstance(names, list) and (role.lower() != "time" or not 2 <= len(names) <= 6):
                raise ValueError(
                    f"'{role}' must name one column. Only 'time' takes a list: a date and a time "
                    "of day, or year, month, day and then any of hour, minute and second"
                )
        return columns


class Sources(Reading):
    """The observation `files`. `per_file` replaces keys for the files that a pattern matches."""

    files: list[Path] = []
    per_file: dict[_Name, Reading] | None = None

    def reading(self, path: Path) -> Reading:
        """The keys that hold for `path`. Of several matching patterns, the last one wins."""
        keys = {name: getattr(self, name) for name in Reading.model_fields}
        for pattern, own in (self.per_file or {}).items():
            if matches(path, pattern):
                keys.update((name, value) for name, value in own if value is not None)
        return Reading(**keys)


def matches(path: Path, pattern: str) -> bool:
    """Whether `path` ends in `pattern`, which may hold the wildcards * and ?."""
    parts = [part for part in Path(pattern).parts if part != ".."]
    return 0 < len(parts) <= len(path.parts) and all(
        part == wanted or fnmatchcase(part, wanted)
        for part, wanted in zip(path.parts[-len(parts) :], parts, strict=True)
    )
