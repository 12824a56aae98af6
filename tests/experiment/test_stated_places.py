"""Grids that are not what their axes suggest, and fields of one level, in whole analyses."""

import numpy as np
import pytest
from grid_files import analyse, read, write
from launching import load
from numpy.testing import assert_allclose
from setups import long, write_table

import hpc_e4dvar
from hpc_e4dvar import Axis, InputError, Parameter, Variable

pytestmark = pytest.mark.slow

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
AXES = {"lat": ("lat", [50.0, 51], NORTH), "lon": ("lon", [0.0, 1], EAST)}
HEADER = "step,lon,lat,value,error"


def members(folder, dimensions, values, keys=(), **others):
    for number, sign in enumerate((1.0, -1.0)):
        write(folder / f"m{number}.nc", v=(dimensions, np.add(values, sign), keys), **others)


def warned(result, text):
    return any(text in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize(
    ("names", "is_named", "expected", "warning"),
    [
        ("geolon geolat", True, 3.0, ""),
        ("geolon geolat", False, 3.0, "It goes by them"),
        ("from_east from_north", False, 5.0, "It goes by its axes"),
    ],
)
def test_axes_in_degrees_may_be_only_nominal(tmp_path, names, is_named, expected, warning):
    x, y = np.meshgrid(np.arange(6.0), np.arange(70.0, 74))
    east, north = x + (y - 70), y
    true = dict(zip(names.split(), [("yh xh", east, EAST), ("yh xh", north, NORTH)], strict=True))
    axes = {"xh": ("xh", x[0], EAST), "yh": ("yh", y[:, 0], NORTH)}
    members(tmp_path, "yh xh", east, {"coordinates": names * is_named}, **axes, **true)
    result, seen = analyse(tmp_path, ["v"], HEADER, [(0, 3, 72, 3, 1)])
    assert_allclose(seen.background, expected)
    assert warned(result, warning) if warning else not result.summary["warnings"]


def test_positions_that_repeat_the_axes_change_nothing_and_absent_ones_are_named(tmp_path):
    east, north = np.meshgrid([0.0, 1], [50.0, 51])
    same = {"nav_lon": ("lat lon", east, EAST), "nav_lat": ("lat lon", north, NORTH)}
    keys, rows = {"coordinates": "nav_lon nav_lat"}, [(0, 0.5, 50, 1, 1)]
    members(tmp_path, "lat lon", east, keys, **AXES, **same)
    result, _ = analyse(tmp_path, ["v"], HEADER, rows)
    assert "longitude" not in load(result.directory)
    assert not result.summary["warnings"]
    members(tmp_path, "lat lon", east, keys, **AXES)
    assert warned(analyse(tmp_path, ["v"], HEADER, rows)[0], "'nav_lon' is not in the file")


@pytest.mark.parametrize(
    ("step", "seam", "half", "mask"),
    [
        (1, 0, 10, "sea"),
        (-1, 0, 10, "bare.nc:sea"),
        (1, 180, 10, "bare.nc:sea"),
        (-1, 0, 100, "sea"),
    ],
)
def test_a_region_that_is_cut_in_two_at_the_seam(tmp_path, step, seam, half, mask):
    stored = (np.r_[0 : half + 1, 360 - half : 360] - seam)[::step].astype(float)
    east = (stored - seam + 180) % 360 - 180
    sea = np.tile(east != 5, (2, 1)).astype("i1")
    write(tmp_path / "bare.nc", sea=("j i", sea))
    axes = AXES | {"lon": ("lon", stored, EAST)}
    members(tmp_path, "lat lon", [east, east], **axes, sea=("lat lon", sea))
    rows = [(0, seam + own, 50, 0.5, 1) for own in (-0.5, 180, half + 2)] + [
        (0, seam + 4.5, 51, 4, 1)
    ]
    result, seen = analyse(
        tmp_path, ["v"], HEADER, rows, localization={"radius": 100},
        fields={"v": {"mask": f"{tmp_path}/{mask}" if ":" in mask else mask}},
    )  # fmt: skip
    assert_allclose(seen.background, [-0.5, np.nan, np.nan, 4])
    mean = np.mean([read(path, "v") for path in result.directory.glob("analysis/*")], axis=0)
    assert sorted(east[np.abs(mean[0] - east) > 1e-9]) == [-1, 0]


def hybrid(folder, levels, **changes):
    ap, b = np.array([5e3, 15e3, 3e3]), np.array([0, 0.3, 0.85])
    terms = {"standard_name": "hybrid_sigma_pressure", "formula_terms": "ap: hyam b: hybm ps: aps"}
    surface = np.array([[1e5, 9e4], [8e4, 7e4]])
    pressure = (ap[:, None, None] + b[:, None, None] * surface)[np.array(levels) - 1]
    others = {
        "lev": ("lev", levels, terms | {"units": "level"}),
        "hyam": ("nhym", ap, {"units": "Pa"}),
        "hybm": ("nhym", b),
        "aps": ("lat lon", surface, {"units": "Pa"}),
    }
    others = {name: own for name, own in (others | changes).items() if own}
    members(folder, "lev lat lon", pressure / 100, **AXES, **others)


@pytest.mark.parametrize("levels", [[1, 2, 3], [2, 3]])
def test_hybrid_levels_as_cdo_writes_them(tmp_path, levels):
    table = ["v"], HEADER + ",pressure (hPa)", [(0, 0.3, 50.6, 500, 1, 500)]
    hybrid(tmp_path, levels)
    result, seen = analyse(tmp_path, *table, localization={"vertical_radius": 3e5})
    assert_allclose(seen.background, 500)
    assert warned(result, "300000 Pa, takes in every level")
    result, _ = analyse(tmp_path, *table, localization={"vertical_radius": 300})
    assert warned(result, "300 Pa, is less than half of the levels' spacing")
    assert not analyse(tmp_path, *table, localization={"vertical_radius": 3e4})[0].summary[
        "warnings"
    ]
    hybrid(tmp_path, levels, aps=None)
    with pytest.raises(InputError, match=r"no column 'lev'.* 'aps', a term of 'lev', is not in"):
        analyse(tmp_path, *table)


DEPTH = {"units": "m", "positive": "down"}


@pytest.mark.parametrize(
    ("level", "keys", "column", "places", "fates"),
    [
        ((500.0, {"units": "hPa"}), {}, "pressure (Pa)", [5e4, 85e3, ""], [0, 6, 0]),
        ((1000.0, {"units": "hPa"}), {}, "pressure", [1000, 850], [0, 6]),
        ((0.5, DEPTH), {}, "depth", [0.5, 0.2, 2000, ""], [0, 0, 6, 0]),
        ((0.05, DEPTH), {}, "depth (cm)", [5, 50], [0, 6]),
        ((-0.5, DEPTH | {"positive": "up"}), {}, "depth", [0.5, 2000], [0, 6]),
        ((0.5, DEPTH), {}, "pres (dbar)", [0.4, 2000], [0, 6]),
        ((100.0, DEPTH), {}, "depth", [100, 5], [0, 6]),
        ((2.0, DEPTH | {"positive": "up"}), {}, "altitude", [2, 350], [0, 0]),
        (None, {"vertical": 0}, "depth", [0, 4, 2000], [0, 0, 6]),
        (None, {"vertical": 50, "positive": "down"}, "depth", [50, 2000], [0, 6]),
    ],
)
def test_a_field_of_one_level_is_observed_there(tmp_path, level, keys, column, places, fates):
    scalar = {"z0": ("", *level)} if level else {}
    members(tmp_path, "lat lon", np.zeros((2, 2)), {"coordinates": "z0"}, **AXES, **scalar)
    rows = [(0, 0, 50, number / 10, 1, place) for number, place in enumerate(places)]
    result, seen = analyse(tmp_path, ["v"], f"{HEADER},{column}", rows, fields={"v": keys})
    assert seen.fate.values.tolist() == fates
    assert warned(result, "'v' has one level")


def test_a_level_can_be_overruled_and_air_pressure_is_no_depth(tmp_path):
    level = {"depth": ("", 0.5, DEPTH)}
    members(tmp_path, "lat lon", np.zeros((2, 2)), {"coordinates": "depth"}, **AXES, **level)
    for column, keys in (("pressure (hPa)", {}), ("depth", {"coordinates": {"depth": 0.5}})):
        files = {
            "files": [tmp_path / "table.csv"],
            "variables": {"value": {"variable": "v"} | keys},
        }
        rows = [(0, 0, 50, 0, 1, 1000)]
        result, seen = analyse(tmp_path, ["v"], f"{HEADER},{column}", rows, observations=files)
        assert (seen.fate.item(), result.summary["warnings"]) == (0, [])


def described(x="km", parallel=60.0, level=500.0, units="K"):
    cone = {"longitude_of_central_meridian": 0.0, "latitude_of_projection_origin": 50.0}
    cone |= {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": [30, parallel]}
    keys = {"grid_mapping": "crs", "coordinates": "plev", "Units": units}
    return {
        "x": ("x", [-9.0, 9], {"units": x}),
        "y": ("y", [-9.0, 9], {"units": "km"}),
        "crs": ("", 0, cone),
        "plev": ("", level, {"units": "hPa"}),
        "v": ("y x", np.ones((2, 2)), keys),
    }


@pytest.mark.parametrize(
    ("changes", "name"),
    [({}, ""), ({"parallel": 45.0}, "grid_mapping"), ({"x": "m"}, "x"), ({"level": 850.0}, "plev")],
)
def test_members_on_other_grids_are_named(tmp_path, changes, name):
    write(tmp_path / "m0.nc", **described())
    write(tmp_path / "m1.nc", **described(**changes))
    result, _ = analyse(tmp_path, ["v"], HEADER, [(0, 0, 50, 1, 1)])
    assert warned(result, f"m1.nc has another '{name}") == bool(name)


def test_members_state_units_and_zones_in_any_spelling(tmp_path):
    time = {"units": "hours since 2024-01-01", "time_zone": "UTC-8"}
    clock = {"time": ("time", [0.0, 4], time)}
    field = np.array([273.15, 277.15])[:, None, None] + np.zeros((2, 2))
    members(tmp_path, "time lat lon", field, {"Unit": "K"}, **AXES, **clock)
    table = ["v"], "time,lon,lat,value (degC),error"
    seen = analyse(tmp_path, *table, [("2024-01-01T09:00Z", 0, 50, 2, 1)])[1]
    assert_allclose([seen.background, seen.value], [[274.15], [275.15]])
    time["time_zone"] = "local"
    members(tmp_path, "time lat lon", field, {"Unit": "K"}, **AXES, **clock)
    result, _ = analyse(tmp_path, *table, [("2024-01-01T01:00Z", 0, 50, 2, 1)])
    assert warned(result, "time_zone 'local' is unknown")


class Pond:
    """Its axes only count, and its level is the parameter k after any step."""

    axes = (Axis("j", np.arange(4)), Axis("i", np.arange(9)))
    size, variables = 36, (Variable("h", axes),)
    parameters = (Parameter("k", 1.0, 0.5, axes),)

    def initial_state(self):
        return np.ones(self.size)

    def advance(self, states, step, count, parameters):
        assert (parameters["k"] > 0).all()
        return parameters["k"].reshape(len(states), -1).copy()


@pytest.mark.parametrize("section", ["h", long("*")])
def test_fields_describe_a_python_model_and_its_parameters(tmp_path, section):
    j, i = np.mgrid[:4, :9]
    east, north, sea = 179 + 0.5 * i + 0.1 * j, 0.5 * j - 0.5, (i != 3) | (j != 1)
    arrays = {"longitude": east, "latitude": north, "mask": sea.astype("i1")}
    path = write(tmp_path / "grid.nc", **{key: ("y x", own) for key, own in arrays.items()})
    fields = {section: {key: f"{path}:{key}" for key in arrays}}
    fields["k"] = {"transform": "log", "correlation": 100}
    rows = [(1, "h", east[1, 2] - 360, 0, 1.5, 0.2)]
    table = write_table(tmp_path / "o.csv", "step,variable,lon,lat,value,error", rows)
    keys = {
        "model": {"name": f"{__file__}:Pond"},
        "window": {"steps": 1, "count": 1},
        "ensemble": {"size": 400, "spread": 0.1},
        "parameters": {"estimate": ["k"]},
        "observations": {"files": [table]},
        "fields": fields,
    }
    distance = 111.19 * np.hypot(east - east[1, 2], north)

    def change(**more):
        result = hpc_e4dvar.run(keys | more, tmp_path / "out", overwrite=True)
        stored = load(result.directory)
        assert (np.isnan(stored.h_analysis[-1]) == ~sea).all()
        return np.log(stored.k_analysis.values[-1])

    found = change()
    expected = np.where(sea, np.exp(-(distance**2) / 2e4), np.nan)
    assert_allclose(found / found[1, 2], expected, atol=0.15)
    found = change(localization={"radius": 130}, ensemble={"size": 20, "spread": 0.1})
    assert (np.abs(found[sea & (distance < 100)]) > 1e-5).all()
    assert_allclose(found[distance > 130], 0, atol=1e-12)
