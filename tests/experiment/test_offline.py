"""`analyze`: one analysis of a netCDF file per member."""

import json
import runpy

import netCDF4
import numpy as np
import pytest
from launching import EXAMPLES, command, load
from member_files import COORDINATES, save
from numpy.testing import assert_allclose, assert_array_equal
from offline import HEADER, MEMBERS, ROWS, analysed, case, simulated, values

import hpc_e4dvar
from hpc_e4dvar.cli.main import main
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment.files.analyze import analyze_files
from hpc_e4dvar.formats.table import Fate


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pod", "svd", "drp", "4denvar", "etkf", "enkf"])
@pytest.mark.filterwarnings("ignore:The dropped modes", "ignore:drp's prior")
def test_it_is_the_analysis_of_the_interpolated_members(tmp_path, method):
    inflation = 1.0 if method == "svd" else 1.2
    changes = {"method.name": method, "ensemble.inflation": inflation}
    members, observations, summary = analysed(case(tmp_path), changes)
    arrays = MEMBERS.reshape(5, 2, 12), simulated(MEMBERS), [11, 9], [0.5, 0.25]
    expected = hpc_e4dvar.analyze(*arrays, method=method, inflation=inflation).members
    assert_allclose(members, expected.reshape(MEMBERS.shape), rtol=1e-10)
    assert_allclose(observations.background, simulated(MEMBERS).mean(axis=0))
    assert_allclose(observations.analysis, simulated(members).mean(axis=0))
    assert_array_equal(observations.time, np.array([row[0] for row in ROWS], "datetime64[ns]"))
    assert observations.step.values.tolist() == [0, 1]
    assert summary["observations"] == {"assimilated": 2}


def test_the_layout_of_the_files_does_not_matter(tmp_path):
    local = {"localization.radius": 8000}
    expected = analysed(case(tmp_path), local)[0]
    assert (expected == MEMBERS).any()
    assert (expected != MEMBERS).any()
    axes = {
        "longitude": ([-180, -90, 0, 90], {}),
        "t": ([0.5, 0.75], {"units": "days since 2001-02-28", "calendar": "360_day"}),
        "y": ([10, 0, -10], {"units": "degree_N"}),
    }

    def turned(members):
        return np.roll(members[:, :, ::-1], 2, axis=3).transpose(0, 3, 1, 2)

    config = case(tmp_path, turned(MEMBERS), axes=axes, form="NETCDF3_64BIT_OFFSET")
    assert_allclose(analysed(config, local)[0], turned(expected), rtol=1e-10)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_packed_copies_keep_all_else_and_do_not_wrap(tmp_path, form):
    stored = np.rint((MEMBERS - 10) * 8000).astype("i2")
    stored[:, :, 0, 0] = -32768
    packing = {"kind": "i2", "scale_factor": 1 / 8000, "add_offset": 10.0, "_FillValue": -32768}
    rows = [("2001-02-28 18:00", 0, 90, -50.0, 0.01)]
    config = case(tmp_path, stored, rows, form=form, **packing)
    (tmp_path / "m0.nc").chmod(0o444)
    before = [path.read_bytes() for path in sorted(tmp_path.glob("m*.nc"))]
    members, _, summary = analysed(config)
    assert before == [path.read_bytes() for path in sorted(tmp_path.glob("m*.nc"))]
    assert_array_equal(np.isnan(members), stored == -32768)
    assert_allclose(members[:, 1, 1, 1], 10 - 32767 / 8000)
    assert summary["clipped"] >= 5
    assert "stored at the limit" in summary["warnings"][-1]
    old, new = netCDF4.Dataset(tmp_path / "m0.nc"), netCDF4.Dataset(tmp_path / "out/analysis/m0.nc")
    with old, new:
        assert (new.data_model, vars(new), list(new.variables)) == (
            form,
            vars(old),
            [*old.variables],
        )
        for name, own in old.variables.items():
            assert (new[name].dtype, vars(new[name])) == (own.dtype, vars(own))
            assert name == "v" or np.array_equal(new[name][:], own[:])


def test_observations_beside_land_see_only_the_sea(tmp_path):
    coast = MEMBERS.copy()
    coast[:, :, 2] = -999
    coast[3, 0, 0, 2] = np.nan
    rows = [("2001-02-28 18:00", 8, 45, 11, 0.5), ("2001-02-28 18:00", 10, 45, 11, 0.5)]
    members, observations, summary = analysed(case(tmp_path, coast, rows, _FillValue=-999))
    assert observations.fate.values.tolist() == [Fate.ASSIMILATED, Fate.OUTSIDE_DOMAIN]
    assert_allclose(observations.background[0], MEMBERS[:, 1, 1, :2].mean())
    assert np.isnan(members[:, :, 2]).all()
    assert_array_equal(members[:, 0, 0, 2], coast[:, 0, 0, 2])
    assert "1 values are missing in only some members" in summary["warnings"][0]


def test_a_variable_can_mark_the_land(tmp_path):
    coast = MEMBERS.copy()
    coast[:, :, 2, :2] = np.nan
    expected = analysed(case(tmp_path, coast))[0]
    config = case(tmp_path)
    with netCDF4.Dataset(tmp_path / "m0.nc", "r+") as file:
        file.createVariable("sea", "i1", ["lon", "lat"])[:] = np.isfinite(coast[0, 0].T)
    members = analysed(config, {"ensemble.mask": "sea"})[0]
    assert_array_equal(members, np.where(np.isnan(coast), MEMBERS, expected))


def test_no_observation_vanishes(tmp_path):
    time = "2001-02-28 12:00"
    fates = {
        (time, 0, 0, 10, 1, "v", 0): Fate.ASSIMILATED,
        (time, 0, 360, 10, 1, "v", 0): Fate.DUPLICATE,
        ("2001-02-28 12:01", 0, 0, 10, 1, "v", 0): Fate.ASSIMILATED,
        (time, 0, 90, 10, 1, "v", 1): Fate.WITHHELD,
        (time, 0, 0, "", 1, "v", 0): Fate.MISSING_VALUE,
        ("", 0, 0, 10, 1, "v", 0): Fate.MISSING_VALUE,
        (time, 0, 0, 10, 0, "v", 0): Fate.INVALID_ERROR,
        ("2001-02-28 11:59", 0, 0, 10, 1, "v", 0): Fate.OUTSIDE_TIME,
        ("2001-02-28 18:01", 0, 0, 10, 1, "v", 0): Fate.OUTSIDE_TIME,
        (time, 16, 0, 10, 1, "v", 0): Fate.OUTSIDE_DOMAIN,
        (time, 0, 0, 10, 1, "w", 0): Fate.UNKNOWN_VARIABLE,
        (time, 0, 180, 99, 1, "v", 0): Fate.BACKGROUND_CHECK,
    }
    config = case(tmp_path, rows=fates, header=f"{HEADER},variable,withheld")
    _, observations, summary = analysed(config, {"observations.background_check": 5})
    assert observations.fate.values.tolist() == list(fates.values())
    assert sum(summary["observations"].values()) == len(fates)


def test_correlated_errors_and_an_operator_give_the_kalman_mean(tmp_path):
    rows = [(0, 3, 110.0, 5.0, 1), (1, 7, 95.0, 8.0, 1)]
    config = case(tmp_path, rows=rows, header="step,index,value,error,group")
    (tmp_path / "h.py").write_text("def h(states, step, index):\n    return states[:, index] ** 2")
    changes = {"observations.correlation": 0.6, "observations.operator": f"{tmp_path}/h.py:h"}
    flat = MEMBERS.reshape(5, 24)
    predicted = flat[:, [3, 19]] ** 2
    covariance = np.cov(flat.T, predicted.T)
    total = covariance[24:, 24:] + [[25, 0.6 * 40], [0.6 * 40, 64]]
    shift = covariance[:24, 24:] @ np.linalg.solve(total, [110, 95] - predicted.mean(axis=0))
    assert_allclose(analysed(config, changes)[0].mean(axis=0).ravel(), flat.mean(axis=0) + shift)


def test_the_metric_and_snapshots_choose_the_modes(tmp_path):
    changes = {"method.name": "pod", "method.metric": "spread", "method.snapshots": "observed"}
    summary = analysed(case(tmp_path, rows=ROWS[1:]), changes)[2]
    scaled = (MEMBERS - MEMBERS.mean(axis=0)) / np.sqrt(MEMBERS.var(axis=0, ddof=1).mean())
    expected = np.linalg.svd(scaled[:, 1].reshape(5, -1), compute_uv=False) ** 2
    assert_allclose(summary["eigenvalues"], expected, atol=1e-10)


def test_members_of_one_name_keep_their_folders_and_the_stored_keys_repeat_the_analysis(tmp_path):
    config = case(tmp_path)
    for path in list(tmp_path.glob("m*.nc")):
        (tmp_path / path.stem).mkdir()
        path.rename(tmp_path / path.stem / "restart.nc")
    files = f"ensemble.files={tmp_path}/m*/restart.nc"
    assert main(["analyze", str(config), "--set", files, "-o", str(tmp_path / "a")]) == 0
    assert main(["analyze", str(tmp_path / "a/config.toml"), "-o", str(tmp_path / "b")]) == 0
    first, second = (values(tmp_path.glob(f"{name}/analysis/m?/restart.nc")) for name in "ab")
    assert first.shape == MEMBERS.shape
    assert_array_equal(first, second)


def test_results_and_inputs_are_not_replaced(tmp_path):
    config, out = case(tmp_path), tmp_path / "out"
    analyze_files(config, out)
    with pytest.raises(InputError, match="--overwrite"):
        analyze_files(config, out)
    with pytest.raises(InputError, match="is an input"):
        analyze_files(
            config, out, overrides={"ensemble.files": f"{out}/analysis/*"}, overwrite=True
        )
    with pytest.raises(InputError, match="no variable 'w'"):
        analyze_files(config, out, overrides={"ensemble.variables": "w"}, overwrite=True)
    assert len(list(out.glob("analysis/*.nc"))) == 5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ensemble.variable": ["v"]}, "Did you mean 'variables'"),
        ({"ensemble.variables": ["lat"]}, "is a coordinate"),
        ({"method.name": "4dvar"}, "needs a model"),
        ({"method.iterations": 2}, "no model to run again"),
        ({"method.name": "pod", "method.modes": 6}, "6 modes cannot come from 5"),
        ({"method.name": "enkf", "localization.radius": 5}, "cannot be localised"),
        ({"localization.vertical_radius": 5}, "m0.nc.*no vertical axis"),
        ({"observations.time_zone": "+12:00"}, "2 outside time.*from 2001-02-28 12:00:00"),
        ({"model.name": "soil"}, "belongs to `run`"),
    ],
)
def test_bad_keys_are_named(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        analysed(case(tmp_path), changes)
    assert not (tmp_path / "out").exists()


def test_a_member_that_differs_is_named(tmp_path):
    config = case(tmp_path)
    save(tmp_path / "m3.nc", MEMBERS[3] * np.nan)
    with pytest.raises(InputError, match=r"m3\.nc: 'v' is missing everywhere at level 0"):
        analysed(config)
    save(tmp_path / "m3.nc", axes=COORDINATES | {"time": ([0, 7], COORDINATES["time"][1])})
    with pytest.raises(InputError, match=r"m3\.nc has 2 levels .* 19:00:00, but m0\.nc"):
        analysed(config)


@pytest.mark.launched
def test_any_rank_count_gives_the_same_bits(tmp_path):
    random = np.random.default_rng(2)
    axes = COORDINATES | {"lat": (range(-60, 61, 5), {}), "lon": (range(0, 360, 10), {})}
    members = random.normal(size=(3, 2, 25, 36))
    members[:, :, 5:9, 7:20] = np.nan
    rows = random.uniform([0, -60, -180, -1, 0.5], [1, 60, 180, 1, 1], (700, 5))
    rows[:, 0] = rows[:, 0].round()
    config = case(tmp_path, members, rows, "step,lat,lon,value,error", axes=axes)
    changes = {"localization.radius": 3000, "method.name": "pod", "method.metric": "spread"}
    alone, observations, summary = analysed(config, changes)
    done = command("analyze", tmp_path / "out", "-o", tmp_path / "four", ranks=4, limit=120)
    assert done.returncode == 0, done.stderr
    assert_array_equal(values(tmp_path.glob("four/analysis/*")), alone)
    assert load(tmp_path / "four", "observations.nc").sortby("line").equals(observations)
    assert json.loads((tmp_path / "four/summary.json").read_text())["fit"] == summary["fit"]


def test_era5_comes_closer_to_the_member_left_out(tmp_path, data):
    *nine, tenth = sorted(data.glob("ensemble/era5_z500_member*.nc"))
    table, example = tmp_path / "table.csv", EXAMPLES / "offline"
    runpy.run_path(example / "sample.py")["sample"](tenth, table)
    changes = {"ensemble.files": nine, "observations.files": [table]}
    analyze_files(example / "config.toml", tmp_path / "out", overrides=changes)
    observations = load(tmp_path / "out", "observations.nc")
    unobserved = np.ones((61, 120), bool)
    unobserved.flat[observations["index"][observations.fate == Fate.ASSIMILATED].values] = False
    before, after = (
        np.sqrt(
            np.square(values(files, "z").mean(axis=0) - values([tenth], "z")[0])[
                :, unobserved
            ].mean()
        )
        for files in (nine, tmp_path.glob("out/analysis/*.nc"))
    )
    print(f"RMSE at unobserved points: {before:.2f} before, {after:.2f} after")
    assert after < before
