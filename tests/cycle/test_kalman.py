"""Every option, at every scale, against the exact Kalman smoother."""

from dataclasses import replace

import numpy as np
import pytest
from gaussian import draw
from launching import load
from setups import toy

from hpc_e4dvar import Axis, Variable, run
from hpc_e4dvar.experiment.load import load_config
from hpc_e4dvar.experiment.run import evaluate

pytestmark = pytest.mark.filterwarnings("ignore:The (dropped modes|innovations)")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_runs(tmp_path, seed):
    problem = draw(seed)
    problem.check(problem.run(tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize("seeds", np.arange(300).reshape(6, -1), ids=lambda seeds: seeds[0])
def test_arrays(seeds):
    for seed in seeds:
        problem = draw(seed, single=True)
        problem.check(problem.analyze())


def test_with_every_mode_the_members_do_not_depend_on_units():
    for seed in range(60):
        problem = replace(draw(seed, single=True), modes=None)
        units = 2.0 ** np.random.default_rng(seed).integers(-26, 27, problem.size)
        scaled = replace(
            problem,
            matrix=problem.matrix * units[:, None] / units,
            members=problem.members * units,
            rows=[
                (s, r, *units[r % problem.size] * np.array([v, e])) for s, r, v, e in problem.rows
            ],
        )
        np.testing.assert_array_equal(scaled.analyze() / units, problem.analyze())


def test_tapered_iterations_repeat_the_analysis_of_a_model_that_stands_still(tmp_path):
    problem = replace(draw(3), method="pod", modes=None, inflation=1.2)
    config = replace(problem, matrix=np.eye(problem.size)).config(tmp_path)
    results = []
    for count in (1, 4):
        keys = {"localization.radius": 300, "method.iterations": count, "output.every": 1}
        results.append(load(run(config, tmp_path / str(count), overrides=keys).directory))
    prior = np.tile(problem.members.std(axis=0), results[0].sizes["index"] // problem.size)
    assert results[1].iterations.max() > 1
    for name in ("state_analysis", "state_spread"):
        assert abs((results[0][name] - results[1][name]) / prior).max() < problem.tolerance


@pytest.mark.slow
def test_local_iterations_with_no_taper_match_global_ones_on_a_chaotic_model():
    keys = {"window.steps": 8, "twin.every": 8, "window.count": 100, "window.spin_up": 20}
    keys |= {"ensemble.size": 20, "ensemble.inflation": 1.44, "method.iterations": 10}
    whole, local = (
        evaluate(load_config("lorenz96-standard", keys | {"localization.radius": radius}))[0]
        for radius in (None, 1e6)
    )
    assert whole["rmse"]["window_end"] < 0.5
    assert local["rmse"]["window_end"] == pytest.approx(whole["rmse"]["window_end"], rel=0.05)


class Carried:
    """Advection round a ring, by one point a step."""

    size, variables = 60, (Variable("u", [Axis("x", np.arange(60), period=60)]),)

    def initial_state(self):
        return np.zeros(self.size)

    def advance(self, states, step, count):
        return np.roll(states, count, axis=1)


@pytest.mark.parametrize("error", [0.3, 0.1, 0.02, 0.001])
def test_tapered_iterations_do_not_spoil_a_linear_problem(error):
    config = {
        "model": {"name": f"{__file__}:Carried"},
        "window": {"steps": 6, "count": 1},
        "ensemble": {"size": 20, "spread": 1, "correlation": 2},
        "localization": {"radius": 10},
        "twin": {"error": error, "stride": 6, "initial_error": 1},
    }

    def score(count):
        runs = (
            load_config(config, {"seed": seed, "method.iterations": count}) for seed in range(4)
        )
        return np.mean([evaluate(run)[0]["rmse"]["window_end"] for run in runs])

    assert max(score(2), score(20)) < 1.1 * score(1)


def test_untapered_iterations_see_at_once_that_a_problem_is_linear():
    keys = {"model.nx": 3, "model.ny": 2, "localization.radius": 1e9, "method.iterations": 2}
    assert evaluate(
        load_config(
            toy("Sheet", ensemble={"spread": 0.01}, twin={"initial_error": 0.01, "error": 0.01}),
            keys,
        )
    )[1]["converged"].all()
