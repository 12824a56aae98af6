"""The commands and the files that they leave."""

import json

import numpy as np
import pytest
from launching import EXAMPLES, assert_same_bits, command, load, python

from hpc_e4dvar.cli.main import main

SHORT = ["--set", "window.count=3"]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_no_arguments_run_the_soil_case_without_loading_mpi(tmp_path):
    script = "import sys; sys.modules['mpi4py'] = None; import hpc_e4dvar.__main__"
    done = python("-c", script)
    assert done.returncode == 0, done.stderr
    assert "POD-E4DVar on soil: 10 values, 60 members, 156 windows" in done.stdout
    assert "window 156 of 156" in done.stderr
    summary = json.loads((tmp_path / "output" / "summary.json").read_text())
    assert (summary["ranks"], summary["windows"]) == (1, 156)
    assert summary["rmse"]["window_end"] < 0.1 * summary["rmse"]["free"]
    result = load("output")
    assert result.soil_moisture_analysis.dims == ("time", "depth")
    assert result.step.values.tolist() == list(range(1093))
    assert result.time.values[1] - result.time.values[0] == np.timedelta64(30, "m")
    assert result.attrs["format_version"] == 2
    error = (result.soil_moisture_analysis - result.soil_moisture_truth).sel(
        time=result.time[result.end_step.values].values
    )
    np.testing.assert_allclose(result.rmse_window_end, np.sqrt((error**2).mean("depth")))


def test_help_loads_no_numerical_library():
    done = python("-X", "importtime", "-m", "hpc_e4dvar", "--help")
    assert "check" in done.stdout
    assert "numpy" not in done.stderr


@pytest.mark.slow
def test_earlier_results_are_never_replaced_unasked(tmp_path, capsys):
    assert main(SHORT) == main(SHORT) == 0
    assert "Results are in output-2" in capsys.readouterr().out
    (tmp_path / "output" / "mine.txt").write_text("keep")
    assert main(["run", "soil", "-o", "output"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main(["run", "soil", "-o", "output", "--overwrite", "--set", "method.modes=99"]) == 2
    assert_same_bits("output", "output-2")
    assert main(["run", "soil", "-o", "output", "--overwrite", "--set", "window.count=2"]) == 0
    assert load("output").sizes["window"] == 2
    assert (tmp_path / "output" / "mine.txt").exists()


@pytest.mark.slow
def test_init_and_the_stored_configuration_both_repeat_the_case(capsys):
    assert main(["init", "soil", "my case"]) == 0
    assert main(["init", "soil", "my case"]) == 2
    assert main(["check", "my case/config.toml"]) == 0
    assert "members are independent" in capsys.readouterr().out
    assert main(["run", "my case/config.toml", "-o", "my case", "--overwrite"]) == 2
    assert main(["run", "my case/config.toml", "-o", "a", *SHORT]) == 0
    assert main(["run", "a/config.toml", "-o", "b"]) == 0
    assert main(["run", "soil", "-o", "c", *SHORT]) == 0
    assert_same_bits("a", "b")
    assert_same_bits("a", "c")


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return states[:, :2]", "returned shape (3, 2)"),
        ("states += 1", "returned None"),
        ("return states + np.random.default_rng().normal()", "two runs"),
        ("return states - count * states.mean()", "depends on the others"),
        ("return states * 0.5", "two advances of one step"),
        ("return states / 0", "not finite"),
        ("raise KeyError('dt')", "m.py, line 5"),
    ],
)
@pytest.mark.filterwarnings("ignore:divide")
def test_check_finds_a_faulty_model(tmp_path, capsys, body, message):
    (tmp_path / "m.py").write_text(
        "import numpy as np\nclass M:\n size = 4\n"
        " def initial_state(self): return np.ones(4)\n"
        f" def advance(self, states, step, count): {body}"
    )
    assert main(["check", "lorenz96-standard", "--set", 'model={name="m.py:M"}']) == 2
    assert message in capsys.readouterr().err


@pytest.mark.launched
def test_the_worked_example_finds_the_heating():
    done = command("run", EXAMPLES / "heat" / "config.toml", "-o", "out", ranks=2)
    assert done.returncode == 0, done.stderr
    assert float(load("out").heating_analysis[-1]) == pytest.approx(0.8, abs=0.03)
    seen = load("out", "observations.nc")
    withheld = seen.where((seen.fate == 1) & (seen.step > 40), drop=True)
    assert np.sqrt(((withheld.analysis - withheld.value) ** 2).mean()) < 0.3
    assert np.sqrt(((withheld.free - withheld.value) ** 2).mean()) > 3


@pytest.mark.slow
def test_a_file_that_a_users_model_leaves_open_is_flushed_at_exit(tmp_path):
    source = (EXAMPLES / "heat" / "rod.py").read_text()
    (tmp_path / "rod.py").write_text(f"{source}\nRod.log = open('log', 'w')\nRod.log.write('kept')")
    done = command("run", EXAMPLES / "heat" / "config.toml", "--set", "model.name=rod.py:Rod")
    assert (done.returncode, (tmp_path / "log").read_text()) == (0, "kept"), done.stderr
