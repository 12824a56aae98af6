"""An external program's clock: the dates in its placeholders, its inputs and its outputs."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from hpc_e4dvar.coupling.external.holders import Netcdf
from hpc_e4dvar.coupling.external.state import Exchange
from hpc_e4dvar.errors import InputError, ModelFailure
from hpc_e4dvar.formats.times import seconds_between

_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
#: An earlier year, such as the year 1 of an idealised run, only counts time.
_FIRST_REAL_YEAR = 1583
_PARTS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


class Dates:
    """Steps of `step_seconds` from `start_time`, or else from the date in the first dated input."""

    def __init__(self, start_time: datetime | None, step_seconds: float | None) -> None:
        if start_time and not step_seconds:
            raise InputError("model.step_seconds: model.start_time needs it. Add the key.")
        if start_time and start_time.tzinfo:
            start_time = start_time.astimezone(UTC).replace(tzinfo=None)
        self.start_time, self.step_seconds, self.calendar = start_time, step_seconds, "standard"
        #: By exchange, its input's own date at step 0, if that is to be kept up.
        self.origins: dict[Exchange, Any] = {}

    def learn(self, exchanges: list[Exchange]) -> list[str]:
        """Take up the dates of the state's inputs. Returns notes for the user."""
        dated = {own: times for own in exchanges if (times := own.holder.times(own.example))}
        if dated:
            self.calendar = next(iter(dated.values())).calendar
        if self.step_seconds:
            self.origins = {own: times.dates[-1] for own, times in dated.items()}
        if self.start_time:
            return self._move_to(self.start_time)
        for origin in list(self.origins.values())[:1]:
            try:
                self.start_time = datetime.fromisoformat(origin.isoformat())
            except ValueError:
                return [
                    f"The model's first date, {origin}, is not a real one, so results and "
                    "observations go by step. Set model.start_time to give step 0 a real date."
                ]
        return []

    def _move_to(self, start: datetime) -> list[str]:
        """Move the inputs' real dates together, so that the first is `start`. Others stay."""
        real = {
            own: date
            for own, date in self.origins.items()
            if date.calendar in _REAL_CALENDARS and date.year >= _FIRST_REAL_YEAR
        }
        notes = [
            f"{own.example.name} keeps its own dates, from {date} on the {date.calendar} calendar, "
            "since those are not real ones. model.start_time dates the results and observations."
            for own, date in self.origins.items()
            if own not in real and date.isoformat() != start.isoformat()
        ]
        first = next(iter(real.values()), None)
        shift = first and first.replace(**{part: getattr(start, part) for part in _PARTS}) - first
        for own, date in real.items() if shift else ():
            if not isinstance(own.holder, Netcdf):
                raise InputError(
                    f"model.start_time: {own.example} is dated {date}, and only a netCDF input "
                    "has its date set. Change the file's date, or remove the key."
                )
            self.origins[own] = date + shift
            notes.append(
                f"{own.example.name} is dated {date}, but by model.start_time the model finds "
                f"{date + shift} there."
            )
        return list(dict.fromkeys(notes))

    def at(self, step: int, exchange: Exchange | None = None) -> Any:
        """The date of `step` in the files of `exchange`, or None if there is no clock."""
        origin = next(iter(self.origins.values()), self.start_time)
        origin = self.origins.get(exchange, origin) if exchange else origin
        return origin and origin + timedelta(seconds=step * (self.step_seconds or 0))

    def placeholders(self, step: int, count: int) -> dict[str, Any]:
        """Those of a launch that takes `count` steps from `step`, as far as the clock has them."""
        values = {"seconds": count * self.step_seconds} if self.step_seconds else {}
        if self.at(step) is not None:
            values |= {"start": self.at(step), "end": self.at(step + count)}
        return values

    def set(self, exchange: Exchange, path: Path, step: int, *, carried: bool) -> None:
        """Date the input `path`. The program's own count of time stays, where it is right."""
        if exchange in self.origins and self.step_seconds and isinstance(exchange.holder, Netcdf):
            date = self.at(step, exchange)
            with exchange.holder.open(path, writable=True) as file:
                if file.times:
                    right = carried and self._agree(date, file.times.dates[-1])
                    file.set_last_date(date, self.step_seconds, text_only=right)

    def check(self, exchange: Exchange, path: Path, name: str, step: int, stop: int) -> None:
        """Raise unless the output `path`, which is called `name`, ends at `stop`."""
        if not (times := exchange.reader.times(path)):
            return
        date, end = times.dates[-1], self.at(stop, exchange)
        if isinstance(exchange.reader, Netcdf):
            with exchange.reader.open(path) as file:
                if file.dated_by_text and date == self.at(step, exchange):
                    return  # the program only hands the text on
        elif date == self.at(0, exchange):
            return  # nothing keeps it up
        if not self._agree(end, date):
            raise ModelFailure(
                f"{name} is dated {date}, not {end}. It is an old file, or the "
                "model did not take {steps} steps of model.step_seconds."
                + " Only a netCDF input has its date set, so list this file in model.carry."
                * (not isinstance(exchange.holder, Netcdf))
            )

    def _agree(self, first: Any, second: Any) -> bool:
        return abs(seconds_between(first, second)) < (self.step_seconds or 0) / 2
