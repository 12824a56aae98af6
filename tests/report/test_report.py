"""Reports of runs and studies."""

import base64
import json
import shutil
from html.parser import HTMLParser

import h5py
import numpy as np
import pytest
from setups import toy, write_table

import hpc_e4dvar
from hpc_e4dvar.cli.main import main
from hpc_e4dvar.report import statistics
from hpc_e4dvar.storage.study import Figure, Study, Table, write_study

ODD = "_<img src=x onerror=alert(1)> $\\frac{$ & 温度"
GLOBE = f"""
import numpy as np
from hpc_e4dvar import Axis, Parameter, Variable

class Globe:
    size, start_time, step_seconds = 25, "2025-01-01", 3600
    axes = (
        Axis("lon", np.arange(0, 360, 60), kind="longitude"),
        Axis("lat", [60, 20, -20, -60], kind="latitude"),
    )
    variables = [Variable({ODD!r}, axes, "$^$"), Variable("total")]
    parameters = [Parameter("rate", 0.1, 0.5, log=True), Parameter("idle", 1.0, 0.1, axes=axes)]
    notes = ["</p><script>alert(1)</script>"]

    def initial_state(self):
        return np.sin(np.arange(25.0))

    def advance(self, states, step, count, parameters):
        return states + count * parameters["rate"][:, None]
"""


class Report(HTMLParser):
    """A folder's report, as a browser would parse it."""

    def __init__(self, folder):
        super().__init__()
        self.tags, self.text, self.images = set(), "", []
        assert main(["report", str(folder)]) == 0
        self.feed((folder / "report.html").read_text(encoding="utf-8"))
        files = sorted(folder.glob("*.png"))
        self.plots = {path.stem for path in files}
        assert sorted(self.images) == sorted(path.read_bytes() for path in files)
        assert not self.tags & {"script", "link", "iframe"}

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            kind, data = dict(attributes)["src"].split(",")
            assert kind == "data:image/png;base64"
            self.images.append(base64.b64decode(data))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def all_rejected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rejected")
    lines = [(step, 1, 100.0, 0.1) for step in range(1, 7)]
    table = write_table(folder / "far.csv", "step,index,value,error", lines)
    keys = toy(
        observations={"files": [str(table)], "background_check": 3},
        method={"name": "etkf"},
        output={"every": 0},
    )
    return hpc_e4dvar.run(keys, folder / "run").directory


@pytest.mark.slow
def test_a_run_shows_everything_and_its_names_stay_text(tmp_path):
    (tmp_path / "globe.py").write_text(GLOBE, encoding="utf-8")
    keys = toy(parameters={"estimate": ["rate", "idle"]}) | {
        "model": {"name": f"{tmp_path}/globe.py:Globe"}
    }
    report = Report(hpc_e4dvar.run(keys, tmp_path / "run").directory)
    assert report.plots == {
        *("observations", "state-1", "state-2", "errors", "parameters", "spectrum"),
        *("parameter-1", "modes-1", "innovations", "ranks", "phases"),
    }
    assert ODD in report.text
    assert "<script>alert(1)</script>" in report.text


@pytest.mark.slow
def test_a_method_with_no_ensemble(tmp_path):
    keys = {"method.name": "4dvar", "method.modes": None, "window.count": 3, "output.every": 0}
    report = Report(hpc_e4dvar.run("lorenz96", tmp_path, overrides=keys).directory)
    assert report.plots == {"observations", "errors", "innovations", "phases"}
    assert "σo diagnosed" in report.text


@pytest.mark.slow
def test_no_states_nothing_assimilated_and_then_unfinished(all_rejected, tmp_path):
    folder = shutil.copytree(all_rejected, tmp_path / "run")
    report = Report(folder)
    for phrase in ("stored no states", "No observations were assimilated", "background check"):
        assert phrase in report.text
    assert "has not finished" not in report.text
    for names in (["summary.json"], ["result.nc"], ["observations.nc"]):
        for name in names:
            (folder / name).unlink()
        report = Report(folder)
        assert "has not finished" in report.text
        assert "phases" not in report.plots
    saved = max(int(path.name[7:]) for path in folder.glob("checkpoint/window-*"))
    assert f"The first {saved} windows are safe in its checkpoint" in report.text
    assert f"-o {folder} --resume" in report.text


@pytest.mark.parametrize("name", ["summary.json", "result.nc", "observations.nc"])
def test_later_formats_and_damaged_files_are_refused(name, all_rejected, tmp_path, capsys):
    path = shutil.copytree(all_rejected, tmp_path / "run") / name
    if name == "summary.json":
        path.write_text(json.dumps({"format_version": 99}))
    else:
        with h5py.File(path, "r+") as file:
            file.attrs["format_version"] = np.int32(99)
    assert main(["report", str(path.parent)]) == 2
    assert "Upgrade" in capsys.readouterr().err
    path.write_bytes(path.read_bytes()[:10])
    assert main(["report", str(path.parent)]) == 2
    assert f"{name} cannot be read" in capsys.readouterr().err


def test_other_folders_are_refused_and_other_ranks_do_nothing(tmp_path, capsys, monkeypatch):
    assert main(["report", str(tmp_path)]) == 2
    assert "neither result.nc nor study.json" in capsys.readouterr().err
    write_study(tmp_path, Study("Empty"))
    monkeypatch.setenv("PMI_SIZE", "2")
    monkeypatch.setenv("PMI_RANK", "1")
    assert main(["report", str(tmp_path)]) == 0
    assert not (tmp_path / "report.html").exists()


@pytest.mark.slow
def test_a_study_draws_every_kind_of_figure(tmp_path):
    rows = [
        {"x": x, "y": y, ODD: None if x == 2 else x - y, "se": 0.1, "who": who, "none": None}
        for who in (ODD, "b")
        for x in (1, 2, 4)
        for y in (0.0, 1.5)
    ]
    figures = [
        Figure("../up", ODD, "t", "x", [ODD], "lines", ["se"], "who", log_x=True, log_y=True),
        Figure("bars", ODD, "t", "who", [ODD, "y"], "bars", ["se", "se"]),
        Figure("bars", ODD, "t", "x", [ODD, "y"], "stacked"),
        Figure("maps", ODD, "t", "x", ["y", ODD], "maps", group="who"),
        Figure("empty", "Diverged", "t", "x", ["none"], log_y=True),
    ]
    tables = [Table("t", ODD, rows, ODD), Table("hidden", "Hidden", rows, shown=False)]
    (folder := tmp_path / "study").mkdir()
    write_study(folder, Study(ODD, [ODD], tables, figures))
    report = Report(folder)
    assert report.plots == {"up", "bars", "bars-2", "maps"}
    assert "Diverged: there are no values" in report.text
    assert "Hidden" not in report.text
    assert list(tmp_path.iterdir()) == [folder]


def optimal(count, spread, error, members=20):
    """Observations of a reliable ensemble, with the best linear analysis."""
    random = np.random.default_rng(1)
    value = random.normal(0, np.hypot(spread, error), count)
    zero, same = np.zeros(count, int), np.ones(count)
    return dict.fromkeys(("index", "window", "fate", "free", "background"), zero) | {
        "step": np.arange(count),
        "value": value,
        "error": error * same,
        "spread": spread * same,
        "analysis": value * spread**2 / (spread**2 + error**2),
        "rank": (random.normal(0, spread, (members, count)) < value).sum(axis=0),
    }


def test_statistics_recover_the_errors_and_allow_for_them_in_the_ranks():
    columns, found = optimal(100_000, spread=0.5, error=2.0), statistics.Statistics(20, 0, [0])
    for first in range(0, 100_000, 7001):
        found.add({name: column[first : first + 7001] for name, column in columns.items()})
    ((_, _, values),) = found.groups()
    assert (values["sigma_o"], values["sigma_b"]) == pytest.approx((2.0, 0.5), rel=0.01)
    assert found.ranks[0] > 10 * found.ranks[10]
    np.testing.assert_allclose(found.ranks, found.expected, rtol=0.15)
    np.testing.assert_allclose(found.widened, 100_000 / 21, rtol=0.06)
    steps = found.series[0]["step"]
    assert len(steps) <= statistics.MOST_TIMES
    np.testing.assert_array_equal(steps, np.arange(0, 100_000, steps[1]))
