"""One twin experiment of the reduced-order slides: its set-up, and what is measured in it."""

import json
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.analysis.methods import METHODS
from hpc_e4dvar.config.schema import Config
from hpc_e4dvar.coupling.registry import build_model
from hpc_e4dvar.cycle.record import Batch
from hpc_e4dvar.disk.files import write_text
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment.load import dump_config, load_config
from hpc_e4dvar.experiment.setup import Setup, set_up
from hpc_e4dvar.experiment.wiring import metric_of, start_cycle
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.observations.located import Located
from hpc_e4dvar.observations.supply import TwinSupply
from hpc_e4dvar.parallel.launch import limited_threads
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.variational.cycle import AdjointCycle
from hpc_e4dvar.variational.dynamics import Dynamics

#: Observations come this often.
INTERVAL_SECONDS = 6 * 3600
#: B's standard deviation of height, in m. The background's error is a draw of B.
SPREAD = 30.0
#: DAS-II observes one value in this many.
STRIDE = 17


@dataclass(frozen=True)
class Experiment:
    """A method's `keys` on the observing `system` "DAS-I" or "DAS-II"."""

    system: str
    label: str
    keys: Mapping[str, Any] = field(default_factory=dict)

    @property
    def title(self) -> str:
        """What tables and figures call it."""
        modes = self.keys.get("method.modes")
        return f"{self.label}, {modes} modes" if modes else self.label


def shared_model(**keys: Any) -> Any:
    """One model for all experiments, since it takes longer to compile than most take to run."""
    return _model(**dict(sorted(keys.items())))


@cache
def _model(**keys: Any) -> Any:
    return build_model("shallow-water", keys)


class _Exact(TwinSupply):
    """DAS-I: true values, weighted so that the cost is their misfit in the energy norm."""

    def __init__(self, setup: Setup) -> None:
        rows = setup.transposer.rows
        metric = metric_of("model", setup.model.grid, {}, rows.own)
        assert setup.config.twin
        assert metric is not None
        super().__init__(setup.config.twin, 0, setup.model.grid, rows)
        self._error = metric**-0.5

    def measure(self, observations: Located, truth: np.ndarray) -> None:
        observations.value[:] = truth
        observations.error[:] = self._error[observations.index - self.rows.own.start]


def configure(experiment: Experiment, model: Mapping[str, Any], seed: int) -> Config:
    """The experiment's configuration, for the shallow-water model with the keys `model`."""
    seconds = shared_model(**model).step_seconds
    if (interval := round(INTERVAL_SECONDS / seconds)) * seconds != INTERVAL_SECONDS:
        raise InputError(f"model.step_seconds: {seconds:g} s must divide 6 h here. Change it.")
    full = experiment.system == "DAS-I"
    keys = {
        "seed": seed,
        "model": {"name": f"{__name__}:shared_model", **model},
        "window": {"steps": 4 * interval, "count": 1},
        "ensemble": {"spread": SPREAD},
        "variational": {"covariance": "none" if full else "spread", "condition_number": False},
        "twin": {
            "error": 1.0,
            "relative_error": 0.001,
            "every": 4 * interval + 1,
            "offsets": [interval * number for number in range(1, 5)],
            "stride": 1 if full else STRIDE,
            "initial_error": SPREAD,
        },
        "output": {"every": 4 * interval},
    }
    return load_config(keys, experiment.keys)


def measured(world: World, experiment: Experiment, config: Config, path: Path) -> dict[str, Any]:
    """The experiment's results. They are kept in `path`, and reused if its set-up is the same."""
    setup = experiment.system + dump_config(config)
    kept: dict[str, Any]
    kept = world.on_root(lambda: json.loads(path.read_text("utf-8")) if path.exists() else {})
    if kept.get("setup") != setup:
        kept = _run(world, experiment, config, path.parent) | {"setup": setup}
        world.on_root(lambda: write_text(path, json.dumps(kept)))
    return kept


def _run(world: World, experiment: Experiment, config: Config, folder: Path) -> dict[str, Any]:
    method = METHODS[config.method.name]
    with set_up(config, world) as given, limited_threads(), np.errstate(all="ignore"):
        setup = replace(given, supply=_Exact(given)) if experiment.system == "DAS-I" else given
        cycle, dynamics = start_cycle(setup), Dynamics(setup.model)
        with world.together():  # so that no method is timed compiling
            dynamics.advance(state := setup.model.initial_state(), 0, 1)
            if method.adjoint and world.is_root:
                dynamics.adjoint(state, state, 0, 1)
        wall, cpu = time.perf_counter(), time.process_time()
        batch = cycle.recorder.batch([cycle.run(setup.schedule[0], folder)])
        wall, cpu = time.perf_counter() - wall, sum(world.allgather(time.process_time() - cpu))
    result: dict[str, Any] = {
        "wall_seconds": wall,
        "cpu_seconds": cpu,
        "forward_runs": setup.roster.analysed,
    }
    if isinstance(cycle, AdjointCycle):
        gradients = cycle.minimum.evaluations
        result["forward_runs"] += gradients + 1 + method.truncates
        result |= {"adjoint_runs": gradients, "costs": cycle.minimum.costs}
    shares = world.gather(batch.states["time"])
    return world.on_root(lambda: result | _scores(setup.model.grid, batch, shares))


def _scores(grid: Grid, batch: Batch, shares: list[dict[str, np.ndarray]]) -> dict[str, Any]:
    """Errors in the energy norm at the window's two ends, and maps of the first error in height."""
    states = {name: np.hstack([own[name] for own in shares]) for name in shares[0]}
    weight = grid.per_row({n: v.weight for n, v in grid.variables.items()})
    scores: dict[str, Any] = {name: c[0].tolist() for name, c in batch.scores["window"].items()}
    for name in ("background", "analysis"):
        error = states[name] - states["truth"]
        height = error[0, grid.rows["h"]].reshape(grid.variables["h"].shape)
        scores[f"{name}_error"] = np.sqrt(error**2 @ weight).tolist()
        scores[f"{name}_map"] = height.round(2).tolist()
    axes = grid.variables["h"].axes
    return scores | {axis.name: axis.points.tolist() for axis in axes}
