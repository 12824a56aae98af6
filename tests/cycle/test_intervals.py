"""Means and sums over intervals, against the Kalman smoother and a model's own totals."""

import numpy as np
import pytest
from launching import TESTS, assert_same_bits, command, load
from numpy.testing import assert_allclose
from restarting import write_config
from setups import long, setup, write_table
from toys.totals import START

import hpc_e4dvar
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.table import Fate

TOYS, HEADER = TESTS / "toys/totals.py", "start,end,statistic,index,value,error"
pytestmark = pytest.mark.filterwarnings("ignore:The (dropped modes|innovations)")


def weights(start, end, statistic, is_diagnostic, steps):
    """Of steps 0 to `steps`. The midpoint rule is exact, since times are quarters of a step."""
    levels, times = np.arange(steps + 1), np.arange(start + 0.125, end, 0.25)
    if statistic == "point":
        return 1.0 * (levels == end)
    if statistic == "sum":
        return 1.0 * ((start < levels) & (levels <= end))
    if is_diagnostic:
        return (np.ceil(times) == levels[:, None]).mean(axis=1)
    return np.array([np.interp(times, levels, one).mean() for one in np.eye(steps + 1)])


def date(step):
    return START + np.timedelta64(int(step * 60), "m")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(12), *map(long, range(12, 40))])
def test_a_linear_model_gets_the_kalman_smoother(tmp_path, seed):
    """Every step is linear in the first, so the exact answer is a filter on that alone."""
    random = np.random.default_rng(seed)
    pick = lambda *choices: choices[random.integers(len(choices))]  # noqa: E731
    size, count, copies, steps = 4, 9, 2, pick(1, 2, 3)
    shift, windows, reuse = int(random.integers(1, steps + 1)), 5, pick(False, False, True)
    last, inflation = steps + shift * (windows - 1), pick(1.0, 1.3)
    matrix = np.linalg.qr(random.normal(size=(size, size)))[0]
    if pick(False, True):  # it forgets, so that the state alone cannot stand for its past
        matrix = matrix @ (np.eye(size, k=1) + np.diag([0.9, 0, 0, 0])) @ matrix.T
    members = random.normal(size=(count, size))
    powers = np.array([np.linalg.matrix_power(matrix, k) for k in range(last + 1)])

    rows, exact = [], []
    for _ in range(12):
        statistic, row = pick("mean", "mean", "sum", "point"), random.integers(size * copies)
        parts = 4 if statistic == "mean" else 1
        start, end = np.sort(random.choice(parts * last + 1, 2, replace=False)) / parts
        value, error = random.normal(), random.uniform(0.3, 2)
        rows.append((date(start), date(end), statistic, row, value, error))
        shares = weights(start, end, statistic, row >= size * copies // 2, last)
        exact.append((np.ceil(end), shares @ powers[:, row % size], value, error))
    method = pick("pod", "pod", "etkf", "4denvar")
    config = {
        "model": {"name": f"{TOYS}:Hourly", "matrix": matrix, "members": members, "copies": copies},
        "window": {"steps": steps, "shift": shift, "count": windows, "reuse_observations": reuse},
        "ensemble": {"size": count, "spread": 1, "inflation": inflation, "update": "transform"},
        "method": {"name": method, "iterations": pick(1, 3), "tolerance": 0},
        "localization": {"radius": pick(None, 1e14)},
        "observations": {"files": [write_table(tmp_path / "o.csv", HEADER, rows)]},
        "output": {"ensemble": True, "checkpoint_every": 0},
    }
    config["ensemble"] |= {"rotate": pick(False, True)}
    hpc_e4dvar.run(config, tmp_path / "out")
    seen = load(tmp_path / "out", "observations.nc").sortby("line")

    mean, covariance, reached = members.mean(axis=0), np.cov(members.T), -1
    for start in range(0, shift * windows, shift):
        first = start if reuse else reached + 1
        taken = [n for n, row in enumerate(exact) if first <= row[0] <= start + steps]
        prior, covariance = mean, covariance * (inflation if taken else 1)
        for _, h, value, error in (exact[n] for n in taken):
            gain = covariance @ h / (h @ covariance @ h + error**2)
            mean = mean + gain * (value - h @ mean)
            covariance = covariance - np.outer(gain, h @ covariance)
        for n in (n for n in taken if exact[n][0] > reached):
            found = [seen[name][n] for name in ("free", "background", "analysis")]
            assert_allclose(found, [members.mean(axis=0), prior, mean] @ exact[n][1], atol=1e-8)
        reached = start + steps
    analysed = hpc_e4dvar.read_ensemble(tmp_path / "out").values[:, -1, :size]
    assert_allclose(analysed.mean(axis=0), powers[-1] @ mean, atol=1e-8)
    assert_allclose(np.cov(analysed.T), powers[-1] @ covariance @ powers[-1].T, atol=1e-8)


def tally(folder, own_totals=False, points=40, ends=(5, 10, 15), on_points=False, **sections):
    """Sums of five steps between the points of a ring, or else the model's `own_totals` of them."""
    random, places = np.random.default_rng(0), np.linspace(0.3, points - 0.7, 9)
    if on_points:
        places = np.floor(places)
    values = [(end, x, random.normal(), 1.0) for end in ends for x in places]
    if own_totals:
        header, rows = "variable,step", [("total", *row) for row in values]
    else:
        header = "variable,statistic,start,end"
        rows = [("a", "sum", row[0] - 5, *row) for row in values]
    table = write_table(folder / f"{own_totals}.csv", f"{header},x,value,error", rows)
    keys = {
        "model": {"name": f"{TOYS}:Tally", "points": points},
        "window": {"steps": 2, "count": 8},
        "ensemble": {"size": 8, "spread": only_a(0.4), "update": "transform"},
        "method": {"name": "etkf"},
        "observations": {"files": [str(table)]},
    }
    if own_totals:
        keys["observations"]["operator"] = f"{TOYS}:fresh_totals"
    # Instants in between change the sums that are open.
    instants = [(step, 3, 0.5, 0.3) for step in range(1, 16)]
    keys["observations"]["files"].insert(
        0, str(write_table(folder / "instants.csv", "step,index,value,error", instants))
    )
    return keys | {name: keys.get(name, {}) | extra for name, extra in sections.items()}


def only_a(size):
    return {"a": size, "before": 0.0, "total": 0.0}


LOCAL = {"localization": {"radius": 9}}
DROPS = {"model": {"fails": 2, "limit": 0.4}, "ensemble": {"minimum": 2}}
OPTIONS = {
    "global": {},
    "tapered": LOCAL,
    "adaptive": LOCAL | {"ensemble": {"inflation": "adaptive"}},
    "relaxed": LOCAL | {"ensemble": {"relaxation": 0.5, "rotate": True}},
    "noisy": {"ensemble": {"noise": only_a(0.1), "step_noise": only_a(0.1)}},
    "iterated": LOCAL | {"method": {"iterations": 3}, "ensemble": {"step_noise": only_a(0.1)}},
    "overlapping": LOCAL | {"window": {"steps": 3, "shift": 2}, "method": {"iterations": 2}},
    "redrawn": {"ensemble": {"update": "redraw"}},
    "control": {"method": {"name": "4denvar"}},
    "dropped": DROPS,
    "dropped and tapered": DROPS | LOCAL,
}


@pytest.mark.slow
@pytest.mark.parametrize("option", OPTIONS)
def test_sums_act_as_totals_in_the_models_state_would(tmp_path, option):
    results = []
    for own in (False, True):
        # A local analysis takes a partial sum to lie at its nearest row.
        keys = tally(tmp_path, own, on_points="localization" in OPTIONS[option], **OPTIONS[option])
        done = hpc_e4dvar.run(keys, tmp_path / str(own))
        assert done.summary["observations"]["assimilated"] == 27 + 15
        assert bool(done.summary["dropped"]) == option.startswith("dropped")
        results.append(load(done.directory))
    for name in ("a_analysis", "a_spread"):
        assert_allclose(results[0][name], results[1][name], atol=1e-9)


@pytest.mark.launched
@pytest.mark.long
@pytest.mark.parametrize("option", ["overlapping", "dropped"])
def test_any_ranks_and_resuming_give_the_same_bits(tmp_path, option):
    keys = tally(tmp_path, points=700, **OPTIONS[option])
    keys["localization"] = {"radius": 200} if "localization" in keys else {}
    whole = hpc_e4dvar.run(keys, tmp_path / "whole")
    assert bool(whole.summary["dropped"]) == (option == "dropped")
    words = "run", write_config(tmp_path / "c.toml", keys), "-o", tmp_path / "parts", "--resume"
    for ranks, count in ((3, 4), (2, 8)):
        done = command(*words, "--set", f"window.count={count}", ranks=ranks, limit=100)
        assert done.returncode == 0, done.stderr
    assert_same_bits(tmp_path / "whole", tmp_path / "parts")


@pytest.mark.slow
def test_a_run_can_be_carried_on_from_within_an_interval(tmp_path):
    hpc_e4dvar.run(tally(tmp_path), tmp_path / "whole")
    for count in (1, 2, 5, 6, 8):
        hpc_e4dvar.run(tally(tmp_path, window={"count": count}), tmp_path / "parts", resume=True)
    assert_same_bits(tmp_path / "whole", tmp_path / "parts")


@pytest.mark.slow
def test_damaged_sums_are_not_resumed_from(tmp_path):
    keys = tally(tmp_path, window={"count": 4}, output={"checkpoint_every": 1})
    hpc_e4dvar.run(keys, tmp_path / "parts")
    sums = max((tmp_path / "parts").rglob("sums.bin"))
    sums.write_bytes(bytes(sums.stat().st_size))
    keys["window"]["count"] = 8
    with pytest.warns(RuntimeWarning, match="sums.bin does not match its checksum"):
        hpc_e4dvar.run(keys, tmp_path / "parts", resume=True)
    hpc_e4dvar.run(keys, tmp_path / "whole")
    assert_same_bits(tmp_path / "whole", tmp_path / "parts")


def test_a_sum_that_is_added_after_its_start_is_named_and_left_out(tmp_path):
    hpc_e4dvar.run(tally(tmp_path, ends=[5], window={"count": 4}), tmp_path / "out")
    with pytest.warns(RuntimeWarning) as caught:
        summary = hpc_e4dvar.run(tally(tmp_path), tmp_path / "out", resume=True).summary
    assert any(str(one.message).startswith("9 of the observations") for one in caught)
    seen = load(tmp_path / "out", "observations.nc")
    sums = seen.statistic.values == 2
    assert (seen.fate[sums] == np.where(seen.step[sums] == 10, Fate.OUTSIDE_TIME, 0)).all()
    assert np.isfinite(load(tmp_path / "out").a_analysis).all()
    assert np.isfinite(summary["fit"]["assimilated"]["analysis"])


def ramp(folder, rows, header="start,end,statistic,value,error", **keys):
    table = write_table(folder / "o.csv", header, rows)
    config = {
        "model": {"name": f"{TOYS}:Ramp"},
        "window": {"steps": 2, "count": 3},
        "ensemble": {"size": 4, "spread": 0.1},
        "observations": {"files": [table], **keys},
    }
    summary = hpc_e4dvar.run(config, folder / "out").summary
    return load(folder / "out", "observations.nc").sortby("line"), summary["warnings"]


def test_results_give_each_interval_and_its_fate(tmp_path):
    spans = [(0, 5), (0, 5), (1, 5), (-1, 3), (4, 7), (3, 3)]
    rows = [(*span, "sum", 14, 1) for span in spans] + [("", 3, "mean", 1, 1), (2, 2, "", 2, 1)]
    seen, _ = ramp(tmp_path, rows)
    late = [Fate.OUTSIDE_TIME] * 3
    assert seen.fate.values.tolist() == [0, Fate.DUPLICATE, 0, *late, Fate.MISSING_VALUE, 0]
    assert seen.free[[0, 2, 7]].values.tolist() == [15, 14, 2]
    assert seen.statistic[[0, 2, 7]].values.tolist() == [2, 2, 0]
    assert (seen.start[2], seen.time[2]) == (date(1), date(5))
    assert np.isnat(seen.start[7])


def test_an_operator_acts_on_each_step_before_the_sum(tmp_path):
    seen, _ = ramp(tmp_path, [(1, 5, "sum", 54, 1)], operator=f"{TOYS}:squared")
    assert seen.free.item() == 4 + 9 + 16 + 25


def test_an_amount_is_compared_with_a_rate_times_the_step(tmp_path):
    seen, _ = ramp(tmp_path, [(1, 5, "sum", 1.4, 0.1)], units={"rain": "cm"})
    assert_allclose([seen.value.item(), seen.error.item(), seen.free.item()], [14, 1, 14])


def test_a_sum_of_part_of_a_step_is_questioned(tmp_path):
    _, warnings = ramp(tmp_path, [(date(0.5), date(3), "sum", 6, 1)])
    assert any("do not last a whole number of steps" in warning for warning in warnings)


def test_thinning_averages_only_equal_intervals(tmp_path):
    rows = [(0, 4, "sum", 9, 1), (0, 4, "sum", 11, 1), (1, 4, "sum", 9, 1), (0, 4, "mean", 2, 1)]
    seen, _ = ramp(tmp_path, rows, thinning={"method": "average"})
    used = seen.fate.values == 0
    assert sorted(seen.value.values[used]) == sorted(seen.free.values[used]) == [2, 9, 10]


@pytest.mark.parametrize("method", ["4dvar", "3dvar", "reduced-4dvar"])
def test_adjoint_methods_refuse(tmp_path, method):
    table = write_table(tmp_path / "o.csv", HEADER, [(0, 2, "mean", 0, 1, 1)])
    with pytest.raises(InputError, match=f"'{method}' cannot assimilate means or sums"):
        hpc_e4dvar.run(setup(method=method, observations={"files": [table]}), tmp_path / "out")
