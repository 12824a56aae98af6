"""One window of an adjoint method: forecast the background, minimise, and run the analysis."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.analysis.basis import Basis
from hpc_e4dvar.analysis.solve import Solution
from hpc_e4dvar.config.sections import MethodSection, VariationalSection
from hpc_e4dvar.coupling.roster import Role
from hpc_e4dvar.cycle.loop import Cycle
from hpc_e4dvar.cycle.reconstruct import LEADING_MODES, Fields, shows_modes
from hpc_e4dvar.cycle.record import Record
from hpc_e4dvar.cycle.updates import GlobalUpdate
from hpc_e4dvar.cycle.windows import Window
from hpc_e4dvar.errors import DivergenceError
from hpc_e4dvar.grid.bounds import Bounds
from hpc_e4dvar.observations.located import joined
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.storage.pieces import piece_writer
from hpc_e4dvar.variational.background import EnsembleBackground, Prior, StaticBackground
from hpc_e4dvar.variational.cost import Cost, Objective
from hpc_e4dvar.variational.covariance import Root
from hpc_e4dvar.variational.dynamics import Dynamics, Persistence
from hpc_e4dvar.variational.minimise import Algorithm, Minimum, condition_number, minimise
from hpc_e4dvar.variational.misfit import Misfit, RowOperator
from hpc_e4dvar.variational.snapshots import Pod, Snapshots
from hpc_e4dvar.variational.subspace import Subspace


@dataclass
class AdjointCycle:
    """The control run of `cycle` carries the estimate. There are members only if B comes from them.

    `correlation` is that of grouped observation errors, and `model_error` is Q^½. With `snapshots`,
    the minimum is sought among their modes. The latest window leaves its `minimum`, and in a
    reduced space its `hessian`, on every rank.
    """

    cycle: Cycle
    method: MethodSection
    keys: VariationalSection
    background: StaticBackground | EnsembleBackground
    operator: RowOperator
    correlation: float
    model_error: Root | None
    snapshots: Snapshots | None

    def __post_init__(self) -> None:
        self.ensemble, self._world = self.cycle.ensemble, self.cycle.ensemble.world
        self.recorder = self.cycle.recorder
        self._dynamics, self._bounds = Dynamics(self.ensemble.model), Bounds(self.ensemble.grid)

    def run(self, window: Window, folder: Path | None = None) -> Record:
        """Run one window. `folder` takes its modes, on request."""
        world, first, pod = self._world, self._whole(Role.CONTROL), None
        if self.snapshots:
            origin = self._whole(Role.TRUTH) if self.keys.trajectory == "truth" else first
            pod = self.snapshots.decompose(self.snapshots.take(window, origin))
        prior = self.background.take(first, window, folder)
        innovations, fields = prior.innovations, prior.fields
        with world.timer.phase("observations"):
            parts = world.allgather(innovations.observations)
            misfit = Misfit(joined(parts), self.operator, self.correlation)

        with world.timer.phase("minimisation" if world.is_root or pod else "waiting"):
            cost = self._cost(window, first, misfit, fields.steps)
            objective = self._objective(window, cost, first, prior.root, pod)
            start, errors = self._minimise(objective, misfit)
            with world.together():
                shares: list[tuple[np.ndarray, np.ndarray] | None] = [None] * world.size
                if world.is_root:
                    levels, fitted = self._analysis(window, cost, misfit, start, errors, prior)
                    rows = np.split(levels, self.ensemble.rows.edges[1:-1], axis=1)
                    ends = np.cumsum([len(part) for part in parts])
                    shares = list(zip(rows, np.split(fitted, ends[:-1]), strict=True))
        with world.timer.phase("reconstruction"):
            ((fields.analysis, innovations.columns["analysis"]),) = world.exchange(shares)
            analysis = fields.analysis[fields.steps.index(window.next_start)]
            self.ensemble.of(Role.CONTROL)[:] = np.concatenate(world.allgather(analysis))
            if self.ensemble.roster.members:
                fields.clipped += self.cycle.perturber.renew(analysis, window.number + 1)
        with world.timer.phase("output"):
            if pod and folder:
                self._keep_modes(window, pod, fields, folder)
            update = self._update(objective, misfit)
            record = self.recorder.window(window, fields, innovations, update)
            record.amended = self._scores(pod) if world.is_root else {}
            return record

    def _whole(self, role: Role) -> np.ndarray:
        """One run's state, on every rank."""
        return np.vstack(self._world.allgather(self.ensemble.of(role)))[0]

    def _cost(self, window: Window, first: np.ndarray, misfit: Misfit, kept: list[int]) -> Cost:
        if self.method.name != "3dvar":
            return Cost(self._dynamics, misfit, self._bounds, window.start)
        with self._world.together():
            steps = [*kept, *misfit.steps] if self._world.is_root else []
            run = Cost(self._dynamics, misfit, None, window.start).run(first, steps)[0]
        return Cost(Persistence(run), misfit, None, window.start)

    def _objective(
        self, window: Window, cost: Cost, first: np.ndarray, root: Root, pod: Pod | None
    ) -> Objective:
        has_prior = self.keys.covariance != "none"
        if pod and self.snapshots:
            if self.keys.trajectory == "truth":
                coefficients = pod.modes.weighted(self.snapshots.metric).transpose(first - pod.mean)
                first = pod.mean + pod.modes.apply(coefficients)
            root = (
                self.snapshots.reduced_root(pod.modes, root)
                if has_prior and pod.modes.size
                else pod.modes
            )
        world = self._world if isinstance(root, Subspace) else World()
        return Objective(
            world, cost, first, root, has_prior, self.model_error, window.end - window.start
        )

    def _minimise(
        self, objective: Objective, misfit: Misfit
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The analysis at the window's start, and the model errors, on rank 0 at least."""
        world, keys, reduced = self._world, self.keys, self.snapshots is not None
        algorithm: Algorithm = "Newton" if keys.newton else "BFGS" if reduced else "L-BFGS-B"
        self.hessian, found = np.empty((0, 0)), Minimum(np.empty(0), [0.0])
        answer: tuple[np.ndarray, np.ndarray | None] = objective.origin, None
        with world.together():
            if misfit.count and (world.is_root or objective.world is world):
                limits = self.method.iterations, self.method.tolerance
                found = minimise(objective, algorithm, *limits)
                answer = objective.expand(found.control)
                if reduced and keys.condition_number and objective.size:
                    self.hessian = objective.hessian(found.control)
        self.minimum = world.broadcast(replace(found, control=np.empty(0)))
        return answer

    def _analysis(
        self,
        window: Window,
        cost: Cost,
        misfit: Misfit,
        start: np.ndarray,
        errors: np.ndarray | None,
        prior: Prior,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The analysed (levels, size) states that are kept, and what they give for observations."""
        fields = prior.fields
        states, free = cost.run(start, [*fields.steps, *misfit.steps], errors)
        if window.end not in states:
            raise DivergenceError(
                f"window {window.number}: the run from the analysis is not finite after step "
                f"{max(states)}. Try a smaller ensemble.spread, or bounds on the variables."
            )
        for step, state in states.items():
            states[step], inside = self._bounds.clipped(state)
            fields.clipped += int(np.count_nonzero(~(inside & free.get(step, True))))
        return np.array([states[step] for step in fields.steps]), misfit.predict(states)

    def _keep_modes(self, window: Window, pod: Pod, fields: Fields, folder: Path) -> None:
        layout, number = self.ensemble.rows, window.number
        if shows_modes(number):
            fields.modes = np.full((LEADING_MODES, layout.count), np.nan)
            for rows, block in zip(layout.blocks(), pod.modes.blocks, strict=True):
                fields.modes[: len(block), layout.local(rows)] = block[:LEADING_MODES]
        if self.cycle.reconstructor.output.modes and layout.count:
            with piece_writer(folder / "modes", number, layout, [window.start]) as save:
                for rows, block in zip(layout.blocks(), pod.modes.blocks, strict=True):
                    save(rows, block[:, None])

    def _update(self, objective: Objective, misfit: Misfit) -> GlobalUpdate:
        """The minimisation, in the terms in which the ensemble methods are recorded."""
        nothing, costs = np.empty(0), self.minimum.costs
        basis = Basis(nothing, nothing, nothing, objective.root.size)
        solution = Solution(nothing, (costs[0], costs[-1]))
        return GlobalUpdate(basis, solution, misfit.count, len(costs) - 1)

    def _scores(self, pod: Pod | None) -> dict[str, Any]:
        minimum = self.minimum
        scores: dict[str, Any] = {
            "converged": np.int8(minimum.converged),
            "evaluations": minimum.evaluations,
            "gradient_reduction": minimum.reduction,
            "inflation": self.cycle.solver.inflation,
        }
        if pod:
            scores |= {
                "eigenvalues": pod.eigenvalues,
                "condition_number": condition_number(self.hessian),
            }
        if not self.ensemble.roster.members:  # no record may be empty
            scores = {"eigenvalues": np.zeros(1), "dropped": np.zeros(1, np.int8)} | scores
        return scores
