"""Everything that a run is set up from, and that stays the same from window to window."""

import numpy as np

from hpc_e4dvar.analysis.methods import METHODS
from hpc_e4dvar.boundary.calls import Inside
from hpc_e4dvar.config.schema import Config
from hpc_e4dvar.coupling.model import System
from hpc_e4dvar.coupling.registry import find_class
from hpc_e4dvar.cycle.windows import Schedule
from hpc_e4dvar.errors import InputError, suggest
from hpc_e4dvar.grid.positions import Positions
from hpc_e4dvar.observations.supply import Supply, TableSupply, TwinSupply
from hpc_e4dvar.parallel.layout import MemberLayout, even_shares
from hpc_e4dvar.parallel.transpose import Transposer
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.variational.dynamics import build_with_jax, require_adjoint


class Problem:
    """The models, layouts, observations and windows. Building it finds most bad input.

    The ranks share `total` runs. First come the `members`, then a control run if the method has
    one; these are the `runs` that an analysis changes. The free run follows, and in a twin
    experiment the true run.
    """

    def __init__(self, config: Config, world: World) -> None:
        self.config, self.world = config, world
        self.method = METHODS[config.method.name]
        self.members = config.members
        self.runs = self.free = self.members + self.method.control
        self.total = self.runs + 1 + (config.twin is not None)
        self.layout = MemberLayout(np.diff(even_shares(self.total, world.size)), world.rank)
        world.root_first(self._build)
        if config.twin is None:
            self.supply: Supply = TableSupply(config, self.system, self.rows, world)
        with world.together():
            ends = self.system.last_step, self.supply.last_step
            self.schedule = Schedule(config, self.system.size, *ends)
        self.supply.close_at(self.schedule[self.schedule.count - 1].end)

    def _build(self) -> None:
        config = self.config
        self.system = self._system(config.model.arguments)
        self.grid = self.system.augmented
        self.transposer = Transposer(self.world, self.layout, self.grid.size)
        self.rows = self.transposer.rows
        self.truth = None
        if config.twin:
            self.truth = self.system
            if config.twin.model:
                self.truth = self._system({**config.model.arguments, **config.twin.model})
            if self.truth.augmented.size != self.grid.size:
                raise InputError("twin.model: the true model must have the same size as the model.")
            self.supply = TwinSupply(config.twin, config.seed, self.system.size, self.rows)
        model, operator = self.system.model, config.observations.operator
        self.observe = (
            find_class(operator, "observations.operator")
            if operator
            else getattr(model, "observe", None)
        )
        if not (self.observe is None or callable(self.observe)):
            raise InputError("the model: `observe` must be a function of (states, step, index).")
        if self.method.adjoint:
            require_adjoint(model, config.method.name)
        if hasattr(model, "initial_members") and self.members not in (0, model.member_count):
            raise InputError(
                f"ensemble.size: the model starts from {model.member_count} members of its own. "
                "Set the size to that."
            )
        self.positions = None
        if config.localised:
            radii = config.localization.radius, config.localization.vertical_radius
            self.positions = Positions(self.grid, *radii)
        self.spread = self._per_variable("ensemble.spread", config.ensemble.spread, complete=True)
        self.noise = self._per_variable("ensemble.noise", config.ensemble.noise, complete=False)
        noise, true = config.ensemble.step_noise, config.twin.step_noise if config.twin else 0.0
        self.step_noise = self._per_variable("ensemble.step_noise", noise, complete=False)
        self.true_noise = self._per_variable("twin.step_noise", true, complete=False)
        drawn = config.redraws or not hasattr(model, "initial_members")
        #: For each variable, the largest spread that the configuration itself gives the members.
        self.sound_spread = {
            name: max(spread * drawn, self.noise[name], self.step_noise[name])
            for name, spread in self.spread.items()
        }
        errors = config.variational.model_error
        self.model_error = self._per_variable("variational.model_error", errors, complete=False)
        self.metric = self._metric()
        self.lower, self.upper = self._own_rows("lower", -np.inf), self._own_rows("upper", np.inf)

    def _system(self, arguments: dict[str, object]) -> System:
        model, keys = build_with_jax(self.config.model.name, arguments), self.config.parameters
        return System(model, keys.estimate, keys.spread)

    def _per_variable(
        self, key: str, given: float | dict[str, float], complete: bool
    ) -> dict[str, float]:
        names = self.system.grid.variables
        if not isinstance(given, dict):
            return dict.fromkeys(names, given)
        for name in given:
            if name not in names:
                raise InputError(f"{key}.{name}: no such variable. {suggest(name, names)}")
        if complete and (missing := [name for name in names if name not in given]):
            raise InputError(f"{key}: add a value for '{missing[0]}', even if it is 0.")
        return {name: given.get(name, 0.0) for name in names}

    def _metric(self) -> np.ndarray | None:
        """The weight of each of this rank's rows, or None if every weight is 1."""
        if self.config.method.metric == "model":
            return self._own_rows("weight", 1.0)
        spreads = {name: self.spread.get(name, 0.0) for name in self.grid.variables}
        return self.grid.per_row({n: s and s**-2 for n, s in spreads.items()}, self.rows.own)

    def _own_rows(self, attribute: str, neutral: float) -> np.ndarray | None:
        values = {name: getattr(v, attribute) for name, v in self.grid.variables.items()}
        if all(np.all(np.asarray(value) == neutral) for value in values.values()):
            return None
        return self.grid.per_row(values, self.rows.own)

    def clip(self, runs: np.ndarray, rows: slice) -> int:
        """Move (..., rows) values onto their bounds. Returns how many were outside."""
        own, count = self.rows.local(rows), 0
        for bound, beyond in ((self.lower, np.less), (self.upper, np.greater)):
            if bound is not None and (outside := beyond(runs, bound[own])).any():
                np.copyto(runs, bound[own], where=outside)
                count += int(np.count_nonzero(outside))
        return count

    def name(self, run: int) -> str:
        """What to call a run's files."""
        if run < self.members:
            return f"member-{run:03d}"
        return ("control", "free", "truth")[run - self.free + 1]

    def close(self) -> None:
        """Let the models clean up."""
        for system in {self.system, self.truth or self.system}:
            if callable(close := getattr(system.model, "close", None)):
                with Inside("the model's close()"):
                    close()

    def place(self, row: int) -> str:
        """What to call a row in a message."""
        if self.system.named or row >= self.system.size:
            return f"{self.grid.place(row)} (row {row})"
        return f"row {row}"

    def label(self, run: int) -> str:
        """What to call a run in a message."""
        if run < self.members:
            return f"member {run}"
        return ("the control run", "the free run", "the true run")[run - self.free + 1]
