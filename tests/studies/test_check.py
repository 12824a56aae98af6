"""What `check` finds in a model, and what it lets pass."""

import numpy as np
import pytest
from launching import EXAMPLES
from member_files import copier, save_records

from hpc_e4dvar import Axis, Parameter, Variable
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.models.lorenz96.model import Lorenz96
from hpc_e4dvar.studies.check.command import check

X = [Axis("x", np.arange(4))]


class Pair:
    """A large variable and a small one, which both decay."""

    size = 8
    variables = (Variable("large", X), Variable("small", X))
    parameters = tuple(Parameter(name, 1.0, 0.1) for name in ("rate", "idle", "later"))

    def __init__(self, fault: str = "", amount: float = 0.0):
        self.fault, self.amount, self.random = fault, amount, np.random.default_rng(5)
        if fault == "diagnostic":
            self.variables = (Variable("large", X), Variable("small", X, weight=0))

    def initial_state(self):
        return np.repeat([1e8, 1e-8], 4)

    def advance(self, states, step, count, parameters=None):
        given = parameters or {}
        if self.fault == "cold" and step == 0:
            states[:, 4:] = 1e-8
        for now in range(step, step + count):
            states *= 1 - 0.001 * np.reshape(given.get("rate", 1.0), (-1, 1))
            if now > 8:
                states[:, 4:] += 1e-9 * np.reshape(given.get("later", 1.0), (-1, 1))
        error = {
            "restart": 1.0,
            "late": max(count - 9, 0),
            "noise": self.random.standard_normal(4),
            "batch": len(states),
        }.get(self.fault, 0.0)
        states[:, 4:] += self.amount * 1e-9 * error
        if self.fault in ("overwrite", "diagnostic"):
            states[:, 4:] += 1e-16 * states[:, :4] - states[:, 4:]
        if self.fault == "deaf":
            states[:] = step + count
        return states


class Logged(Pair):
    calls = []  # noqa: RUF012

    def advance(self, states, step, count):
        self.calls.append((step, count))
        return states


class SinglePrecision:
    """A chaotic model whose restarts are rounded."""

    size = 40

    def __init__(self):
        self.model = Lorenz96()
        self.initial_state = self.model.initial_state

    def advance(self, states, step, count):
        return self.model.advance(states, step, count).astype(np.float32)


class Observing(Pair):
    def observe(self, states, step, index):
        return square(states, step, index)

    def observe_adjoint(self, state, sensitivity, step, index):
        return skewed_adjoint(state, sensitivity, step, index)


def square(states, step, index):
    return (states[:, index] / np.where(index < 4, 1e8, 1e-8)) ** 2


def square_adjoint(state, sensitivity, step, index):
    slope = 2 * state[index] / np.where(index < 4, 1e8, 1e-8) ** 2
    return np.bincount(index, slope * sensitivity, len(state))


skewed = square


def skewed_adjoint(*arguments):
    return square_adjoint(*arguments) * np.repeat([1, 1.01], 4)


def findings(source, overrides=None):
    lines = []
    check(source, overrides or {}, lines.append)
    return [line.removeprefix("model").strip() for line in lines if line.startswith("model")]


def warnings(source, overrides=None):
    return [line for line in findings(source, overrides) if line.startswith("warning")]


def case(fault="", amount=0.0, name="Pair", **sections):
    return {
        "model": {"name": f"{__name__}:{name}", "fault": fault, "amount": amount},
        "window": {"steps": 4, "count": 10},
        "ensemble": {"size": 4, "spread": {"large": 1e7, "small": 1e-9}},
        "twin": {"error": 1.0},
    } | sections


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("restart", "stops and starts again"),
        ("late", "stops and starts again"),
        ("noise", "two runs"),
        ("batch", "depends on the others"),
    ],
)
def test_a_difference_is_held_to_its_own_variables_spread(fault, message):
    with pytest.raises(InputError, match=f"{message}.*'small' differs"):
        findings(case(fault, 1.0))
    for amount in (1e-8, 1e-4):
        assert any(message in line and "'small'" in line for line in warnings(case(fault, amount)))


def test_small_errors_that_add_up_are_not_taken_for_chaos():
    with pytest.raises(InputError, match="at step 12"):
        findings(case("restart", 0.01))


def test_the_model_is_chained_where_a_run_stops_it():
    sections = {
        "method": {"snapshots": "observed"},
        "output": {"every": 4},
        "twin": {"error": 1.0, "every": 3},
    }
    assert "ok: a run in 6 advances to step 12 equals an unbroken one" in findings(
        case(name="Logged", **sections)
    )
    assert [call for call in Logged.calls if call[0]] == [(3, 1), (4, 2), (6, 2), (8, 1), (9, 3)]


def test_chaos_does_not_turn_a_small_restart_error_into_a_failure():
    keys = case(window={"steps": 80, "count": 3}, ensemble={"size": 4, "spread": 1.0})
    (line,) = warnings(keys | {"model": {"name": f"{__name__}:SinglePrecision"}})
    assert "by little" in line


def test_what_the_model_ignores_is_named():
    (line,) = warnings(case("overwrite"))
    assert "ignores 'small'" in line
    (line,) = warnings(case(parameters={"estimate": ["rate", "idle", "later"]}))
    assert "ignores the parameter 'idle'" in line
    assert not warnings(case("diagnostic"))
    with pytest.raises(InputError, match="ignores 'large', 'small'"):
        findings(case("deaf"))


def test_a_variable_that_is_read_only_at_a_restart_is_not_ignored():
    assert not warnings(case("cold"))


def test_an_operators_adjoint_is_tested_by_variable():
    right = findings(case(observations={"operator": f"{__name__}:square"}))
    assert "ok: square_adjoint() passes the Taylor test, at order 2.00" in right
    with pytest.raises(InputError, match=r"skewed_adjoint\(\) fails"):
        findings(case(observations={"operator": f"{__name__}:skewed"}))
    with pytest.raises(InputError, match=r"observe_adjoint\(\) fails"):
        findings(case(name="Observing"))


def external(folder, spread, **keys):
    model = {"name": "external"} | copier(str(folder), **keys)
    return case(
        model=model, window={"steps": 50, "count": 9}, ensemble={"size": 4, "spread": spread}
    )


def test_an_external_model_is_launched_a_few_times_and_land_is_no_finding(tmp_path):
    (template := tmp_path / "template").mkdir()
    save_records(template / "input.nc", options={"fill_value": 2.0})
    command = ["sh", "-c", 'echo >> "$0"; cp input.nc output.nc', str(tmp_path / "log")]
    assert not warnings(external(template, 1.0, command=command))
    assert len((tmp_path / "log").read_text()) == 9 + 3 + 24 + 1


def test_an_external_model_that_never_reads_its_input_fails(tmp_path):
    save_records(tmp_path / "input.nc")
    keys = external(tmp_path, 1.0, command=["cp", "{template}/input.nc", "output.nc"])
    with pytest.raises(InputError, match="ignores 'u'"):
        findings(keys, {"window.count": 1, "window.steps": 2})


def test_coarse_storage_is_named_and_not_taken_for_a_deaf_model(tmp_path):
    save_records(tmp_path / "input.nc", kind="i2")
    (line,) = warnings(external(tmp_path, 0.01), {"window.count": 1, "window.steps": 2})
    assert "'u' is stored in steps of 1," in line


@pytest.mark.parametrize(
    "source",
    ["soil", "lorenz96", EXAMPLES / "heat" / "config.toml"],
)
def test_sound_models_give_no_warning(source):
    assert not warnings(source)
