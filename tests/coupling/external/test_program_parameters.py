"""Parameters of external programs, with and without restarts."""

import numpy as np
import pytest
from launching import command, load
from numpy.testing import assert_allclose, assert_array_equal
from programs import FLOW, LEVELS, canal_case, launches
from restarting import write_config
from setups import write_table
from toys import canal

import hpc_e4dvar
from hpc_e4dvar.errors import InputError

pytestmark = pytest.mark.slow
WIND = {"estimate": ["wind"], "spread": {"wind": 0.5}}


def calibration(folder, **sections):
    """The canal as a program that cannot restart, whose wind is sought."""
    case = canal_case(folder, **{"parameters": WIND, "fields": {"level": LEVELS}} | sections)
    case["model"] |= {"restart": False, "variables": [], "diagnostics": ["level"]}
    del case["model"]["carry"]
    return case


def test_a_program_that_cannot_restart_gives_the_exact_posterior(tmp_path):
    """The level is linear in the wind, so Bayes's rule gives the answer."""
    hpc_e4dvar.run(calibration(tmp_path, window={"count": 2}), tmp_path / "out")
    assert [own[:2] for own in launches(tmp_path, "member-001")] == [(0, 2), (0, 4)]
    prior = np.array([launches(tmp_path, f"member-00{n}")[0][2] for n in range(3)])
    response = np.subtract(canal.unbroken(4, wind=2), canal.unbroken(4, wind=1))[1:, ::2]
    weights = 1 / prior.var(ddof=1), (response**2).sum() / 0.1**2
    found = load(tmp_path / "out")
    assert_allclose(found.wind_analysis[-1], np.average([prior.mean(), 1.5], weights=weights))
    assert_array_equal(found.level_free[1:], canal.unbroken(4)[1:])


def test_iterations_find_a_field_in_logarithms_and_leave_its_masked_cells(tmp_path):
    write_table(tmp_path / "cells.csv", "x,y,mask", [(50 * n, 0, int(n < 2)) for n in range(6)])
    drag = {"input": "drag.txt", "transform": "log", "shape": {"x": 6}}
    drag |= {key: f"{tmp_path}/cells.csv:{key}" for key in ("x", "y", "mask")}
    true = [1.5, 0.2, *canal.DRAG[2:]]
    levels = canal.unbroken(6, drag=true)
    case = calibration(
        tmp_path,
        fields={"level": LEVELS, "drag": drag},
        parameters={"estimate": ["drag"], "spread": {"drag": 0.5}},
        window={"steps": 6, "count": 1},
        method={"iterations": 6},
        ensemble={"size": 4},
    )
    rows = [(step, x, levels[step][x], 1e-4) for step in (2, 4, 6) for x in range(6)]
    write_table(tmp_path / "gauges.csv", "step,x,value,error", rows)
    hpc_e4dvar.run(case, tmp_path / "out")
    assert_allclose(load(tmp_path / "out").drag_analysis[-1], [1.5, 0.2, *[np.nan] * 4], 1e-2)


def test_a_number_keeps_its_bounds_and_wanders_between_windows(tmp_path):
    case = canal_case(
        tmp_path,
        model={"history": True},
        fields={"level": LEVELS, "wind": {"value": 1.0, "lower": 0.8, "upper": 1.2}},
        parameters=WIND | {"time_scale": {"wind": 1}},
    )
    hpc_e4dvar.run(case, tmp_path / "out")
    winds = np.array([launches(tmp_path, f"member-00{n}")[:3] for n in range(3)])[..., 2]
    assert (winds.min(), winds.max()) == (0.8, 1.2)
    assert (winds.std(axis=0) > 0.05).all()
    assert launches(tmp_path, "free") == [(0, 2, 1), (2, 2, 1), (4, 2, 1)]


@pytest.mark.parametrize(
    ("section", "keys", "message"),
    [
        ("parameters", {"time_scale": {"wind": 3}}, "time_scale: with model.restart = false"),
        ("model", {"variables": ["level"], "diagnostics": []}, "window.count: with model.restart"),
        ("model", {"carry": {"clock.out": "clock.in"}}, "model.carry: .* no launch follows"),
        ("ensemble", {"step_noise": 0.1}, "step_noise: .* takes a whole window"),
        ("fields", {"rain": {"value": 1.0}}, "rain.value: the program would never get it"),
        ("parameters", {"estimate": ["rain"], "spread": {"rain": 1}}, "`value` or an `input`"),
    ],
)
def test_what_cannot_work_is_refused_before_any_member_runs(tmp_path, section, keys, message):
    case = calibration(tmp_path)
    case[section] |= keys
    (tmp_path / "log").touch()
    with pytest.raises(InputError, match=message):
        hpc_e4dvar.run(case, tmp_path / "out")
    assert not launches(tmp_path, "member-000")


@pytest.mark.parametrize("initial", [None, False])
def test_a_guess_at_the_first_record_is_never_silent(tmp_path, initial):
    case = calibration(tmp_path, window={"count": 1})
    case["model"]["command"] = [
        "3" if own == "{steps}" else own for own in case["model"]["command"]
    ]
    case["model"] |= {} if initial is None else {"initial_record": initial}
    warnings = hpc_e4dvar.run(case, tmp_path / "out").summary["warnings"]
    assert any("model.initial_record" in own for own in warnings) == (initial is None)
    if initial is False:
        assert_array_equal(load(tmp_path / "out").level_free[1:], canal.unbroken(2)[1:])


def test_a_program_of_fixed_length_serves_every_window(tmp_path):
    case = calibration(tmp_path, window={"count": 2})
    words = case["model"]["command"]
    words[words.index("{steps}")] = "4"
    hpc_e4dvar.run(case, tmp_path / "out")
    assert_array_equal(load(tmp_path / "out").level_free[1:], canal.unbroken(4)[1:])
    assert not list((tmp_path / "work").iterdir())  # no launch has failed


def test_check_tells_what_is_carried_and_launched(tmp_path):
    case = canal_case(
        tmp_path,
        model={"history": True, "diagnostics": ["flow"]},
        fields={"level": LEVELS, "flow": FLOW},
        parameters=WIND,
    )
    done = command("check", write_config(tmp_path / "case.toml", case))
    assert done.returncode == 0, done.stdout + done.stderr
    said = " ".join(done.stdout.split())
    assert "carries its own end_*.bin as start_{step:04d}.bin, clock.out as clock.in" in said
    assert "A window takes 1 launch for each run" in said
