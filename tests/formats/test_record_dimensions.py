"""Which unlimited dimensions count records in time."""

import netCDF4
import pytest

from hpc_e4dvar.formats.netcdf.coordinates import is_time


@pytest.mark.parametrize(
    ("name", "units", "expected"),
    [
        ("ocean_time", None, True),
        ("ocean_time", "second", True),
        ("bry_time", None, True),
        ("record", None, True),
        ("nt", None, True),
        ("clock", "days", True),
        ("x", None, False),
        ("station", "m", False),
        ("grid_latitude", "degrees", False),
    ],
)
def test_a_name_or_units_tell_records_from_places(tmp_path, name, units, expected):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as dataset:
        dataset.createDimension(name, None)
        if units:
            dataset.createVariable(name, "f8", (name,)).units = units
        assert is_time(dataset, name) == expected
