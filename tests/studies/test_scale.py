"""Scaling studies."""

import json
import shlex
import sys

import pytest
import tomli_w
from launching import command
from setups import toy

from hpc_e4dvar.cli.main import main
from hpc_e4dvar.experiment.cost.shape import shape_of, state_size
from hpc_e4dvar.experiment.cost.time import Network, Point, traffic
from hpc_e4dvar.experiment.load import load_config
from hpc_e4dvar.storage.study import read_study, write_study
from hpc_e4dvar.studies.scale.command import configurations
from hpc_e4dvar.studies.scale.launch import find_launcher
from hpc_e4dvar.studies.scale.tables import scaling_study
from hpc_e4dvar.timing import PHASES


def rows(study, name):
    return next(table.rows for table in study.tables if table.name == name)


@pytest.fixture
def config(tmp_path):
    path = tmp_path / "my case; true.toml"
    path.write_text(tomli_w.dumps(toy(model={"size": 30_000}, twin={"stride": 50})))
    return path


@pytest.mark.launched
def test_a_weak_study_measures_each_count(config, tmp_path):
    folder = tmp_path / "a study"
    done = command("scale", "weak", config, "--ranks", "2,1", "-o", folder, limit=120)
    assert done.returncode == 0, done.stderr
    assert "Projection, not a measurement" in done.stdout
    one, two = rows(read_study(folder), "scaling")
    assert [(row["ranks"], row["values"]) for row in (one, two)] == [(1, 30_000), (2, 60_000)]
    assert (one["efficiency"], one["sent_mib_per_window"]) == (1, 0)
    shape = shape_of(load_config(config, {"model.size": 60_000})).at(1)
    modelled = sum(size for _, size in traffic(shape, 2).values()) / 2**20
    assert two["sent_mib_per_window"] == pytest.approx(modelled, rel=0.3)
    summary = json.loads((folder / "scaling-runs/ranks-2/summary.json").read_text())
    assert (summary["ranks"], summary["windows"]) == (2, 4)
    assert 0 < summary["seconds_rank_0_alone"]["output"] < summary["seconds_slowest_rank"]["output"]
    assert {row["ranks_per_member"] for row in rows(read_study(folder), "projection")} == {1}
    assert main(["scale", "weak", str(config), "--ranks", "1", "-o", str(folder)]) == 2


@pytest.mark.launched
def test_it_refuses_to_run_under_mpirun(tmp_path):
    done = command("scale", "strong", "soil", "--ranks", "1", ranks=2, cwd=tmp_path, limit=60)
    assert done.returncode == 2
    assert done.stderr.count("starts its own ranks") == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_failed_point_keeps_the_earlier_ones(config, tmp_path, capsys):
    script = tmp_path / "one process.py"
    script.write_text(
        "import subprocess, sys\n"
        "assert sys.argv[1:3] == ['$HOME;', '-n']\n"
        "sys.exit(subprocess.call(sys.argv[4:], timeout=60) if sys.argv[3] == '1' else 9)\n"
    )
    launcher = shlex.join([sys.executable, str(script)]) + " $HOME;"
    words = ["strong", str(config), "--ranks", "1,2", "--launcher", launcher]
    assert main(["scale", *words, "--set", "model.size=6", "-o", str(tmp_path / "out")]) == 1
    assert "on 2 ranks ended with status 9" in capsys.readouterr().err
    assert [row["ranks"] for row in rows(read_study(tmp_path / "out"), "scaling")] == [1]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("strong soil --ranks 0,1", "rank counts"),
        ("strong soil --ranks 1 --bandwidth nan", "positive number"),
        ("strong soil --ranks 1 --launcher no-such-launcher", "no program"),
        ("strong soil --ranks 1 --grow model.size", "keeps its size"),
        ("strong soil --ranks 1 --set ensemble.sise=3", "size"),
        ("weak soil --ranks 1,2", "--grow"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(words, message, tmp_path, capsys):
    assert main(["scale", *words.split(), "-o", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_srun_is_the_launcher_within_a_slurm_job(tmp_path, monkeypatch):
    (tmp_path / "srun").touch(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    assert find_launcher(None) == [str(tmp_path / "srun")]
    assert find_launcher("srun --mpi=pmi2")[1:] == ["--mpi=pmi2"]


@pytest.mark.parametrize(
    ("case", "keys"),
    [("lorenz96-large", {}), ("soil-grid", {}), ("soil-grid", {"model.columns": [4, 6]})],
)
def test_built_in_cases_know_how_to_grow(case, keys):
    one, four = map(state_size, configurations("weak", case, keys, [1, 4], None).values())
    assert four == 4 * one


NETWORK = Network(2e-6, 1e9)


def point(ranks, seconds, crowded=False, span=1):
    """Two windows of lorenz96-large, whose 42 runs spend all their time in forecasts."""
    spent = dict.fromkeys(PHASES, 0.0) | {"forecast": seconds, "setup": 50.0, "perturbation": 7.0}
    summary = {"model": "lorenz96", "method": "pod", "members": 40, "windows": 2}
    summary |= {"ranks": ranks, "oversubscribed": crowded, "seconds_slowest_rank": spent}
    summary |= {"seconds": spent | {"total": 57 + seconds}, "seconds_rank_0_alone": {}}
    summary |= {"bytes_sent": 0, "peak_memory_bytes": 2**28}
    config = load_config("lorenz96-large", {"parallel.ranks_per_member": span})
    return Point(shape_of(config), summary)


def test_oversubscribed_points_change_no_efficiency_and_no_projection():
    sound = [point(2, 8.0), point(4, 5.0)]
    study = scaling_study("strong", [*sound, point(8, 90.0, crowded=True)], NETWORK)
    assert [row["efficiency"] for row in rows(study, "scaling")] == [1.0, pytest.approx(0.8), None]
    assert rows(study, "projection") == rows(scaling_study("strong", sound, NETWORK), "projection")
    crowded = scaling_study("strong", [point(8, 90.0, crowded=True)], NETWORK)
    assert [table.name for table in crowded.tables] == ["scaling", "phases"]


@pytest.mark.parametrize("kind", ["strong", "weak"])
def test_the_projection_shows_whole_and_spanned_members(kind):
    # Two ranks that share each member take a quarter longer than half of one rank's time.
    points = [point(1, 8.0, span="auto"), point(2, 5.0, span="auto")]
    study = scaling_study(kind, points, Network(0.0, float("inf")))
    assert [row["ranks_per_member"] for row in rows(study, "scaling")] == [1, 2]
    found = {
        (row["ranks"], row["ranks_per_member"]): row["projected_efficiency"]
        for row in rows(study, "projection")
        if row["values"] == 10**8
    }
    assert (found[64, 1], found[4096, 1]) == pytest.approx((42 / 64, 42 / 4096))
    assert (found[64, 64], found[4096, 4096]) == pytest.approx((0.8, 0.8), rel=1e-4)
    assert found[1, 1] == pytest.approx(1)
    assert "at least 128. The model's own halo messages are measured only" in " ".join(study.notes)


def test_the_projection_says_when_halos_were_not_measured():
    notes = scaling_study("strong", [point(1, 8.0), point(2, 4.0)], NETWORK).notes
    assert "halo messages are not measured" in " ".join(notes)


def test_a_fixed_span_is_projected_on_whole_teams():
    study = scaling_study("strong", [point(3, 8.0, span=3)], NETWORK)
    ranks = {row["ranks"] for row in rows(study, "projection") if row["ranks_per_member"] == 3}
    assert ranks == {3, 15, 63, 255, 1023, 4095}


@pytest.mark.slow
def test_the_report_draws_every_phase(tmp_path):
    study = scaling_study("strong", [point(1, 8.0), point(2, 5.0, span=2)], NETWORK)
    write_study(tmp_path, study)
    assert main(["report", str(tmp_path)]) == 0
    stacked = [figure for figure in study.figures if "local" in figure.y]
    page = (tmp_path / "report.html").read_text()
    assert [figure.title in page for figure in stacked] == [True, True]
