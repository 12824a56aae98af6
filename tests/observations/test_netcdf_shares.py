"""netCDF files that are read in slices give exactly what one rank makes of them."""

import netCDF4
import numpy as np
import pytest
from one_rank import assert_as_one_rank, divide

from hpc_e4dvar.config.sections import ObservationsSection

LAYOUTS = ("points", "labelled", "stations", "grid", "contiguous", "indexed", "ioda")


def write(path, layout, random):
    """96 values of each variable, with a few flags, gaps and late days that settle the rest."""
    form = "NETCDF4" if layout in ("labelled", "ioda") or random.integers(2) else "NETCDF3_CLASSIC"
    with netCDF4.Dataset(path, "w", format=form) as file:
        sizes = {"obs": 96, "Location": 96, "station": 8, "time": 12, "one": 1, "lat": 2, "lon": 4}
        for name, size in sizes.items():
            file.createDimension(name, size)

        def add(name, along, values, kind="f8", **attributes):
            variable = file.createVariable(name, kind, along)
            variable.setncatts(attributes)
            variable[...] = values

        def drawn(along, usual, rare):
            values = random.choice(np.array(usual, object), [sizes[name] for name in along])
            values.flat[random.integers(values.size, size=len(rare))] = rare
            return values if isinstance(usual[0], str) else values.astype(float)

        along, when, where = {
            "stations": [("station", "time"), ("time",), ("station",)],
            "grid": [("one", "time", "lat", "lon"), ("time",), None],
            "contiguous": [("obs",), ("obs",), ("station",)],
            "indexed": [("obs",), ("obs",), ("station",)],
            "ioda": [("Location",)] * 3,
        }.get(layout, [("obs",)] * 3)
        names = ["MetaData/dateTime", "MetaData/latitude", "MetaData/longitude"]
        time, lat, lon = names if layout == "ioda" else ["time", "lat", "lon"]
        if layout == "labelled":
            add(time, when, drawn(when, ["03/02/2024", "03/04/2024"], ["03/20/2024"]), str)
            add("variable", along, drawn(along, ["heat"], ["rain", "snow"]), str)
        else:
            add(time, when, drawn(when, [1, 2, 3], [40]), units="days since 2024-03-01")
        if where:
            add(lat, where, drawn(where, [0, 10], [12.5, 80]), units="degrees_north")
            add(lon, where, drawn(where, [0, 10], [-33]), units="degrees_east")
        else:
            add(lat, ("lat",), [0, 12.5], units="degrees_north")
            add(lon, ("lon",), [0, 5, 10, 90], units="degrees_east")
        if layout == "contiguous":
            counts = random.multinomial(96, [0.3, 0, 0.1, 0.1, 0.1, 0.1, 0.3, 0])
            add("row_size", where, counts, "i4", sample_dimension="obs")
        if layout == "indexed":
            add("owner", along, drawn(along, range(8), [-1]), "i4", instance_dimension="station")
        for name in ("value",) if layout == "labelled" else ("heat", "rain"):
            values, flags = drawn(along, [280, 281], [np.nan, -9999]), drawn(along, [0], [1, 2, 9])
            if layout == "ioda":
                add(f"ObsValue/{name}", along, values)
                add(f"PreQC/{name}", along, flags, "i4")
                continue
            add(name, along, values, coordinates="time lat lon", ancillary_variables=f"{name}_qc")
            meanings = {"flag_values": np.int32([0, 1, 2, 9]), "flag_meanings": "good odd iced bad"}
            add(f"{name}_qc", along, flags, "i4", **meanings)


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_slices_give_the_result_of_one_rank(tmp_path, monkeypatch, layout):
    divided = divide(monkeypatch)
    for ranks in (2, 5):
        write(tmp_path / "o.nc", layout, np.random.default_rng([LAYOUTS.index(layout), ranks]))
        keys = ObservationsSection(files=[tmp_path / "o.nc"], error=1.0)
        facts, lists, warnings = assert_as_one_rank(keys, ranks)
        assert not isinstance(facts, str), facts
        assert len(lists[0]) + len(lists[1]) == 96 * (1 if layout == "labelled" else 2)
        assert warnings
    assert divided == {True: 2}
