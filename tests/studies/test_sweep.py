"""`sweep`: its tables, its refusals, and how it shares and resumes its runs."""

import csv
import shutil

import numpy as np
import pytest
import tomli_w
from launching import command, finish, start_python
from setups import toy, write_table

from hpc_e4dvar.cli.main import main
from hpc_e4dvar.experiment.load import load_config
from hpc_e4dvar.experiment.run import evaluate
from hpc_e4dvar.storage.folder import locked
from hpc_e4dvar.storage.study import read_study
from hpc_e4dvar.studies.sweep import outcomes as sweep_runs
from hpc_e4dvar.studies.sweep.folder import make_way
from hpc_e4dvar.studies.sweep.points import parse_variations

MODEL = """
import time
from pathlib import Path

import numpy as np


class Ring:
    size = 4

    def __init__(self, mood: str = "calm", gate: str = ""):
        self.mood, self.gate = mood, gate

    def initial_state(self):
        return np.arange(4.0)

    def advance(self, states, step, count):
        if self.mood == "raise" and not Path(self.gate).exists():
            raise ZeroDivisionError("no viscosity")
        if self.mood == "slow":
            time.sleep(5)
            self.mood = "calm"
        return np.roll(states, count, 1) * (np.nan if self.mood == "explode" else 1)
"""
GRID = ["--vary", "ensemble.size=4,8", "--vary", "method.name=pod,enkf", "--seeds", "3"]


@pytest.fixture
def source(tmp_path):
    (tmp_path / "ring.py").write_text(MODEL)
    path = tmp_path / "ring.toml"
    path.write_text(tomli_w.dumps(toy(model={"name": "ring.py:Ring"})))
    return path


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def sweep(source, folder):
    return lambda *words, to=folder: main(["sweep", str(source), "-o", str(to), *words])


@pytest.fixture
def made(monkeypatch):
    """The configurations that have been run."""
    configs = []
    monkeypatch.setattr(sweep_runs, "evaluate", lambda c: configs.append(c) or evaluate(c))
    return configs


def rows(folder, name="sweep"):
    with open(folder / f"{name}.csv", newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_means_and_standard_errors_are_those_of_single_runs(sweep, source, folder):
    assert sweep(*GRID, "--set", "seed=7") == 0
    means, singles = rows(folder), rows(folder, "runs")
    assert [(row["ensemble.size"], row["method.name"]) for row in means] == [
        ("4", "pod"),
        ("4", "enkf"),
        ("8", "pod"),
        ("8", "enkf"),
    ]
    configs = [load_config(source, {"method.name": "enkf", "seed": seed}) for seed in (7, 8, 9)]
    errors = [evaluate(config)[0]["rmse"]["window_end"] for config in configs]
    assert [float(row["rmse_window_end"]) for row in singles[-3:]] == errors
    assert float(means[-1]["rmse_window_end"]) == pytest.approx(np.mean(errors))
    assert float(means[-1]["rmse_window_end_se"]) == pytest.approx(np.std(errors, ddof=1) / 3**0.5)
    assert {figure.x for figure in read_study(folder).figures} == {"ensemble.size"}


def test_real_observations_are_scored_by_their_fit(tmp_path, folder):
    table = write_table(
        tmp_path / "o.csv", "step,index,value,error", [(n, 0, 1, 1) for n in (2, 9)]
    )
    path = tmp_path / "real.toml"
    path.write_text(tomli_w.dumps(toy(observations={"files": [str(table)]})))
    assert main(["sweep", str(path), "-o", str(folder)]) == 0
    (row,) = rows(folder)
    assert float(row["fit_assimilated_analysis"]) < float(row["fit_assimilated_background"])
    assert row["fit_assimilated_analysis_se"] == ""


def test_commas_in_brackets_and_quotes_do_not_separate():
    found = parse_variations(["a=[0,1],[2], none", "b={x=1,y=2},'p,q',it's,Bob's"])
    assert found == {"a": [[0, 1], [2], None], "b": [{"x": 1, "y": 2}, "p,q", "it's", "Bob's"]}


def test_a_run_that_diverges_is_a_row(sweep, folder):
    varied = ["--vary", "model.mood=calm,explode", "--vary", "twin.bias=0,50"]
    fixed = ["twin.model.mood=calm", "twin.initial_error=0", "ensemble.spread=0.01"]
    assert sweep(*varied, *(f"--set={key}" for key in fixed)) == 0
    assert [row["status"] for row in rows(folder, "runs")] == ["ok", *["diverged"] * 3]
    _, lost, exploded, _ = rows(folder)
    assert (lost["diverged"], lost["scored"]) == ("1", "1")
    assert float(lost["rmse_window_end"]) > 10
    assert (exploded["diverged"], exploded["scored"], exploded["rmse_window_end"]) == ("1", "0", "")


def test_a_run_that_fails_is_reported_and_tried_again(sweep, folder, tmp_path, made, capsys):
    words = "--vary", "model.mood=raise,calm", "--set", f"model.gate={tmp_path / 'gate'}"
    assert sweep(*words) == 1
    message = capsys.readouterr().err
    assert "model.mood=raise, seed=0" in message
    assert "no viscosity" in message
    assert [row["status"] for row in rows(folder, "runs")] == ["failed", "ok"]
    (tmp_path / "gate").touch()
    assert sweep(*words) == 0
    assert len(made) == 3


def test_users_text_stays_text(sweep, folder):
    assert sweep("--vary", "model.mood==1+1,@x,'a,\"b\"'") == 0
    assert [row["model.mood"] for row in rows(folder)] == ["'=1+1", "'@x", 'a,"b"']


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--vary method.modes=2,9", "method.modes=9: "),
        ("--vary twin.indices=[0],[99]", "twin.indices=[99]: "),
        ("--vary ensemble.sise=4,8", "Did you mean 'size'?"),
        ("--vary ensemble.size", "section.key=a,b,c"),
        ("--vary ensemble.size=4,,8", "no empty value"),
        ("--vary ensemble.size=4,4", "listed twice"),
        ("--vary ensemble.size=4 --vary ensemble.size=8", "given twice"),
        ("--vary ensemble.size=4 --set ensemble.size=8", "both --set and --vary"),
        ("--vary seed=1,2", "--seeds N"),
        ("--seeds 0", "at least 1"),
        ("--seeds 1000000000", "fewer values or seeds"),
        ("--part 2/2", "I from 0"),
        ("--part 0/2 --overwrite", "erase"),
        ("--resume --overwrite", "Choose one"),
    ],
)
def test_bad_input_is_refused_before_any_run(sweep, folder, made, capsys, words, message):
    assert sweep(*words.split()) == 2
    assert message in capsys.readouterr().err
    assert not made
    assert not folder.exists()


def test_an_interrupted_sweep_goes_on(sweep, folder, tmp_path, made, monkeypatch):
    def interrupted(config):
        if len(made) == 5:
            raise KeyboardInterrupt
        made.append(config)
        return evaluate(config)

    with monkeypatch.context() as patch:
        patch.setattr(sweep_runs, "evaluate", interrupted)
        assert sweep(*GRID) != 0
    assert not (folder / "sweep.csv").exists()
    (folder / "runs" / f"{sweep_runs.run_name(made[0])}.json").write_text('{"outc')
    assert sweep(*GRID) == 0
    assert len(made) == 12 + 1
    assert sweep(*GRID, "--resume") == 0
    assert len(made) == 12 + 1
    assert sweep(*GRID, to=tmp_path / "whole") == 0
    assert rows(folder) == rows(tmp_path / "whole")


def test_a_different_sweep_is_refused(sweep, folder, tmp_path, capsys):
    assert sweep("--seeds", "2") == 0
    before = rows(folder)
    assert sweep("--seeds", "3") == 2
    assert sweep("--seeds", "2", "--set", "ensemble.size=5") == 2
    assert sweep("--set", "ensemble.size=1", "--overwrite") == 2
    (tmp_path / "ring.py").write_text(MODEL + "# edited\n")
    assert sweep("--seeds", "2") == 2
    assert "'input files' is not as in" in capsys.readouterr().err
    assert rows(folder) == before
    (folder / "notes.txt").write_text("mine")
    assert sweep("--seeds", "3", "--overwrite") == 0
    assert rows(folder)[0]["runs"] == "3"
    assert (folder / "notes.txt").read_text() == "mine"


def test_what_a_sweep_did_not_write_is_kept(sweep, folder):
    (folder / "runs").mkdir(parents=True)
    (folder / "runs" / "mine.txt").touch()
    assert sweep("--overwrite") == 2
    assert (folder / "runs" / "mine.txt").exists()
    shutil.rmtree(folder / "runs")
    (folder / "sweep.csv").write_text("mine")
    assert sweep() == 2
    assert (folder / "sweep.csv").read_text() == "mine"


def test_a_study_that_stored_nothing_gives_way(sweep, folder):
    folder.mkdir()
    make_way(folder, {"command": "another"})
    assert sweep() == 0


def test_only_parts_share_a_folder(sweep, folder, capsys):
    with locked(folder, shared=True):
        assert sweep("--part", "0/2") == 0
        assert sweep("--overwrite") == 2
    assert "in use" in capsys.readouterr().err


def test_a_run_that_left_no_file_counts_as_failed(sweep, monkeypatch, capsys):
    monkeypatch.setattr(sweep_runs, "_store", lambda *_: None)
    assert sweep() == 1
    assert "it left no file" in capsys.readouterr().err


def test_the_last_part_writes_the_tables(sweep, folder, made):
    for done, part in enumerate((3, 0, 4, 1, 2), 1):
        assert sweep(*GRID, "--part", f"{part}/5") == 0
        assert (folder / "sweep.csv").exists() == (done == 5)
    assert len(made) == len(set(map(sweep_runs.run_name, made))) == 12


@pytest.mark.launched
def test_concurrent_parts_give_the_same_table(sweep, source, folder, tmp_path):
    words = "-m", "hpc_e4dvar", "sweep", source, *GRID, "-o", folder, "--part"
    started = [start_python(*words, f"{n}/3", ranks=2 if n == 0 else None) for n in range(3)]
    ended = [finish(process) for process in started]
    assert [process.returncode for process in ended] == [0, 0, 0], ended
    assert sweep(*GRID, to=tmp_path / "alone") == 0
    assert rows(folder) == rows(tmp_path / "alone")


@pytest.mark.launched
def test_other_ranks_finish_a_sweep_though_one_is_slow_and_one_fails(sweep, source, folder):
    words = ["--vary", "model.mood=calm,slow,raise,explode", "--set", "model.gate=missing"]
    words += ["--set", "twin.model.mood=calm"]
    assert sweep(*words, "--part", "0/4") == 0
    first = {path: path.read_bytes() for path in (folder / "runs").iterdir()}
    ended = command("sweep", source, *words, "-o", folder, ranks=3)
    assert ended.returncode == 1
    assert ended.stderr.count("1 of 4 runs failed") == 1
    assert [row["status"] for row in rows(folder, "runs")] == ["ok", "ok", "failed", "diverged"]
    assert all(path.read_bytes() == contents for path, contents in first.items())
