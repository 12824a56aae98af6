"""Noise at every step, against a Kalman filter with that Q."""

import numpy as np
import pytest
import tomli_w
from launching import TESTS, assert_same_bits, command, load
from numpy.testing import assert_allclose
from restarting import write_config
from setups import toy, write_table

import hpc_e4dvar

OBSERVED = {4: 2.0, 12: -1.0, 17: 0.5, 24: 1.5}


def config(folder, members, observed=OBSERVED, method=None, steps=12, **model):
    rows = [(step, 0, value, 0.5) for step, value in observed.items()]
    table = write_table(folder / "table.csv", "step,index,value,error", rows)
    return {
        "model": {"name": f"{TESTS / 'toys/members.py'}:Decay", **model},
        "window": {"steps": steps, "count": 2},
        "ensemble": {"size": members, "spread": 0.2, "step_noise": 0.3, "update": "transform"},
        "method": method or {"name": "etkf"},
        "observations": {"files": [str(table)]},
    }


def run(keys, folder):
    hpc_e4dvar.run(keys, folder)
    return load(folder)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["etkf", "4denvar"])
def test_window_ends_match_the_kalman_filter(tmp_path, method):
    result = run(config(tmp_path, 500, method={"name": method}), tmp_path / "out")
    mean, variance = 1.0, 0.04
    for step in range(1, 25):
        mean, variance = 0.9 * mean, 0.81 * variance + 0.09
        if step in OBSERVED:
            gain = variance / (variance + 0.25)
            mean, variance = mean + gain * (OBSERVED[step] - mean), (1 - gain) * variance
        if step % 12 == 0:  # to about three sampling errors
            assert_allclose(result.q_analysis[step], mean, atol=0.12)
            assert_allclose(result.q_spread[step], variance**0.5, rtol=0.05)


@pytest.mark.parametrize("size", [2000, 20_000])
def test_the_mean_stays_and_the_variance_grows_by_q(tmp_path, size):
    keys = config(tmp_path, 5, {4: 0.0}, steps=2, size=size) | {"output": {"every": 1}}
    result = run(keys, tmp_path / "out")
    assert_allclose(result.q_analysis[2], 0.81, rtol=1e-12)
    assert_allclose((result.q_spread[2] ** 2).mean(), 0.04 * 0.81**2 + 0.09 * 1.81, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("localization", [{}, {"radius": 2.0}])
@pytest.mark.parametrize("method", ["etkf", "4denvar"])
def test_iterations_change_nothing_on_a_linear_model(tmp_path, method, localization):
    results = []
    for iterations in (1, 3):
        keys = {"name": method, "iterations": iterations, "tolerance": 0.0}
        keys = config(tmp_path, 10, method=keys, size=3) | {"localization": localization}
        keys["ensemble"]["inflation"] = 1.2
        results.append(run(keys, tmp_path / str(iterations)))
    for name in ("q_analysis", "q_spread"):
        assert_allclose(results[1][name], results[0][name], atol=1e-10)


def test_noise_keeps_within_bounds(tmp_path):
    keys = config(tmp_path, 20, {24: 1.0}, lower=0.5)
    keys["ensemble"] |= {"spread": 0.0, "step_noise": {"q": 1e-3}}
    assert_allclose(run(keys, tmp_path / "out").q_background[12], 0.5, rtol=1e-12)


def test_the_true_run_gets_its_own_noise_whatever_the_windows(tmp_path):
    truths = []
    for shift in (4, 2):
        keys = toy(window={"steps": 4, "shift": shift, "count": 3}, twin={"step_noise": 0.3})
        keys["model"] = {"name": f"{TESTS / 'toys/members.py'}:Decay", "size": 500}
        truths.append(run(keys, tmp_path / str(shift)).q_truth.values[:9])
    assert_allclose(truths[0], truths[1], rtol=0)
    assert_allclose(np.std(truths[0][1:] - 0.9 * truths[0][:-1]), 0.3, rtol=0.05)


@pytest.mark.slow
def test_three_ranks_give_the_same_bits(tmp_path):
    keys = config(
        tmp_path, 7, {2: 1.0, 3: 2.0}, {"name": "4denvar", "iterations": 2}, 2, size=20_000
    )
    (tmp_path / "case.toml").write_text(tomli_w.dumps(keys))
    hpc_e4dvar.run(keys, tmp_path / "one")
    done = command("run", tmp_path / "case.toml", "-o", tmp_path / "three", ranks=3, limit=90)
    assert done.returncode == 0, done.stderr
    assert_same_bits(tmp_path / "one", tmp_path / "three")


@pytest.mark.slow
def test_a_resumed_run_draws_the_same_noise(tmp_path):
    keys = config(tmp_path, 6, size=3)
    hpc_e4dvar.run(keys, tmp_path / "whole")
    hpc_e4dvar.run(keys, tmp_path / "parts", overrides={"window.count": 1})
    hpc_e4dvar.run(keys, tmp_path / "parts", resume=True)
    assert_same_bits(tmp_path / "whole", tmp_path / "parts")


@pytest.mark.slow
@pytest.mark.launched
def test_clips_count_on_a_rank_with_no_rows(tmp_path):
    keys = toy("Sheet", model={"ny": 2, "nx": 3}, ensemble={"step_noise": 1.0})
    assert hpc_e4dvar.run(keys, tmp_path / "one").summary["clipped"]
    config = write_config(tmp_path / "c.toml", keys)
    done = command("run", config, "-o", tmp_path / "two", ranks=2, limit=100)
    assert done.returncode == 0, done.stderr
    assert_same_bits(tmp_path / "one", tmp_path / "two")
