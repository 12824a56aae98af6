"""Members that blow up or raise are named, and dropped if that is allowed. Sound ones are not."""

import numpy as np
import pytest
import tomli_w
from launching import TESTS, assert_same_bits, command, load
from numpy.testing import assert_allclose, assert_array_equal
from offline import MEMBERS, analysed, case
from setups import write_table
from toys.members import Tagged

import hpc_e4dvar
from hpc_e4dvar.analysis.outliers import blown_up, find_peaks
from hpc_e4dvar.cycle.soundness import sums_of_squares
from hpc_e4dvar.errors import DivergenceError, InputError, RunError


def config(folder, name="Tagged", minimum=None, rows=((3, 3, 4.0, 0.5),), **model):
    table = write_table(folder / "table.csv", "step,index,value,error", rows)
    ensemble = {"size": model.get("count", 8), "spread": 1.0}
    return {
        "model": {"name": f"{TESTS / 'toys/members.py'}:{name}", **model},
        "window": {"steps": 3, "count": 1},
        "ensemble": ensemble | ({"minimum": minimum} if minimum else {}),
        "method": {"name": "pod", "energy": 1.0},
        "observations": {"files": [str(table)]},
    }


@pytest.mark.slow
@pytest.mark.parametrize("bad", [[1], [8], [2, 5, 8]])
@pytest.mark.parametrize(
    ("name", "fault", "row"),
    [
        *(("Tagged", fault, 1) for fault in ("1e12", "-1e30", "1e30", "1e200", "raise")),
        ("Tagged", "1e12", 3),
        *(("Observed", fault, 3) for fault in ("1e12", "-1e30", "nan", "raise")),
    ],
)
def test_the_analysis_is_the_kalman_update_of_the_survivors(tmp_path, name, fault, row, bad):
    hpc_e4dvar.run(config(tmp_path, name, 5, fault=fault, row=row, bad=bad), tmp_path / "out")
    living = np.delete(Tagged().members, np.subtract(bad, 1), axis=0)
    mean, covariance = living.mean(axis=0), np.cov(living.T)
    expected = mean + covariance[3] / (covariance[3, 3] + 0.25) * (4 - mean[3])
    result = load(tmp_path / "out")
    assert_allclose(np.r_[result.a_analysis[-1], result.b_analysis[-1]], expected[:6], rtol=1e-10)
    assert_array_equal(np.flatnonzero(result.dropped[0]) + 1, bad)


@pytest.mark.parametrize("count", [2, 3, 4, 8])
@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
def test_a_blow_up_is_named_in_any_units(tmp_path, unit, count):
    keys = config(tmp_path, fault="1e12", bad=[1], unit=unit, count=count)
    with pytest.raises(DivergenceError, match=r"member 0 became .* 'a' at x = 10 .* by step 2"):
        hpc_e4dvar.run(keys, tmp_path / "out")


@pytest.mark.parametrize(
    ("fault", "method", "who"),
    [("1e12", "etkf", "free"), ("-1e30", "4denvar", "control"), ("nan", "etkf", "free")],
)
def test_other_runs_are_never_dropped(tmp_path, fault, method, who):
    keys = config(tmp_path, minimum=2, fault=fault, bad=[4.5]) | {"method": {"name": method}}
    with pytest.raises(DivergenceError, match=f"the {who} run became .* 'a' at x = 10"):
        hpc_e4dvar.run(keys, tmp_path / "out")


def test_an_adjoint_method_names_its_true_run(tmp_path):
    keys = config(tmp_path, "Reversible") | {"method": {"name": "4dvar"}, "observations": {}}
    keys["twin"] = {"error": 1.0, "model": {"fault": "1e12", "bad": [4.5]}}
    with pytest.raises(DivergenceError, match=r"the true run became 1e\+12 in 'a' at x = 10"):
        hpc_e4dvar.run(keys, tmp_path / "out")


@pytest.mark.parametrize("fault", ["-1e30", "nan"])
def test_a_member_that_starts_badly_is_refused(tmp_path, fault):
    with pytest.raises(InputError, match=r"member 2 starts as .* in 'a' at x = 10"):
        hpc_e4dvar.run(config(tmp_path, "Spoilt", fault=fault), tmp_path / "out")


def test_too_many_failures_end_the_run(tmp_path):
    with pytest.raises(RunError, match=r"only 6 members .* member 1, .*no convergence"):
        hpc_e4dvar.run(config(tmp_path, minimum=7, fault="raise", bad=[2, 3]), tmp_path / "out")


def test_a_code_in_half_of_the_members(tmp_path):
    with pytest.raises(DivergenceError, match=r"member \d became -1e\+30 in row 0"):
        hpc_e4dvar.run(config(tmp_path, "Dry", rows=[(1, 1, 6, 0.1)]), tmp_path / "out")


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "start", "windows"), [(1e5, 0, 1), (1e5, 1, 1), (3, 1, 12)])
def test_growth_land_and_a_drifting_free_run_are_sound(tmp_path, factor, start, windows):
    rows = [(3 * n, 0, 0.0, 1.0) for n in range(1, windows + 1)]
    keys = config(tmp_path, "Growing", rows=rows, factor=factor, start=start)
    keys |= {"window": {"steps": 3, "count": windows}, "method": {"name": "etkf"}}
    hpc_e4dvar.run(keys, tmp_path / "out")
    assert_allclose(load(tmp_path / "out").state_free[-1], [start * factor ** (3 * windows), -1e30])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "fault"), [("Tagged", "1e12"), ("Observed", "raise")])
def test_three_ranks_drop_the_same_members(tmp_path, name, fault):
    rows = [(3, 3, 4.0, 0.5), (3, 500, 4.0, 0.5)]
    keys = config(tmp_path, name, 5, rows, fault=fault, bad=[2, 8], width=300, row=400)
    (tmp_path / "case.toml").write_text(tomli_w.dumps(keys))
    hpc_e4dvar.run(keys, tmp_path / "one")
    done = command("run", tmp_path / "case.toml", "-o", tmp_path / "three", ranks=3, limit=90)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("a member is dropped") == 2
    assert_same_bits(tmp_path / "one", tmp_path / "three")


@pytest.mark.parametrize("method", ["pod", "etkf"])
@pytest.mark.parametrize("member", [0, 5])
@pytest.mark.parametrize("value", [1e12, -1e30])
def test_arrays_are_refused_before_they_change(method, member, value):
    members = np.random.default_rng(0).normal(280, 1, (6, 2, 9))
    members[:, :, 0] = -1e30
    predicted = members[:, 1, 1:4].copy()
    spoilt = members.copy()
    spoilt[member, 1, 7] = value
    given = spoilt.copy()
    with pytest.raises(InputError, match=rf"members: member {member} is .* at \(1, 7\)"):
        hpc_e4dvar.analyze(given, predicted, np.full(3, 280), 1.0, method=method, overwrite=True)
    assert_array_equal(given, spoilt)
    predicted[member, 2] = value
    with pytest.raises(InputError, match=rf"predicted: member {member} is .* at \(2,\)"):
        hpc_e4dvar.analyze(members, predicted, np.full(3, 280), 1.0, method=method)


def test_a_file_is_named(tmp_path):
    members = MEMBERS.copy()
    members[3, 1, 2, 1] = 1e12
    with pytest.raises(InputError, match=r"m3\.nc: member 3 is 1e\+12 in 'v' at lat = .*level 1"):
        analysed(case(tmp_path, members))


def verdict(members, **options):
    return blown_up(find_peaks(members[:, None], 0), len(members), **options)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3, 4, 10, 40])
def test_long_tails_are_sound(count):
    random, shape = np.random.default_rng(count), (count, 50)
    for _ in range(100):
        shower = np.zeros(shape)
        shower[0, 3] = 1.0
        centres = random.normal(25, 3, (count, 1))
        for members in (
            shower,
            random.standard_cauchy(shape),
            10 ** random.normal(0, 3, shape),
            random.lognormal(0, 3, (count, 1)),
            np.exp(-((np.arange(50) - centres) ** 2)),
            np.linspace(-1, 1, count)[:, None] + 1e-17,
        ):
            for unit in (1e-20, 1.0, 6e20):
                assert verdict(members * unit) == []
        assert verdict(np.c_[random.normal(size=shape), 1e20 * shower], mixed=True) == []


@pytest.mark.parametrize("count", [2, 3, 4, 10, 40])
def test_up_to_half_may_blow_up_and_all_may_hold_codes(count):
    random = np.random.default_rng(count)
    for _ in range(100):
        members = random.normal(size=(count, 50))
        bad = sorted(random.choice(count, random.integers(1, count // 2 + 1), replace=False))
        members[bad, random.integers(50, size=len(bad))] = 10 ** random.uniform(12, 18, len(bad))
        assert verdict(members * 10 ** random.uniform(-20, 20)) == bad
    members = random.normal(size=(count, 50))
    members[range(count), range(count)] = np.float32(-1e30)
    assert verdict(members) == list(range(count))


@pytest.mark.parametrize("unit", [1e-20, 1.0, -1e9])
@pytest.mark.parametrize(
    ("mean", "spread", "values"),
    [(280, 1, [1e6, 1e12]), (280, 1, 10.0 ** np.arange(6, 14)), (1e5, 100, [-1e10])],
)
def test_blow_ups_of_any_rate_and_sign_are_all_found(mean, spread, values, unit):
    members = np.random.default_rng(0).normal(mean, spread, (20, 3))
    members[: len(values), 1] = values
    assert verdict(members * unit) == list(range(len(values)))


def heat(folder, steps, **model):
    keys = config(folder, "Heat", rows=[(steps, 0, 280.3, 0.5)], **model)
    keys |= {"window": {"steps": steps, "count": 1}, "parameters": {"estimate": ["k"]}}
    keys["ensemble"]["size"] = 30
    return hpc_e4dvar.run(keys, folder / "out").summary["warnings"]


def test_some_unstable_members_end_the_run(tmp_path):
    with pytest.raises(DivergenceError, match="blown up"):
        heat(tmp_path, 60)


@pytest.mark.parametrize("steps", [40, 400])
def test_members_that_are_all_unstable_are_warned_of(tmp_path, steps):
    warnings = " ".join(heat(tmp_path, steps, k=0.6, spread=1e-4))
    assert "grown absurdly" in warnings
    assert "no spread" not in warnings


def test_a_parameter_works_though_the_first_guess_is_uniform(tmp_path):
    assert heat(tmp_path, 3, k=0.2, spread=0.02) == []


@pytest.mark.parametrize("model", [{}, {"rough": True, "upper": 500.0}])
def test_rain_above_a_floor_is_sound(tmp_path, model):
    keys = config(tmp_path, "Rain", rows=[(1, 0, 0.3, 0.5)], **model)
    keys["ensemble"] = {"size": 20, "spread": {"q": 1, "rain": 0}}
    assert hpc_e4dvar.run(keys, tmp_path / "out").summary["warnings"] == []
    assert load(tmp_path / "out").rain_spread[-1] > 0.01


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_arrays_of_rain_above_a_floor_are_sound(unit):
    rain = 1e-12 * np.random.default_rng(0).random((20, 1))
    rain[:2, 0] = 3, 8
    mean = hpc_e4dvar.analyze(rain * unit, rain * unit, [unit], unit).members.mean() / unit
    assert_allclose(mean, 1 + (rain.mean() - 1) / (rain.var(ddof=1) + 1))
    rain[0] = 1e12
    with pytest.raises(InputError, match="members: member 0"):
        hpc_e4dvar.analyze(rain * unit, rain[::-1].clip(0, 1) * unit, [unit], unit)


@pytest.mark.parametrize("row", [0, 4095, 299_998])
def test_the_screen_of_long_rows_sees_a_wave_that_sums_to_nothing(row):
    members = np.random.default_rng(0).normal(size=(3, 1, 300_000))
    members[1, 0, row : row + 2] = 1e12, -1e12
    first, wave, last = sums_of_squares(members)[:, 0]
    assert 0.25 < first / last < 4
    assert wave > 1e20
