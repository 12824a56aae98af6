"""Result files follow CF, and say where their values lie."""

import h5py
import numpy as np
import pytest
from cf import assert_conforms, cf_errors
from launching import TESTS, load
from numpy.testing import assert_allclose, assert_array_equal
from setups import long, toy
from toys import placed

from hpc_e4dvar import run
from hpc_e4dvar.experiment.load import case_names
from hpc_e4dvar.storage.units import unit_attributes

pytestmark = pytest.mark.slow
SMALLER = {
    "lorenz96-large": {"model.size": 400},
}


def twin(grid, folder):
    model = {"name": f"{TESTS / 'toys/placed.py'}:Still", "grid": grid}
    return run(
        toy(model=model, window={"steps": 1, "count": 1}, twin={"stride": 7}), folder
    ).directory


@pytest.mark.parametrize("case", [long(case) for case in case_names()])
def test_built_in_cases_conform(case, tmp_path, request):
    keys = {"window.count": 1, "window.spin_up": 0} | SMALLER.get(case, {})
    if case == "soil-station":
        keys["model.station"] = next(request.getfixturevalue("data").glob("stations/*Mercury*"))
    assert_conforms(run(case, tmp_path, overrides=keys).directory)


def test_with_no_clock_or_units_time_is_still_the_step_and_the_checker_can_fail(tmp_path):
    assert_conforms(run(toy(), tmp_path).directory)
    assert_array_equal(load(tmp_path).time, np.arange(13))
    with h5py.File(tmp_path / "result.nc", "r+") as file:
        file["state_analysis"].attrs["units"] = np.bytes_("psu")
    assert "psu" in str(cf_errors(tmp_path / "result.nc"))


def test_variables_on_one_grid_share_positions_and_land_is_filled(tmp_path):
    result, (temp, _, u, *_) = load(twin("curved", tmp_path)), placed.curved()
    assert {n for n in result.coords if n.startswith("lon")} == {"longitude", "longitude_2"}
    assert result.salt_spread.encoding["coordinates"] == "step longitude latitude vertical"
    assert_array_equal(result.longitude, temp.longitude)
    assert_array_equal(result.u_analysis.latitude_2, u.latitude)
    assert result.vertical.dims == ("s", "i")
    assert (result.vertical.units, result.vertical.positive) == ("m", "down")
    assert_array_equal(result.temp_analysis[-1, 0].notnull(), temp.mask)
    assert np.isnan(result.temp_analysis.encoding["_FillValue"])
    seen = load(tmp_path, "observations.nc")
    names = seen.variable_name.values[seen["variable"].values]
    for name, variable, first in (("temp", temp, 0), ("u", u, 320)):
        own = seen.isel(observation=names == name)
        assert own.sizes["observation"] > 5
        places = np.broadcast_to(variable.longitude, variable.shape).ravel()
        assert_array_equal(own.longitude, places[own["index"] - first])


@pytest.mark.parametrize("grid", ["mesh", long("curved"), long("cube"), long("polar")])
def test_other_grids_conform_and_a_mesh_keeps_its_cells(grid, tmp_path):
    assert_conforms(twin(grid, tmp_path))
    result, (variable, *_) = load(tmp_path), getattr(placed, grid)()
    stored = result[f"{variable.name}_analysis"]
    assert_array_equal(stored.latitude, variable.latitude)
    if grid == "mesh":
        assert result[stored.mesh].node_coordinates == "longitude latitude"
        assert_array_equal(result[result[stored.mesh].face_node_connectivity], variable.cells)


@pytest.mark.parametrize(
    ("given", "stored"),
    [("C", "degC"), ("mb", "hPa"), ("psu", "1e-3"), ("mm/day", "mm/day"), ("fish per boat", "")],
)
def test_units_are_stored_as_udunits_reads_them(given, stored):
    assert unit_attributes(given) == {"units": stored, "original_units": given * (given != stored)}


def test_times_are_on_the_models_calendar(tmp_path):
    model = {"name": f"{TESTS / 'toys/placed.py'}:NoLeap", "grid": "polar"}
    run(toy(model=model, window={"steps": 2, "count": 1}), tmp_path)
    for name in ("result.nc", "observations.nc"):
        assert str(load(tmp_path, name).time.values[-1]) == "2024-03-02 00:00:00"


def test_observations_keep_their_own_places_even_outside_the_grid(tmp_path):
    keys = toy(window={"steps": 1, "count": 1})
    keys["model"] = {"name": f"{TESTS / 'toys/placed.py'}:Observed"}
    del keys["twin"]
    seen = load(run(keys, tmp_path).directory, "observations.nc").sortby("line")
    assert_allclose(seen.longitude, placed.Observed.places["lon"])
    assert_allclose(seen.latitude, placed.Observed.places["lat"])
    assert_array_equal(seen.vertical[:2], [21, np.nan])
    assert_array_equal(seen["variable"], [0, 2, -1])
