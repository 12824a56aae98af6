"""The positions that files give, against closed forms."""

import netCDF4
import numpy as np
import pytest
from grid_files import write
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from hpc_e4dvar.errors import InputError, RunError
from hpc_e4dvar.formats.fields import Fields
from hpc_e4dvar.formats.netcdf.dataset import open_dataset
from hpc_e4dvar.formats.netcdf.members import open_member
from hpc_e4dvar.formats.stated import Stated
from hpc_e4dvar.formats.times import named_date
from hpc_e4dvar.grid.variables import Axis

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}


def described(path, name="v", warning=None):
    with open_member(path, [name], "key") as file:
        variables = list(file.grid.variables.values())
    (variable,) = (fields := Fields()).describe(variables, path)
    assert warning in " ".join(fields.warnings) if warning else not fields.warnings
    return variable


def mapped(path, x, y, units, **mapping):
    axes = {
        name: (name, own, {"units": units, "standard_name": f"projection_{name}_coordinate"})
        for name, own in (("x", x), ("y", y))
    }
    field = ("y x", np.zeros((len(y), len(x))), {"grid_mapping": "crs"})
    return write(path, **axes, crs=("", 0, mapping | {"earth_radius": 6371e3}), v=field)


@pytest.mark.slow
@pytest.mark.parametrize(("units", "size"), [("km", 1.0), ("m", 1e3)])
def test_polar_stereographic(tmp_path, units, size):
    x, y = np.meshgrid([-900.0, 100, 700], [-500.0, 800])
    path = mapped(
        tmp_path / "f.nc", (x[0] + 50) * size, y[:, 0] * size, units,
        grid_mapping_name="polar_stereographic", straight_vertical_longitude_from_pole=-45.0,
        latitude_of_projection_origin=90.0, standard_parallel=70.0, false_easting=50 * size,
    )  # fmt: skip
    found = described(path)
    colatitude = 2 * np.arctan(np.hypot(x, y) / (6371 * (1 + np.sin(np.radians(70)))))
    assert_allclose(found.latitude, 90 - np.degrees(colatitude))
    assert_allclose(found.longitude % 360, (np.degrees(np.arctan2(x, -y)) - 45) % 360)


def test_lambert_conformal_has_the_example_of_snyder_1987(tmp_path):
    path = mapped(
        tmp_path / "f.nc", [0, 0.2966785 * 6371], [0, 0.2462112 * 6371], "km",
        grid_mapping_name="lambert_conformal_conic", standard_parallel=[33.0, 45.0],
        longitude_of_central_meridian=-96.0, latitude_of_projection_origin=23.0,
    )  # fmt: skip
    found = described(path)
    assert_allclose([found.longitude[1, 1], found.latitude[1, 1]], [-75, 35], atol=1e-4)


def test_a_mapping_that_cannot_be_used_is_named(tmp_path):
    path = mapped(tmp_path / "f.nc", [0.0, 1], [0.0, 1], "km", grid_mapping_name="flat_earth")
    assert described(path, warning="grid_mapping 'crs' cannot be used").longitude is None


def test_a_rotated_pole(tmp_path):
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    path = write(
        tmp_path / "f.nc",
        lon=("lon", [0.0, 90], {"standard_name": "grid_longitude", "units": "degrees"}),
        lat=("lat", [0.0, 5], {"standard_name": "grid_latitude", "units": "degrees"}),
        pole=("", 0, {"grid_mapping_name": "rotated_latitude_longitude"} | pole),
        v=("lat lon", np.zeros((2, 2)), {"grid_mapping": "pole"}),
    )
    found = described(path)
    assert_allclose(found.longitude.flat[:3], [10, 100, 10])
    assert_allclose(found.latitude.flat[:3], [50, 0, 55], atol=1e-9)


@pytest.mark.parametrize("start", [0, 1])
def test_ugrid_nodes_and_faces(tmp_path, start):
    cells = np.array([[0, 1, 2, 3], [1, 4, 2, -1]])
    topology = {"node_coordinates": "a b", "face_node_connectivity": "faces"}
    stored = np.where(cells < 0, 99, cells + start)
    path = write(
        tmp_path / "f.nc",
        mesh=("", 0, topology | {"cf_role": "mesh_topology"}),
        a=("n", [179.0, -179, -179, 179, -176], EAST),
        b=("n", [-1.0, -1, 1, 1, 0], NORTH),
        faces=("f c", stored, {"start_index": start, "_FillValue": 99}),
        v=("n", np.zeros(5), {"mesh": "mesh", "location": "node"}),
        w=("f", np.zeros(2), {"mesh": "mesh", "location": "face"}),
    )
    assert_array_equal(described(path).cells, cells)
    faces = described(path, "w")
    assert_allclose(faces.longitude % 360, [180, 182], atol=1e-3)
    assert_array_equal(faces.outline[2], cells)


def test_a_list_of_points_need_not_be_sorted(tmp_path):
    places = {"lon": ("id", [5.0, 1, 3], EAST), "lat": ("id", [0.0, 2, 1], NORTH)}
    path = write(tmp_path / "f.nc", id=("id", [7, 2, 9]), v=("id", np.zeros(3)), **places)
    assert described(path).longitude.tolist() == [5, 1, 3]


@pytest.mark.parametrize(
    ("kind", "terms", "expected"),
    [
        ("ocean_sigma_coordinate", "sigma: k eta: eta depth: h", [-49.0, -99]),
        ("ocean_s_coordinate_g1", "s: k C: c eta: eta depth: h depth_c: hc", [-28.6, -53.55]),
        (
            "ocean_s_coordinate_g2",
            "s: k C: c eta: eta depth: h depth_c: hc",
            [2 - 102 * 35 / 120, 2 - 202 * 60 / 220],
        ),
        ("atmosphere_hybrid_height_coordinate", "a: a b: b orog: h", [60.0, 110]),
        ("atmosphere_hybrid_sigma_pressure_coordinate", "ap: a b: b ps: ps", [50010.0, 40010]),
        (
            "atmosphere_hybrid_sigma_pressure_coordinate",
            "a: a b: b ps: ps p0: hc",
            [50200.0, 40200],
        ),
    ],
)
def test_formula_terms(tmp_path, kind, terms, expected):
    path = write(
        tmp_path / "f.nc",
        k=("k", [-0.5, 0], {"standard_name": kind, "formula_terms": terms}),
        c=("k", [-0.25, 0]),
        a=("k", [10.0, 20]),
        b=("k", [0.5, 0]),
        eta=("time x", [[2.0, 2]]),
        h=("x", [100.0, 200]),
        ps=("x", [1000.0, 800], {"units": "hPa"}),
        hc=("", 20.0),
        v=("time k x", np.zeros((1, 2, 2))),
    )
    found = described(path)
    assert_allclose(found.vertical[0], expected)
    is_pressure = "pressure" in kind
    assert (found.vertical_units, found.positive) == (
        ("Pa", "down") if is_pressure else ("m", "up")
    )


@given(st.permutations(range(3)), st.booleans())
def test_an_array_fits_in_any_order_under_any_names(order, renamed):
    axes = [Axis(name, np.arange(n), index=True) for name, n in zip("abc", (2, 3, 4), strict=True)]
    values = np.arange(24.0).reshape(2, 3, 4)
    own = [Axis(axes[n].name + "_" * renamed, axes[n].values, index=True) for n in order]
    assert_array_equal(Stated("v", values.transpose(order), own).on(axes), values)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_dates_as_text_are_read_and_kept_up(tmp_path, form):
    letters = np.array([list("2005-08-28_12:00:00"), list("2005-08-28_15:00:00")], "S1")
    path = write(tmp_path / "f.nc", form, Times=("time n", letters), v=("time x", np.ones((2, 2))))
    with open_member(path, ["v"], "key", writable=True) as file:
        assert file.times.seconds.tolist() == [0, 10800]
        file.set_last_date(named_date("2006-01-02T03:04", file.times.calendar), 60)
    with netCDF4.Dataset(path) as file:
        assert file["Times"][1].tobytes() == b"2006-01-02_03:04:00"


@pytest.mark.parametrize("form", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
@pytest.mark.parametrize(("records", "padding"), [("", 0), ("a", 0), ("ab", 2)])
def test_a_classic_file_may_lose_only_its_padding(tmp_path, form, records, padding):
    variables = {name: ("time x", np.ones((3, 3), "i2"), {"note": "abc"}) for name in records}
    path = write(tmp_path / "f.nc", f"NETCDF3_{form}", v=("x", np.ones(3)), **variables)
    whole = path.read_bytes()
    end = whole.rindex(b"\0\1") + 2 if records else len(whole)
    assert len(whole) - end >= padding
    path.write_bytes(whole[:end])
    with open_dataset(path) as file:
        assert file["v"][:].tolist() == [1, 1, 1]
    path.write_bytes(whole[: end - 1])
    with pytest.raises(InputError, match="shorter than its variables"), open_dataset(path):
        pass


def test_running_out_of_memory_names_the_file(tmp_path):
    path = write(tmp_path / "f.nc", v=("x", [1.0]))
    with pytest.raises(RunError, match=r"f\.nc: out of memory"), open_dataset(path):
        raise MemoryError


def test_a_fill_value_of_another_type_is_kept(tmp_path):
    keys = {"_FillValuX": np.nan}
    path = write(tmp_path / "f.nc", "NETCDF3_CLASSIC", v=("x", np.array([1, 2], "i2"), keys))
    path.write_bytes(before := path.read_bytes().replace(b"_FillValuX", b"_FillValue"))
    with open_member(path, ["v"], "key", writable=True) as file:
        file.write(file.grid, np.array([[1.0, 7.0]]))
    assert path.read_bytes() == before[:-1] + b"\7"
