"""Checkpoints and resuming, in one process."""

import json
import shutil
from dataclasses import asdict

import netCDF4
import numpy as np
import pytest
import xarray as xr
from launching import TESTS, assert_same_bits, load
from restarting import ring, write_config
from setups import write_table

from hpc_e4dvar import InputError, StoppedEarly, run
from hpc_e4dvar.cli.main import main
from hpc_e4dvar.experiment import restart
from hpc_e4dvar.storage.checkpoint import Checkpoints, Manifest
from hpc_e4dvar.storage.journal import Journal
from hpc_e4dvar.storage.netcdf import find_extents

EVERY_2 = {"output.checkpoint_every": 2}
HEADER = "step,index,value,error"


def saved(folder):
    return Checkpoints(folder / "checkpoint").windows()


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return run(ring(), tmp_path_factory.mktemp("unbroken"), overrides=EVERY_2).directory


@pytest.fixture
def out(unbroken, tmp_path):
    """A finished run, moved."""
    return shutil.copytree(unbroken, tmp_path / "out")


@pytest.mark.slow
@pytest.mark.parametrize(
    "sections",
    [
        {"ensemble": {"inflation": "adaptive", "rotate": True}, "localization": {"radius": 3}},
        {"method": {"name": "drp"}, "window": {"shift": 1, "reuse_observations": True}},
        {"method": {"name": "enkf"}, "output": {"every": 3}},
        {"method": {"name": "4dvar"}, "model": {"name": "lorenz96", "size": 8}},
    ],
)
def test_a_stopped_and_then_extended_run_has_the_bits_of_an_unbroken_one(tmp_path, sections):
    keys, out = ring(**sections), tmp_path / "out"
    whole = run(keys, tmp_path / "whole")
    with pytest.raises(StoppedEarly, match="1 of 3 windows"):
        run(keys, out, overrides={"window.count": 3}, resume=True, time_limit=1e-6)
    assert run(keys, out, overrides={"window.count": 3}, resume=True).summary["resumed_at"] == 1
    summary = run(keys, out, resume=True).summary
    assert (summary["resumed_at"], summary["rmse"]) == (3, whole.summary["rmse"])
    assert_same_bits(whole.directory, out)


def test_resuming_a_finished_run_changes_nothing(out):
    before = contents(out)
    assert run(ring(), out, overrides=EVERY_2, resume=True).summary["complete"]
    assert main(["run", str(out), "-o", str(out), "--resume"]) == 0
    assert contents(out) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("every", "interval", "windows"),
    [(None, 1e9, [6, 0]), (None, -1.0, [6, 5]), (4, -1.0, [6, 4]), (0, -1.0, [0])],
)
def test_when_checkpoints_are_written(tmp_path, monkeypatch, every, interval, windows):
    monkeypatch.setattr(restart, "INTERVAL", interval)
    monkeypatch.setattr(restart, "SHARE", 1e9)
    run(ring(), tmp_path, overrides={"output.checkpoint_every": every})
    assert saved(tmp_path) == windows


def cut(path):
    path.write_bytes(path.read_bytes()[:-9])


def flip(path):
    data = bytearray(path.read_bytes())
    data[-5] ^= 1
    path.write_bytes(data)


def flip_last(name):
    def harm(path):
        offset, dtype, shape = find_extents(path, [name])[name]
        data = bytearray(path.read_bytes())
        data[offset + dtype.itemsize * np.prod(shape) - 5] ^= 1
        path.write_bytes(data)

    return harm


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "harm"),
    [
        ("window-000006/runs-0-8.bin", cut),
        ("window-000006/runs-0-8.bin", flip),
        ("window-000006/manifest.json", cut),
        ("window-000006/manifest.json", flip),
        ("window-000006/manifest.json", lambda path: path.unlink()),
        ("journal/window.eigenvalues.bin", cut),
        ("journal/result.nc", flip_last("state_analysis")),
        ("journal/observations.nc", flip_last("value")),
    ],
)
def test_a_damaged_checkpoint_falls_back_to_the_one_before(unbroken, out, capsys, name, harm):
    harm(out / "checkpoint" / name)
    assert main(["run", str(out), "-o", str(out), "--resume"]) == 0
    warning = capsys.readouterr().err.splitlines()[0]
    assert warning.startswith("warning:")
    assert name in warning
    assert "window 4" in warning
    assert saved(out) == [6, 4]
    assert_same_bits(unbroken, out)


def edit(path, how):
    if how in ("rewritten", "replaced"):
        data = xr.load_dataset(path)
        if how == "replaced":
            path.unlink()
        data.to_netcdf(path)
        return
    with netCDF4.Dataset(path, "r+") as file:
        if how == "attribute":
            file.comment = "mine"
        elif how == "flipped":
            file["state_analysis"][:] = file["state_analysis"][:][:, ::-1]
        else:
            file[how][0] = 7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "how"),
    [("result.nc", how) for how in ("state_analysis", "step", "attribute", "rewritten", "replaced")]
    + [("result.nc", "flipped"), ("observations.nc", "value")],
)
def test_edited_results_are_refused_and_both_ways_on_work(unbroken, tmp_path, name, how):
    def resume(count):
        return run(ring(window={"count": count}), out, resume=True)

    out, mine = tmp_path / "out", tmp_path / "mine.nc"
    resume(2)
    original = (out / name).read_bytes()
    edit(out / name, how)
    before = contents(out)
    for count in 2, 4:
        with pytest.raises(InputError, match=f"{name} has been edited.*Copy the original.*move it"):
            resume(count)
    assert contents(out) == before
    (out / name).write_bytes(original)
    assert resume(4).summary["resumed_at"] == 2
    edit(out / name, how)
    edited = (out / name).rename(mine).read_bytes()
    if how in ("attribute", "replaced", "step"):  # the records are as they were
        assert resume(6).summary["resumed_at"] == 4
    else:
        run(ring(), out, overwrite=True)
    assert mine.read_bytes() == edited
    assert_same_bits(unbroken, out)


def test_with_no_whole_checkpoint_the_results_are_kept(out):
    for path in out.glob("checkpoint/window-*/runs-*"):
        flip(path)
    before = contents(out)
    with pytest.raises(InputError, match=r"no checkpoint .* is whole"):
        run(ring(), out, resume=True)
    assert contents(out) == before
    shutil.rmtree(out / "checkpoint")
    with pytest.raises(InputError, match="no checkpoint to resume from"):
        run(ring(window={"count": 8}), out, resume=True)


def test_a_run_killed_as_it_began_starts_again(unbroken, tmp_path):
    (tmp_path / "checkpoint" / "partial-000000").mkdir(parents=True)
    (tmp_path / "checkpoint" / "journal").mkdir()
    assert run(ring(), tmp_path, resume=True).summary["resumed_at"] == 0
    assert_same_bits(unbroken, tmp_path)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("seed", 1),
        ("model.rate", 1.6),
        ("ensemble.size", 7),
        ("window.shift", 1),
        ("window.count", 5),
        ("twin.model.rate", 1.6),
        ("localization.radius", 2),
        ("output.every", 2),
    ],
)
def test_a_changed_key_is_named(out, key, value):
    before = contents(out)
    with pytest.raises(InputError, match=f"^{key}: "):
        run(ring(), out, overrides={key: value}, resume=True)
    assert contents(out) == before


def test_resume_needs_a_folder_and_no_overwrite(out):
    with pytest.raises(InputError, match="with -o"):
        run(ring(), resume=True)
    with pytest.raises(InputError, match="Use one"):
        run(ring(), out, resume=True, overwrite=True)
    with pytest.raises(InputError, match="--resume"):
        run(ring(), out)


def rows(last):
    return [(step, index, 0.1 * index, 0.2) for index in (1, 4) for step in range(1, last + 1)]


@pytest.fixture
def case(tmp_path):
    """A user's folder with every kind of input, and a run of three windows in it."""
    folder = tmp_path / "case"
    folder.mkdir()
    source = (TESTS / "toys/ring.py").read_text()
    (folder / "ring.py").write_text(f"{source}\nimport ring_constants\n")
    (folder / "ring_constants.py").write_text("A = 1\n")
    (folder / "push.txt").write_text("0.01")
    write_table(folder / "o.csv", HEADER, rows(6))
    model = {"name": "ring.py:Ring", "forcing": "push.txt"}
    keys = ring(model=model, observations={"files": ["o.csv"]}, window={"count": 3})
    run(write_config(folder / "c.toml", keys), folder / "out")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "old", "new", "key"),
    [
        ("o.csv", "6,4,0.4", "6,4,0.5", "observations.files"),
        ("o.csv", "6,4,0.4", "6,3,0.4", "observations.files"),
        ("o.csv", "6,4,0.4", "7,4,0.4", "observations.files"),
        ("push.txt", "1", "2", "model.forcing"),
        ("ring.py", "0.8", "0.7", "model.name"),
        ("ring_constants.py", "1", "2", "model.name"),
    ],
)
def test_a_changed_input_is_named(case, name, old, new, key):
    (case / name).write_text((case / name).read_text().replace(old, new))
    with pytest.raises(InputError, match=f"^{key}: .*{name}"):
        run(case / "c.toml", case / "out", resume=True)


@pytest.mark.slow
def test_a_moved_run_takes_later_observations(case, tmp_path):
    moved = case.rename(tmp_path / "moved")
    write_table(moved / "o.csv", HEADER, rows(6) + [row for row in rows(9) if row[0] > 6])
    write_table(moved / "p.csv", HEADER, [(11, 2, 0.3, 0.2)])
    longer = {"window.count": 6, "observations.files": [moved / "o.csv", moved / "p.csv"]}
    with pytest.warns(RuntimeWarning, match="up to step 6"):
        run(moved / "c.toml", moved / "out", overrides=longer, resume=True)
    assert_same_bits(run(moved / "c.toml", moved / "b", overrides=longer).directory, moved / "out")


@pytest.mark.slow
@pytest.mark.parametrize("how", ["overwrite", "resume"])
@pytest.mark.parametrize("name", ["observations.nc", "modes/o.csv"])
def test_an_input_under_one_of_our_names_is_never_removed(case, how, name):
    path = case / "out" / name
    path.parent.mkdir(exist_ok=True)
    shutil.copy(case / "o.csv", path)
    changes = {"observations.files": [path], "window.count": 4}
    with pytest.raises(InputError, match="is an input"):
        run(case / "c.toml", case / "out", overrides=changes, **{how: True})
    assert path.read_bytes() == (case / "o.csv").read_bytes()


@pytest.mark.slow
def test_an_external_model_may_get_more_time_but_no_other_template(tmp_path):
    template, out = tmp_path / "template", tmp_path / "out"
    template.mkdir()
    xr.Dataset({"v": ("x", [1.0, 2.0])}, {"x": [0.0, 1.0]}).to_netcdf(template / "input.nc")
    (template / "constants.txt").write_text("1")
    model = {"name": "external", "template": template, "variables": ["v"]}
    model |= {"command": ["cp", "input.nc", "output.nc"], "workspace": tmp_path / "work"}
    keys = ring(model=model, ensemble={"size": 2}, window={"steps": 1, "count": 1})
    run(keys, out)
    changes = {"window.count": 2, "model.time_limit": 99, "model.workspace": tmp_path / "other"}
    assert run(keys, out, overrides=changes, resume=True).summary["resumed_at"] == 1
    (template / "constants.txt").write_text("2")
    with pytest.raises(InputError, match=r"^model.template: .*constants.txt has changed"):
        run(keys, out, overrides=changes, resume=True)


@pytest.mark.slow
def test_a_users_own_config_toml_is_kept(out):
    run(out, out, overwrite=True)
    text = "# mine\n" + (out / "config.toml").read_text().replace("count = 6", "count = 7")
    (out / "config.toml").write_text(text)
    with pytest.raises(InputError, match="is an input"):
        run(out / "config.toml", out, overwrite=True)
    assert run(out / "config.toml", out, resume=True).summary["windows"] == 7
    assert (out / "config.toml").read_text() == text


def test_a_checkpoint_from_before_some_keys_and_columns_existed_resumes(out, tmp_path):
    store = Checkpoints(out / "checkpoint")
    older = asdict(store.manifest(6)) | {"release": "0.0"}
    keys = older["identity"]["configuration"]
    del keys["ensemble"]["relaxation"], keys["parameters"], keys["model"]["rate"]
    del older["journal"]["window"]["cost_background"]
    store.path(6).rename(store.path(6, "partial"))
    store.finish(Manifest(**older))
    with pytest.warns(RuntimeWarning, match="Release 0.0"):
        run(ring(window={"count": 8}), out, resume=True)
    found, whole = load(out), load(run(ring(window={"count": 8}), tmp_path / "b").directory)
    assert (found.state_analysis == whole.state_analysis).all()
    np.testing.assert_array_equal(
        found.cost_background, [np.nan] * 6 + [*whole.cost_background[6:]]
    )


def test_the_journal_only_ever_appends_and_holds_little(tmp_path, monkeypatch):
    monkeypatch.setattr("hpc_e4dvar.storage.journal.BUFFER_BYTES", 1000)
    journal, path = Journal(tmp_path), tmp_path / "t.x.bin"
    for number in range(100):
        journal.append({"t": {"x": np.full((1, 50), number)}})
        assert journal.bytes - (path.stat().st_size if path.exists() else 0) <= 1000
        if number == 40:
            mark = json.loads(json.dumps(journal.mark()))
    journal.check(mark)
    journal.rewind(mark)
    journal.append({"t": {"x": np.full((1, 50), -1)}})
    assert journal.read("t", "x")[:, 0].tolist() == [*range(41), -1]
