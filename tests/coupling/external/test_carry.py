"""A program's hidden state, through everything that an experiment does to its runs."""

import os
import shutil
import signal
from contextlib import suppress

import numpy as np
import pytest
from launching import assert_same_bits, command, finish, load, start_python
from numpy.testing import assert_array_equal
from programs import FLOW, LEVELS, canal_case, launches, restart_set
from restarting import family, wait_for, write_config
from toys import canal

import hpc_e4dvar
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment.load import load_config
from hpc_e4dvar.experiment.restart import DISK_SPEED, Restart
from hpc_e4dvar.experiment.run import prepared
from hpc_e4dvar.parallel.connect import connect

pytestmark = pytest.mark.slow
HISTORY = {"model": {"history": True}, "fields": {"level": LEVELS}}


def result(case, folder, **options):
    return load(hpc_e4dvar.run(case, folder, **options).directory)


@pytest.mark.parametrize(
    ("sections", "expected"),
    [
        ({}, [(0, 1), (1, 1), (2, 1), (3, 1)]),
        (HISTORY, [(0, 2), (2, 2)]),
        (HISTORY | {"method": {"iterations": 2}}, [(0, 2), (0, 2), (2, 2), (2, 2)]),
        (HISTORY | {"window": {"steps": 3, "shift": 2}}, [(0, 2), (2, 1), (2, 2), (4, 1)]),
    ],
    ids=["steps", "history", "iterations", "overlap"],
)
def test_files_keep_what_a_live_model_keeps(tmp_path, sections, expected):
    case = canal_case(tmp_path, **sections)
    case["window"]["count"] = 2
    found = result(case, tmp_path / "files")
    assert_array_equal(found.level_free, np.array(canal.unbroken(5))[found.step])
    assert [own[:2] for own in launches(tmp_path, "member-001")] == expected
    model = {"name": "bmi", "class": "toys.live_canal:Canal", "variables": ["level"]}
    live = case | {"model": model, "fields": {"level": {"shape": {"x": 6}}}}
    assert_array_equal(found.level_analysis, result(live, tmp_path / "live").level_analysis)
    assert not np.allclose(found.level_analysis, found.level_free)


def test_each_member_starts_from_its_own_restart_set(tmp_path):
    levels = [[own + number for own in canal.FIRST] for number in range(3)]
    for number, level in enumerate(levels):
        restart_set(tmp_path / f"set{number}", level, clock=10 * number)
    case = canal_case(tmp_path, window={"count": 1}, **HISTORY)
    case["model"]["members"] = str(tmp_path / "set*")
    hpc_e4dvar.run(case, tmp_path / "out")
    runs = np.array([canal.unbroken(2, own, clock=10 * n) for n, own in enumerate(levels)])
    seen = load(tmp_path / "out", "observations.nc")
    assert np.allclose(seen.background[:6], runs.mean(axis=0)[1:, ::2].ravel(), 1e-13, 0)
    assert np.allclose(seen.spread[:6], runs.std(axis=0, ddof=1)[1:, ::2].ravel(), 1e-13, 0)

    (tmp_path / "set1/drag.txt").write_text("1 1 1 1 1 1")
    case["parameters"] = {"estimate": ["drag"], "spread": {"drag": 0.1}}
    case["fields"]["drag"] = {"input": "drag.txt"}
    with pytest.raises(InputError, match=r"set1/drag\.txt has its own values of 'drag'"):
        hpc_e4dvar.run(case, tmp_path / "own")
    (tmp_path / "set2/start_0000.bin").unlink()
    with pytest.raises(InputError, match=r"set2 has no 'start_0000\.bin'"):
        hpc_e4dvar.run(case, tmp_path / "lacking")


def test_a_dropped_member_goes_on_from_a_survivors_files(tmp_path):
    for number in range(3):
        restart_set(tmp_path / f"set{number}", [number] * 6, clock=100 * number)
    case = canal_case(tmp_path, ensemble={"minimum": 2}, **HISTORY)
    case["model"]["members"] = str(tmp_path / "set*")
    (tmp_path / "template/fail-member-001-2").touch()
    assert_array_equal(result(case, tmp_path / "out").dropped, [[0, 0, 0], [0, 1, 0], [0, 0, 0]])
    hidden = tmp_path / "out/checkpoint/window-000003/hidden"
    assert [int((hidden / f"member-00{n}/1").read_text()) for n in range(3)] == [6, 6, 206]


def test_a_damaged_carried_file_is_refused(tmp_path):
    case, out = canal_case(tmp_path, **HISTORY), tmp_path / "out"
    hpc_e4dvar.run(case, out, overrides={"window.count": 1})
    shutil.rmtree(out / "checkpoint/window-000000")
    clock = out / "checkpoint/window-000001/hidden/member-002/1"
    assert clock.read_text() == "2\n"
    clock.write_text("3\n")
    with pytest.raises(InputError, match=r"no checkpoint .* is whole: .*member-002/1"):
        hpc_e4dvar.run(case, out, resume=True)
    clock.write_text("2\n")
    assert_array_equal(result(case, out, resume=True).level_free, canal.unbroken(6))


def test_the_first_checkpoints_cost_counts_the_carried_files(tmp_path):
    config = load_config(canal_case(tmp_path, **HISTORY), None)
    with connect(None) as world, prepared(config, world) as (setup, cycle):
        restart = Restart(setup, cycle.ensemble, None, tmp_path, None)
        before = restart.cost
        cycle.run(setup.schedule[0])
        # Four runs, each with a restart file, a clock, and the values that it last showed.
        assert (restart.cost - before) * DISK_SPEED == pytest.approx(4 * (96 + 2 + 48))


def test_disk_use_does_not_grow_with_the_windows(tmp_path):
    case = canal_case(tmp_path, window={"count": 6}, output={"checkpoint_every": 1}, **HISTORY)
    count = '[ {run} = free ] && find "$0/work" "$0/out/checkpoint" | wc -l >> "$0/counts"'
    case["model"]["command"][:0] = ["sh", "-c", f'{count}; exec "$@"', str(tmp_path)]
    hpc_e4dvar.run(case, tmp_path / "out")
    counts = (tmp_path / "counts").read_text().split()
    assert len(counts) == 6
    assert len(set(counts[2:])) == 1  # by then there are two checkpoints
    assert not list((tmp_path / "work").iterdir())


@pytest.mark.long
@pytest.mark.launched
@pytest.mark.parametrize("drops", [False, True], ids=["iterations", "dropping"])
def test_the_bits_are_the_same_on_any_ranks_and_after_a_kill(tmp_path, drops):
    case = canal_case(
        tmp_path,
        model={"history": True, "diagnostics": ["flow"]},
        fields={"level": LEVELS, "flow": FLOW, "drag": {"input": "drag.txt", "transform": "log"}},
        parameters={
            "estimate": ["drag", "wind"],
            "spread": {"drag": 0.2, "wind": 0.5},
            "time_scale": {"wind": 6},
        },
        window={"steps": 3, "shift": 2, "count": 4},
        method={"iterations": 2 - drops},
        ensemble={"size": 4} | ({"minimum": 3} if drops else {}),
        output={"checkpoint_every": 1},
    )
    if drops:
        (tmp_path / "template/fail-member-003-2").touch()
    found = result(case, tmp_path / "one")
    assert found.dropped.any() == drops
    assert_array_equal(found.level_free, np.array(canal.unbroken(9))[found.step])
    words = "run", write_config(tmp_path / "case.toml", case), "--resume", "-o"
    for ranks in (2, 3):
        done = command(*words, tmp_path / f"on{ranks}", ranks=ranks)
        assert done.returncode == 0, done.stderr
        assert_same_bits(tmp_path / "one", tmp_path / f"on{ranks}")

    (tmp_path / "log").write_text("")
    process = start_python("-m", "hpc_e4dvar", *words, tmp_path / "killed", ranks=2)
    assert wait_for(lambda: "member-001 4" in (tmp_path / "log").read_text(), process)
    for pid in family(process.pid):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    assert finish(process, limit=60).returncode != 0
    done = command(*words, tmp_path / "killed", ranks=3)
    assert done.returncode == 0, done.stderr
    assert "from window" in done.stderr + done.stdout
    assert_same_bits(tmp_path / "one", tmp_path / "killed")
