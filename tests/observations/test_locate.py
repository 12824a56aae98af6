"""Placing observations on steps and rows, and the fate of each."""

from dataclasses import fields

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.table import Fate, Table
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Axis, Clock, Variable
from hpc_e4dvar.observations.locate import locate

NAN = np.nan
LINE = Grid([Variable(name, [Axis("x", [0.0, 1.0, 2.0])]) for name in ("a", "b")])


def table(coords=None, **columns):
    coords = {name: np.array(own, dtype=float) for name, own in (coords or {}).items()}
    count = len(next(iter({**coords, **columns}.values())))
    defaults = {"value": np.arange(count, dtype=float), "error": np.ones(count)}
    if "time" not in columns:
        defaults["step"] = np.zeros(count)
    arrays = {"fate": np.zeros(count, dtype=np.int8), **defaults}
    arrays.update((name, np.array(own)) for name, own in columns.items())
    return Table("table.csv", np.arange(count), coords=coords, **arrays)


def by_line(located):
    return located.take(np.argsort(located.line))


def simulate(axis, state, places):
    located = by_line(locate([table({axis.name: places})], Grid([Variable("a", [axis])]), None))
    values = (located.weights * np.asarray(state)[located.rows]).sum(axis=1)
    return np.where(located.fate == Fate.OUTSIDE_DOMAIN, NAN, values)


@given(st.lists(st.tuples(st.integers(2, 5), st.booleans()), min_size=1, max_size=4))
def test_interpolation_agrees_with_scipy(layout):
    random = np.random.default_rng(0)
    points = [np.cumsum(random.uniform(0.1, 2, n))[:: -1 if down else 1] for n, down in layout]
    field = Variable("field", [Axis(f"x{i}", own) for i, own in enumerate(points)])
    grid = Grid([Variable("first", [Axis("y", [0, 1, 2])]), field])
    state = random.normal(size=grid.size)
    places = np.array([random.uniform(own.min() - 0.2, own.max() + 0.2, 60) for own in points])
    for own, along in zip(points, places, strict=True):
        along[random.choice(60, 20)] = random.choice(own, 20)
    coords = {f"x{i}": along for i, along in enumerate(places)}

    located = by_line(locate([table(coords, variable=["field"] * 60)], grid, None))

    values = state[grid.rows["field"]].reshape(field.shape)
    held = [along.clip(own.min(), own.max()) for own, along in zip(points, places, strict=True)]
    expected, inside = RegularGridInterpolator(points, values)(np.transpose(held)), True
    for own, along in zip(map(np.sort, points), places, strict=True):
        inside &= (1.5 * own[0] - own[1] / 2 <= along) & (along <= 1.5 * own[-1] - own[-2] / 2)
    np.testing.assert_array_equal(located.fate, np.where(inside, 0, Fate.OUTSIDE_DOMAIN))
    simulated = (located.weights * state[located.rows]).sum(axis=1)
    np.testing.assert_allclose(simulated[inside], expected[inside], atol=1e-13)
    heaviest = located.rows[np.arange(60), located.weights.argmax(axis=1)]
    np.testing.assert_array_equal(located.index, heaviest)


@pytest.mark.parametrize("start", [0, -180])
def test_global_longitudes_wrap_in_either_convention(start):
    axis = Axis("lon", start + np.arange(0.0, 360, 30), kind="longitude")
    state, places = np.arange(12.0), np.array([-179.0, -10, 0, 170, 180, 350, 360])
    expected = np.interp(places, axis.points, state, period=360)
    np.testing.assert_allclose(simulate(axis, state, places), expected)
    assert np.isnan(simulate(axis, state, [-999.0, -9999.0])).all()


def test_regional_longitudes_do_not_close_the_circle():
    axis = Axis("lon", [-10.0, 0.0, 10.0], kind="longitude")
    np.testing.assert_array_equal(simulate(axis, [0, 2, 4], [355, 5, 180]), [1, 3, NAN])


def test_a_periodic_axis_joins_its_ends():
    axis = Axis("x", [0.0, 1.0, 2.0], period=3.0)
    np.testing.assert_array_equal(simulate(axis, [0, 2, 4], [2.5, -0.25, 4]), [2, 1, 2])


def test_the_ends_of_a_single_precision_axis_are_inside():
    axis = Axis("x", np.array([0.1, 0.4, 0.7], dtype=np.float32))
    np.testing.assert_array_equal(simulate(axis, [1, 2, 3], [0.1, 0.7]), [1, 3])


def test_single_precision_places_reach_the_ends():
    places = np.float32([0.5, 1.3, 1.3001])
    np.testing.assert_array_equal(simulate(Axis("x", [0.7, 1.1]), [1, 3], places), [1, 3, NAN])
    np.testing.assert_array_equal(
        simulate(Axis("x", [0.7, 1.1], kind="longitude"), [1, 3], places), [1, 3, NAN]
    )


def test_times_go_to_the_nearest_step():
    clock = Clock(np.datetime64("2024-01-01"), 3600.0)
    times = clock.start + np.array([-31, -30, 29, 30, 600], dtype="timedelta64[m]")
    located = by_line(locate([table(time=times, index=np.zeros(5))], LINE, clock))
    assert located.step.tolist() == [-1, 0, 0, 1, 10]
    assert located.fate.tolist() == [Fate.OUTSIDE_TIME, 0, 0, 0, 0]


def test_every_observation_has_its_fate():
    rows = [
        (1, "a", 0.5, 1.0, 1.0, 0, Fate.ASSIMILATED),
        (1, "A", 0.5, 1.0, 1.0, 0, Fate.DUPLICATE),
        (1, "a", 0.5, 2.0, 1.0, 0, Fate.ASSIMILATED),
        (1, "a", 0.4, 1.0, 1.0, 0, Fate.ASSIMILATED),
        (2, "b", 1.0, 1.0, 1.0, 0, Fate.DUPLICATE),
        (2, "b", 1.0, 1.0, 1.0, Fate.WITHHELD, Fate.WITHHELD),
        (1, "a", 0.0, NAN, 1.0, 0, Fate.MISSING_VALUE),
        (1, "a", 0.0, np.inf, 1.0, 0, Fate.MISSING_VALUE),
        (NAN, "a", 0.0, 1.0, 1.0, 0, Fate.MISSING_VALUE),
        (1, "a", NAN, 1.0, 1.0, 0, Fate.MISSING_VALUE),
        (1, "", 0.0, 1.0, 1.0, 0, Fate.MISSING_VALUE),
        (1, "a", 0.0, 1.0, 0.0, 0, Fate.INVALID_ERROR),
        (1, "a", 0.0, 1.0, -1.0, 0, Fate.INVALID_ERROR),
        (1, "a", 0.0, 1.0, NAN, 0, Fate.INVALID_ERROR),
        (-1, "a", 0.0, 1.0, 1.0, 0, Fate.OUTSIDE_TIME),
        (1, "a", 2.6, 1.0, 1.0, 0, Fate.OUTSIDE_DOMAIN),
        (1, "c", 0.0, 1.0, 1.0, 0, Fate.UNKNOWN_VARIABLE),
        (1, "a", 9.0, 1.0, 1.0, Fate.FLAGGED_BY_SOURCE, Fate.FLAGGED_BY_SOURCE),
    ]
    step, variable, x, value, error, fate, expected = zip(*rows, strict=True)
    given = table({"x": x}, step=step, variable=variable, value=value, error=error, fate=fate)
    assert by_line(locate([given], LINE, None)).fate.tolist() == list(expected)


def test_indices_off_the_state_are_counted():
    located = by_line(locate([table(index=[5, 6, -1, NAN, 1e30])], LINE, None))
    assert located.index.tolist() == [5, -1, -1, -1, -1]
    assert located.fate.tolist() == [0, 6, 6, Fate.MISSING_VALUE, Fate.OUTSIDE_DOMAIN]


def test_a_blank_index_falls_back_on_coordinates():
    given = table({"x": [NAN, 1.0, NAN]}, index=[2, NAN, NAN], variable=["", "b", "b"])
    located = by_line(locate([given], LINE, None))
    assert located.index.tolist() == [2, 4, -1]
    assert located.fate.tolist() == [0, 0, Fate.MISSING_VALUE]


@given(st.permutations(range(24)), st.integers(0, 24))
def test_neither_order_nor_division_among_tables_matters(order, cut):
    random = np.random.default_rng(1)
    x = random.choice([0.0, 0.25, 3.0], 24)
    columns = {
        "step": random.integers(2, size=24),
        "variable": random.choice(["a", "b"], 24),
        "value": random.choice([1.0, 2.0, NAN], 24),
    }

    def part(which):
        which = np.array(which, dtype=int)
        return table({"x": x[which]}, **{name: own[which] for name, own in columns.items()})

    expected = locate([part(range(24))], LINE, None)
    found = locate([part(order[:cut]), part(order[cut:])], LINE, None)
    assert (expected.fate == Fate.DUPLICATE).any()
    for name in {field.name for field in fields(found)} - {"source", "line"}:
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))


def test_no_tables_give_no_observations():
    assert locate([], LINE, None).rows.shape == (0, 1)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (table(time=[np.datetime64("2024-01-01")], index=[0]), "no clock"),
        (table({"x": [0]}), "no column 'variable' or 'index'"),
        (table({"y": [0]}, variable=["a"]), "no column 'x'"),
        (table(index=[0], variable=["b"]), "line 0, column 'index'.*rows 3 to 5"),
        (table({"x": [0]}, index=[1], variable=["a"]), "line 0, column 'index'"),
    ],
)
def test_what_cannot_be_placed_is_explained(given, message):
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        locate([given], LINE, None)


def test_no_weight_falls_on_a_masked_row():
    grid = Grid([Variable("sst", [Axis("x", [0, 1, 2, 3])], mask=[1, 1, 0, 0])])
    located = by_line(locate([table({"x": [0.25, 1.75, 2.5]})], grid, None))
    assert located.fate.tolist() == [Fate.ASSIMILATED, Fate.ASSIMILATED, Fate.OUTSIDE_DOMAIN]
    state = np.array([10.0, 14.0, NAN, NAN])
    assert (located.weights * state[located.rows]).sum(axis=1)[:2].tolist() == [11, 14]
    assert located.index[:2].tolist() == [0, 1]
