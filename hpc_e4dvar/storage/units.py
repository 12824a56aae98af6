"""Units as result files state them. CF allows only those that UDUNITS knows."""

from functools import cache

from hpc_e4dvar.grid.units import conversion

#: Spellings that UDUNITS reads as something else, or that xarray would turn into durations.
_MISREAD = {
    **{"C": "degC", "F": "degF", "mb": "hPa", "ms-1": "m s-1", "kt": "knot", "-": "1"},
    **{"seconds": "s", "minutes": "min", "hours": "h", "days": "d"},
}
#: These need no look-up, and stand in for other spellings of themselves.
_COMMON = (
    *("1", "1e-3", "%", "m", "km", "K", "degC", "degF", "Pa", "hPa", "m s-1", "m3 s-1", "m3 m-3"),
    *("kg kg-1", "degree", "degrees_east", "degrees_north"),
)


@cache
def _spelling(units: str) -> str:
    if not units or units in _COMMON or units in _MISREAD:
        return _MISREAD.get(units, units)
    if units.lower() in ("psu", "pss", "pss-78"):
        return "1e-3"
    import cf_units

    try:
        with cf_units.suppress_errors():
            if cf_units.Unit(units).is_udunits() and units not in ("level", "layer", "sigma_level"):
                return units
    except ValueError:
        pass
    same = (u for u in _COMMON if (to := conversion(units, u)) and to == conversion(u, u))
    return next(same, "")


def unit_attributes(units: str) -> dict[str, str]:
    """`units` in a valid spelling if there is one, and `original_units` if that is another."""
    valid = _spelling(units)
    return {"units": valid, "original_units": units * (valid != units)}
