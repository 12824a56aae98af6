"""`[fields]`, members as records and model calendars, in whole analyses and runs."""

import sys

import numpy as np
import pytest
import tomli_w
from grid_files import analyse, read, write
from launching import load
from numpy.testing import assert_allclose, assert_array_equal
from setups import toy, write_table

import hpc_e4dvar
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment.files.analyze import analyze_files

SIGNS = np.array([1.0, 1, -1, -1])
HEADER = "step,variable,x,value,error"
X = ("x", [0.0, 1, 2], {"units": "km"})


def members(folder, **fields):
    """Four members, whose fields are functions of a sign."""
    for number, sign in enumerate(SIGNS):
        own = {name: (dims, values(sign)) for name, (dims, values) in fields.items()}
        write(folder / f"m{number}.nc", x=X, lev=("lev", [1000.0, 200], {"units": "hPa"}), **own)


def analysed(result, name="v"):
    return np.array([read(path, name) for path in sorted(result.directory.glob("analysis/*"))])


def test_bounds_and_missing_codes_offline(tmp_path):
    members(tmp_path, v=("x", lambda s: [0.5 + 0.2 * s, 0.1 + 0.1 * s, -99]))
    fields = {"v": {"lower": 0, "missing": -99}}
    result, _ = analyse(tmp_path, ["v"], HEADER, [(0, "v", 0, 0.1, 0.01)], fields=fields)
    assert_array_equal(analysed(result)[:, 1:], [[0, -99]] * 4)
    assert result.summary["clipped"] >= 4


@pytest.mark.slow
def test_a_surface_field_has_a_level(tmp_path):
    members(tmp_path, t=("lev x", lambda s: np.full((2, 3), s)), skin=("x", lambda s: [s] * 3))
    result, _ = analyse(
        tmp_path, ["t", "skin"], HEADER + ",lev", [(0, "t", 0, 1, 1, 200)],
        fields={"*": {"vertical": 1000}}, localization={"radius": 100, "vertical_radius": 300},
    )  # fmt: skip
    assert_allclose(analysed(result, "skin").mean(axis=0), 0, atol=1e-12)
    assert_allclose(analysed(result, "t").mean(axis=0)[:, 0], [0, 4 / 7], atol=1e-12)


def test_a_mask_in_another_file_order_and_name(tmp_path):
    members(tmp_path, V=("x", lambda s: [0, 14.9 + s, 15 + s]))
    write(tmp_path / "land.nc", i=("i", [2.0, 1, 0]), sea=("z i", [[1, 1, 0], [1, 0, 0]]))
    write_table(tmp_path / "table.csv", HEADER, [(0, "V", 0.5, 15, 1)])
    keys = {
        "ensemble": {"files": "m*.nc", "variables": "V"},
        "observations": {"files": "table.csv"},
        "fields": {"V": {"MASK": "land.nc:sea"}},
    }
    (tmp_path / "case.toml").write_text(tomli_w.dumps(keys))
    first = analyze_files(tmp_path / "case.toml", tmp_path / "a")
    assert_allclose(load(first.directory, "observations.nc").background, 14.9)
    assert_array_equal(analysed(first, "V")[:, 0], 0)
    assert_array_equal(
        analysed(analyze_files(first.directory, tmp_path / "b"), "V"), analysed(first, "V")
    )


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"w*": {"lower": 0}}, r"fields\.w\*: no variable"),
        ({"v": {"mask": "nothing"}}, "fields.v.mask: .* has no variable 'nothing'"),
        ({"v": {"mask": "gone.nc:m"}}, "there is no file"),
        ({"*": {"mask": "lev"}}, r"does not fit .* \[fields.v\]"),
        ({"*": {"vertical": "lev"}}, "suits no variable"),
        ({"v": {"longitude": "x"}}, "both longitude and latitude"),
        ({"v": {"lower": 2, "upper": 1}}, "above its upper"),
        ({"v": {"correlation": 2}}, "nothing is perturbed"),
    ],
)
def test_what_cannot_hold_is_refused(tmp_path, fields, message):
    members(tmp_path, v=("x", lambda s: [s] * 3))
    with pytest.raises(InputError, match=message):
        analyse(tmp_path, ["v"], HEADER, [(0, "v", 0, 1, 1)], fields=fields)


def test_records_are_members(tmp_path):
    values = np.random.default_rng(0).normal(size=(4, 3))
    time = ("time", np.arange(4.0), {"units": "days since 2000-01-01"})
    (apart := tmp_path / "apart").mkdir()
    for number, member in enumerate(values):
        write(apart / f"m{number}.nc", x=X, v=("x", member))
    write(tmp_path / "m.nc", x=X, time=time, v=("time x", values))
    expected, _ = analyse(apart, ["v"], HEADER, [(0, "v", 0.5, 1, 1)])
    rows = [("2020-05-01", 0.5, 1, 1)]
    result, _ = analyse(tmp_path, ["v"], "time,x,value,error", rows, {"records": True})
    assert_array_equal(analysed(result)[0], analysed(expected))


def external(folder, rows, header=HEADER, **model):
    command = ["cp", "input.nc", "output.nc"]
    keys = {"name": "external", "template": str(folder / "t"), "command": command}
    return {
        "model": keys | {"variables": ["v"]} | model,
        "window": {"steps": 1, "count": 1},
        "ensemble": {"size": 4, "spread": 0.1},
        "observations": {"files": [str(write_table(folder / "o.csv", header, rows))]},
    }


def test_an_external_model_starts_from_records_and_keeps_off_land(tmp_path):
    (tmp_path / "t").mkdir()
    write(tmp_path / "t/input.nc", x=X, v=("x", [0.0, 1, 1]), sea=("x", [0, 1, 1]))
    long = write(tmp_path / "long.nc", x=X, v=("time x", np.outer(14.9 + SIGNS, [0, 1, 1])))
    keys = external(tmp_path, [(1, "v", 0.5, 15, 1)], members=str(long), records=True)
    result = hpc_e4dvar.run(keys | {"fields": {"v": {"mask": "sea"}}}, tmp_path / "out")
    assert_allclose(load(result.directory, "observations.nc").background, 14.9)


@pytest.mark.slow
def test_a_noleap_model_has_no_29_february(tmp_path):
    (tmp_path / "t").mkdir()
    time = ("time", [0.0], {"units": "days since 2024-02-28", "calendar": "noleap"})
    write(tmp_path / "t/input.nc", time=time, x=X, v=("time x", np.ones((1, 3))))
    rows = [("2024-02-29", 0, 1, 1), ("2024-03-01", 1, 1, 1)]
    keys = external(tmp_path, rows, "time,x,value,error", step_seconds=86400)
    script = "import netCDF4 as n; f = n.Dataset('input.nc', 'r+'); f['time'][0] += 1; f.close()"
    keys["model"] |= {"command": [sys.executable, "-c", script], "output": "input.nc"}
    keys["ensemble"]["size"] = 2
    result = hpc_e4dvar.run(keys, tmp_path / "out")
    counts = result.summary["observations"]
    assert (counts["assimilated"], counts["outside_time"]) == (1, 1)
    assert read(result.directory / "observations.nc", "step").max() == 1
    assert load(result.directory).time.values[-1].isoformat() == "2024-03-01T00:00:00"


def test_a_python_model_is_masked_from_a_table_that_counts_for_resuming(tmp_path):
    size = load(hpc_e4dvar.run(toy(), tmp_path / "plain").directory).state_analysis.shape[-1]
    table = write_table(tmp_path / "points.csv", "id,wet", [(n, min(n, 1)) for n in range(size)])
    keys = toy(fields={"state": {"mask": f"{table}:wet"}})
    out = hpc_e4dvar.run(keys, tmp_path / "out").directory
    state = load(out).state_analysis.values
    assert np.isnan(state[:, 0]).all()
    assert np.isfinite(state[:, 1:]).all()
    keys["fields"]["state"]["mask"] = f"{table.rename(tmp_path / 'moved.csv')}:wet"
    hpc_e4dvar.run(keys, out, resume=True, overrides={"window.count": 5})
    write_table(tmp_path / "moved.csv", "id,wet", [(n, 1) for n in range(size)])
    with pytest.raises(InputError, match=r"fields\.state\.mask: .* has changed"):
        hpc_e4dvar.run(out, out, resume=True, overrides={"window.count": 6})


def test_a_run_warns_of_positions_that_it_cannot_find(tmp_path):
    (tmp_path / "t").mkdir()
    write(tmp_path / "t/input.nc", x=X, v=("x", [0.0, 1, 1], {"mesh": "elsewhere"}))
    result = hpc_e4dvar.run(external(tmp_path, [(1, "v", 1, 1, 1)]), tmp_path / "out")
    assert any("its mesh 'elsewhere' is in another file" in w for w in result.summary["warnings"])
