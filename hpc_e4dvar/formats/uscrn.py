"""The hourly02 files of NOAA's US Climate Reference Network, as published or saved again."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from operator import itemgetter
from pathlib import Path

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.text.decoding import read_text

ARCHIVE = "https://www.ncei.noaa.gov/pub/data/uscrn/products/hourly02/"
SENSOR_DEPTHS = np.array([0.05, 0.1, 0.2, 0.5, 1.0])

WIDTH = 38
MOISTURES = [f"SOIL_MOISTURE_{100 * depth:.0f}" for depth in SENSOR_DEPTHS]
TEMPERATURES = [f"SOIL_TEMP_{100 * depth:.0f}" for depth in SENSOR_DEPTHS]

#: The columns that are read: NOAA's name, and the position counting from 0.
POSITIONS = {
    "WBANNO": 0,
    "UTC_DATE": 1,
    "UTC_TIME": 2,
    "T_HR_AVG": 9,
    "P_CALC": 12,
    "SOLARAD": 13,
    "SOLARAD_FLAG": 14,
    **{name: 28 + sensor for sensor, name in enumerate(MOISTURES)},
    **{name: 33 + sensor for sensor, name in enumerate(TEMPERATURES)},
}

#: The least and the greatest value that a measurement can have.
RANGES = {
    "T_HR_AVG": (-90, 65),
    "P_CALC": (0, 500),
    "SOLARAD": (-20, 2000),
    **dict.fromkeys(MOISTURES, (0, 1)),
    **dict.fromkeys(TEMPERATURES, (-90, 90)),
}
MISSING_NUMBERS = (-99, -999, -9999, -99999)
MISSING_WORDS = {"", "-", "na", "n/a", "#n/a", "null", "none"}

_QUOTES = " \t'\"="
_DATE = re.compile(r"(20\d\d)[-/.]?(\d\d)[-/.]?(\d\d)(?:[.,]0*)?")
_ANY_DATE = re.compile(r"20\d{6}|\d[-/.]\d\d?[-/.]\d")
_HOUR = re.compile(r"(?:(\d?\d)(?:00|:00|:00:00)|0)(?:[.,]0*)?")
_STARTS_WITH_NUMBERS = re.compile(r"""[\s"',;|=]*\d+["']?[\s,;|.]+["'=]*\d""")


@dataclass(frozen=True)
class StationRecord:
    """A station's rows in order of time, one for each hour that the file has.

    `time` is the end of the hour, in UTC. Air temperature (°C), precipitation (mm) and radiation
    (W/m²) are (rows,). Soil moisture (m³/m³) and temperature (°C) are (rows, 5), at
    `SENSOR_DEPTHS`. Missing, flagged and impossible values are NaN.
    """

    source: str
    line: np.ndarray
    time: np.ndarray
    air_temperature: np.ndarray
    precipitation: np.ndarray
    radiation: np.ndarray
    soil_moisture: np.ndarray
    soil_temperature: np.ndarray
    notes: list[str]


def read_station(path: Path) -> StationRecord:
    """Read one station's rows, in any order and over any number of years."""
    cells = _Cells(path)
    cells.require_one_station()
    time = cells.times()
    notes: list[str] = []
    values = {name: cells.measurements(name, notes) for name in RANGES}
    values["SOLARAD"][cells.numbers("SOLARAD_FLAG") > 0] = np.nan

    kept = _one_row_per_hour(time, np.column_stack(list(values.values())), cells.line, notes)
    return StationRecord(
        source=str(path),
        line=cells.line[kept],
        time=time[kept],
        air_temperature=values["T_HR_AVG"][kept],
        precipitation=values["P_CALC"][kept],
        radiation=values["SOLARAD"][kept],
        soil_moisture=np.column_stack([values[name][kept] for name in MOISTURES]),
        soil_temperature=np.column_stack([values[name][kept] for name in TEMPERATURES]),
        notes=notes,
    )


def _one_row_per_hour(
    time: np.ndarray, values: np.ndarray, line: np.ndarray, notes: list[str]
) -> np.ndarray:
    """The rows to keep, in order of time: the most complete of each hour, and then the first."""
    order = np.lexsort((np.isnan(values).sum(axis=1), time))
    _, first, hour = np.unique(time[order], return_index=True, return_inverse=True)
    kept = order[first]
    if repeats := len(order) - len(kept):
        same = np.isclose(values[order], values[kept[hour]], equal_nan=True).all(axis=1)
        note = f"{repeats:,} of the station's rows repeat an hour and were dropped."
        if not same.all():
            note += (
                f" The values differ in {(~same).sum():,} of them, first on line "
                f"{line[order[~same]].min()}; each hour keeps its first most complete row."
            )
        notes.append(note)
    return kept


def _day(text: str, order: str) -> int | None:
    """Days since 1970 for a date as NOAA or a spreadsheet writes it, or None if it is none."""
    plain = re.sub(r"[ T]0?0:00(?::00)?$", "", text.strip(_QUOTES))
    try:
        if serial := re.fullmatch(r"([3-6]\d{4})(?:[.,]0*)?", plain):
            return int(serial[1]) - 25_569
        if found := _DATE.fullmatch(plain):
            year, month, day = map(int, found.groups())
        elif found := re.fullmatch(r"(\d\d?)[-/.](\d\d?)[-/.](?:20)?(\d\d)", plain):
            first, second, year = int(found[1]), int(found[2]), 2000 + int(found[3])
            month, day = (first, second) if order == "mdy" else (second, first)
        else:
            named = re.sub(r"[- ](?:20)?(\d\d)$", r"-\1", plain).replace(" ", "-")
            year, month, day = datetime.strptime(named, "%d-%b-%y").timetuple()[:3]
        return (date(year, month, day) - date(1970, 1, 1)).days
    except ValueError:
        return None


class _Cells:
    """The text of the columns in `POSITIONS`, and the line that each row is on."""

    def __init__(self, path: Path) -> None:
        self.path = path
        pick, width = itemgetter(*POSITIONS.values()), WIDTH
        lines: list[int] = []
        rows: list[tuple[str, ...]] = []
        for line, text, fields in self._split(read_text(path)):
            if _STARTS_WITH_NUMBERS.match(text):
                if fields[:4] == ["1", "2", "3", "4"]:  # the first line of NOAA's headers.txt
                    continue
            elif "UTC_DATE" in text.upper():
                pick, width = self._picker(line, fields)
                continue
            elif not rows or not _ANY_DATE.search(text):  # a title, a footer or units
                continue
            if len(fields) > width and sum(map(bool, fields)) == width:  # a comma for each space
                fields = list(filter(None, fields))
            if len(fields) < width or any(fields[width:]):
                raise InputError(
                    f"{path}, line {line}: the row has {len(fields)} columns, not {width}. "
                    f"Mend or delete it, or download the station's hourly02 file from {ARCHIVE}"
                )
            lines.append(line)
            rows.append(pick(fields))
        if not rows:
            raise InputError(
                f"{path}: no row starts with a station number and a date, as those of a USCRN "
                f"hourly02 file do. Download one from {ARCHIVE}"
            )
        self.line = np.array(lines)
        self.text: dict[str, Sequence[str]] = dict(
            zip(POSITIONS, zip(*rows, strict=True), strict=True)
        )

    def _split(self, content: str) -> Iterator[tuple[int, str, list[str]]]:
        """Each line's number, text and fields. Joined files may differ in their separators."""
        for line, text in enumerate(content.splitlines(), start=1):
            if text.lstrip().startswith("#"):
                continue
            separator = next((mark for mark in ";\t|," if text.count(mark) >= 10), None)
            if separator is None:
                yield line, text, text.replace('"', "").rstrip(",; \t").split()
            elif '"' in text:
                try:
                    fields = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
                except csv.Error as error:
                    raise InputError(
                        f"{self.path}, line {line}: {error}. Mend or delete the row."
                    ) from None
                yield line, text, fields
            else:
                yield line, text, text.rstrip(" ").split(separator)

    def _picker(self, line: int, header: list[str]) -> tuple[itemgetter, int]:
        """What picks the columns from the rows under `header`, and how many those have."""
        names = [name.strip().upper() for name in header]
        while not names[-1]:
            names.pop()
        if names.count("") > 3:
            names = list(filter(None, names))
        absent = [name for name in POSITIONS if name not in names]
        if not absent:
            return itemgetter(*map(names.index, POSITIONS)), len(names)
        if len(names) == WIDTH and names[1] == "UTC_DATE":
            return itemgetter(*POSITIONS.values()), WIDTH
        raise InputError(
            f"{self.path}, line {line}: the header lacks {', '.join(absent)}. "
            f"Keep these columns of the hourly02 file from {ARCHIVE}"
        )

    def _fault(self, name: str, text: str, cause: str) -> InputError:
        """An error at the first row that has `text` in column `name`."""
        line = self.line[self.text[name].index(text)]
        return InputError(f"{self.path}, line {line}: {name} is '{text.strip()}', {cause}")

    def require_one_station(self) -> None:
        """Refuse rows from several stations."""
        first, *others = dict.fromkeys(self.text["WBANNO"])
        for other in others:
            if self._number("WBANNO", other) != self._number("WBANNO", first):
                cause = f"but earlier rows are from {first.strip()}. Keep one station in a file."
                raise self._fault("WBANNO", other, cause)

    def times(self) -> np.ndarray:
        """The UTC time of each row."""
        days = self._days(list(dict.fromkeys(self.text["UTC_DATE"])))
        hours = {text: self._hour(text) for text in dict.fromkeys(self.text["UTC_TIME"])}
        rows = zip(self.text["UTC_DATE"], self.text["UTC_TIME"], strict=True)
        elapsed = np.array([24 * days[day] + hours[hour] for day, hour in rows])
        return (3600 * elapsed).astype("datetime64[s]")

    def _days(self, texts: list[str]) -> dict[str, int]:
        """Days since 1970. Of two orders of day and month, the one with the shorter span holds."""
        readings = [[_day(text, order) for text in texts] for order in ("mdy", "dmy")]
        whole = {tuple(filter(None, days)) for days in readings if None not in days}
        if not whole:
            text = texts[max(days.index(None) for days in readings)]
            raise self._fault("UTC_DATE", text, "which is not a date. Write it as YYYYMMDD.")
        best, *other = sorted(whole, key=np.ptp)
        if other and not np.ptp(best) < min(np.ptp(other[0]), 2 * len(best)):
            cause = "which could have the day or the month first. Write it as YYYYMMDD."
            raise self._fault("UTC_DATE", texts[0], cause)
        return dict(zip(texts, best, strict=True))

    def _hour(self, text: str) -> int:
        plain = text.strip(_QUOTES)
        if half := re.fullmatch(r"(?i)(0?[1-9]|1[0-2])(?::00){0,2} ?([ap])m", plain):
            return int(half[1]) % 12 + 12 * (half[2].lower() == "p")
        match = _HOUR.fullmatch(plain)
        if match and (hour := int(match[1] or 0)) <= 24:
            return hour
        raise self._fault("UTC_TIME", text, "which is not a whole hour. Write 13:00 as 1300.")

    def numbers(self, name: str) -> np.ndarray:
        """Column `name`, with NaN where it is missing."""
        parsed = {text: self._number(name, text) for text in dict.fromkeys(self.text[name])}
        return np.fromiter(map(parsed.__getitem__, self.text[name]), float, len(self.line))

    def _number(self, name: str, text: str) -> float:
        try:
            value = float(text.strip(_QUOTES).replace(",", ".").replace("−", "-"))
        except ValueError:
            if text.strip().lower() in MISSING_WORDS:
                return math.nan
            cause = "which is not a number. Correct it, or write -9999 for a missing value."
            raise self._fault(name, text, cause) from None
        return math.nan if value in MISSING_NUMBERS else value

    def measurements(self, name: str, notes: list[str]) -> np.ndarray:
        """`numbers`, also with NaN for values that cannot have been measured."""
        values = self.numbers(name)
        least, greatest = RANGES[name]
        impossible = np.flatnonzero((values < least) | (values > greatest))
        if len(impossible) > max(10, np.isfinite(values).sum() / 2):
            cause = (
                f"and like most of the column lies outside {least} to {greatest}. "
                "Restore NOAA's units, decimal marks and order of columns."
            )
            raise self._fault(name, self.text[name][impossible[0]], cause)
        if len(impossible):
            values[impossible] = np.nan
            notes.append(
                f"{name} lies outside {least} to {greatest} in {len(impossible):,} of the "
                f"station's rows, first on line {self.line[impossible[0]]}, and was taken as "
                "missing there."
            )
        return values
