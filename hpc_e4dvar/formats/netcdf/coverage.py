"""The time of a map or swath that gives it only in its global attributes."""

import re
from datetime import UTC, datetime, timedelta
from typing import Any

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.netcdf.dataset import attribute

# By the Attribute Convention for Data Discovery, and by GHRSST.
_ENDS = (("time_coverage_start", "time_coverage_end"), ("start_time", "stop_time"))
# A daily map spans a little over a day, since it is made of whole orbits.
_LONG = timedelta(hours=36)


def covered_time(where: str, dataset: Any) -> tuple[datetime | None, list[str]]:
    """The middle of the period that the file covers, if it states one, and any warning."""
    for names in _ENDS:
        ends = [_moment(where, dataset, name) for name in names if attribute(dataset, name)]
        if ends:
            span = ends[-1] - ends[0]
            warning = (
                f"{where}: its values cover {span / timedelta(days=1):.1f} days, and all are taken "
                f"at the middle, {ends[0] + span / 2:%Y-%m-%d %H:%M} UTC. "
                "observations.coordinates.time sets another time."
            )
            return ends[0] + span / 2, [warning] * (abs(span) > _LONG)
    return None, []


def _moment(where: str, dataset: Any, name: str) -> datetime:
    text = attribute(dataset, name)
    try:
        moment = datetime.fromisoformat(re.sub(r" ?(UTC|GMT)$", "Z", text))
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise InputError(
            f"{where}: the attribute {name}, '{text}', is not an ISO 8601 time. "
            "Give the time in observations.coordinates.time."
        ) from None
