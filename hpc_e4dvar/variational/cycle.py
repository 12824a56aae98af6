"""One window of an adjoint method: forecast the background, minimise, and run the analysis."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.analysis.basis import Basis
from hpc_e4dvar.analysis.solve import Solution
from hpc_e4dvar.cycle.forecast import Forecaster
from hpc_e4dvar.cycle.innovations import Innovations
from hpc_e4dvar.cycle.loop import Cycle
from hpc_e4dvar.cycle.reconstruct import LEADING_MODES, Fields
from hpc_e4dvar.cycle.record import Tables, record_window
from hpc_e4dvar.cycle.updates import GlobalUpdate
from hpc_e4dvar.cycle.windows import Window
from hpc_e4dvar.errors import DivergenceError
from hpc_e4dvar.experiment.parts import Problem
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.storage.pieces import piece_writer
from hpc_e4dvar.variational.background import EnsembleBackground, Prior, StaticBackground
from hpc_e4dvar.variational.cost import Bounds, Cost
from hpc_e4dvar.variational.covariance import Correlated
from hpc_e4dvar.variational.dynamics import Dynamics, Persistence
from hpc_e4dvar.variational.minimise import Algorithm, Minimum, condition_number, minimise
from hpc_e4dvar.variational.misfit import Misfit, Observer, joined
from hpc_e4dvar.variational.objective import Objective
from hpc_e4dvar.variational.snapshots import Pod, decompose, reduced_root, take_snapshots
from hpc_e4dvar.variational.subspace import Subspace


class AdjointCycle(Cycle):
    """The control run carries the estimate. There are members only if B comes from them.

    The latest window leaves its `minimum`, and in a reduced space its `hessian`, on every rank.
    """

    minimum: Minimum
    hessian: np.ndarray

    def __init__(self, problem: Problem) -> None:
        self.problem, config = problem, problem.config
        self._forecaster, self._bounds = Forecaster(problem), Bounds(problem.grid)
        with problem.world.together():
            self._dynamics = Dynamics(problem.system)
            operator = config.observations.operator
            self._observer = Observer(problem.system.model, problem.observe, operator)
            self._model_error = self._perturbations = None
            if any(problem.model_error.values()):
                self._model_error = Correlated(problem, problem.model_error)
            if problem.method.truncates and config.variational.trajectory == "perturbed":
                self._perturbations = Correlated(problem, problem.spread)
        self._background = (
            EnsembleBackground(problem)
            if problem.members
            else StaticBackground(problem, self._dynamics, self._observer)
        )
        with problem.world.timer.phase("perturbation"):
            self.states = self._background.first_states()

    def assimilate(self, window: Window, folder: Path | None = None) -> Tables:
        """Run one window. Rank 0 gets its records; with no `folder`, only the scores."""
        problem, world = self.problem, self.problem.world
        first = self._whole(problem.members)
        pod = self._pod(window, first) if problem.method.truncates else None
        with world.timer.phase("observations"):
            innovations = Innovations(problem, window)
        forecast = self._forecaster.run(self.states, window, innovations.observations)
        prior = self._background.take(self.states, first, forecast, innovations, window, folder)
        with world.timer.phase("observations"):
            parts = world.allgather(innovations.observations)
            correlation = problem.config.observations.correlation or 0.0
            misfit = Misfit(joined(parts), self._observer, correlation)

        with world.timer.phase("minimisation" if world.is_root or pod else "waiting"):
            cost = self._cost(window, first, misfit, forecast.kept)
            objective = self._objective(window, cost, first, prior, pod)
            start, errors = self._minimise(objective, misfit)
            with world.together():
                shares: list[tuple[np.ndarray, np.ndarray] | None] = [None] * world.size
                if world.is_root:
                    levels, fitted = self._analysis(window, cost, misfit, start, errors, prior)
                    rows = np.split(levels, problem.rows.edges[1:-1], axis=1)
                    ends = np.cumsum([len(part) for part in parts])
                    shares = list(zip(rows, np.split(fitted, ends[:-1]), strict=True))
        with world.timer.phase("reconstruction"):
            ((prior.fields.analysis, innovations.columns["analysis"]),) = world.exchange(shares)
            self._restart(window, prior.fields)
        with world.timer.phase("output"):
            if pod and folder:
                self._keep_modes(window, pod, prior.fields, folder)
            update = self._update(objective, misfit)
            whole = folder is not None
            tables = record_window(problem, window, prior.fields, innovations, update, whole)
            if tables:
                tables["window"] |= self._scores(pod)
            return tables

    def _whole(self, run: int) -> np.ndarray:
        """One run's state, on every rank."""
        own, world = self.problem.layout.own, self.problem.world
        held = self.states[run - own.start].copy() if run in own else None
        return next(state for state in world.allgather(held) if state is not None)

    def _pod(self, window: Window, first: np.ndarray) -> Pod:
        problem, dynamics = self.problem, self._dynamics
        if problem.truth and problem.config.variational.trajectory == "truth":
            first = self._whole(problem.total - 1)
            dynamics = dynamics if problem.truth is problem.system else Dynamics(problem.truth)
        return decompose(
            problem, take_snapshots(problem, dynamics, window, first, self._perturbations)
        )

    def _cost(self, window: Window, first: np.ndarray, misfit: Misfit, kept: list[int]) -> Cost:
        cost = Cost(self._dynamics, misfit, self._bounds, window.start)
        if self.problem.config.method.name != "3dvar":
            return cost
        with self.problem.world.together():
            steps = [*kept, *misfit.steps] if self.problem.world.is_root else []
            run = Cost(self._dynamics, misfit, None, window.start).run(first, steps)[0]
        return Cost(Persistence(run), misfit, None, window.start)

    def _objective(
        self, window: Window, cost: Cost, first: np.ndarray, prior: Prior, pod: Pod | None
    ) -> Objective:
        problem, keys, root = self.problem, self.problem.config.variational, prior.root
        if pod:
            if keys.trajectory == "truth":
                coefficients = pod.modes.weighted(problem.metric).transpose(first - pod.mean)
                first = pod.mean + pod.modes.apply(coefficients)
            plain = keys.covariance == "none" or not pod.modes.size
            root = pod.modes if plain else reduced_root(problem, pod.modes, root)
        world = problem.world if isinstance(root, Subspace) else World()
        steps = window.end - window.start
        return Objective(
            world, cost, first, root, keys.covariance != "none", self._model_error, steps
        )

    def _minimise(
        self, objective: Objective, misfit: Misfit
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The analysis at the window's start, and the model errors, on rank 0 at least."""
        config, world = self.problem.config, self.problem.world
        keys, reduced = config.variational, self.problem.method.truncates
        algorithm: Algorithm = "Newton" if keys.newton else "BFGS" if reduced else "L-BFGS-B"
        self.hessian, found = np.empty((0, 0)), Minimum(np.empty(0), [0.0])
        answer: tuple[np.ndarray, np.ndarray | None] = objective.origin, None
        with world.together():
            if misfit.count and (world.is_root or objective.world is world):
                limits = config.method.iterations, config.method.tolerance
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
            states[step], inside = self._bounds.clip(state)
            fields.clipped += int(np.count_nonzero(~(inside & free.get(step, True))))
        return np.array([states[step] for step in fields.steps]), misfit.predict(states)

    def _restart(self, window: Window, fields: Fields) -> None:
        problem = self.problem
        analysis = fields.analysis[fields.steps.index(window.next_start)]
        whole, own = np.concatenate(problem.world.allgather(analysis)), problem.layout.own
        if problem.members in own:
            self.states[problem.members - own.start] = whole
        fields.clipped += self._background.renew(self.states, analysis, window.number + 1)

    def _keep_modes(self, window: Window, pod: Pod, fields: Fields, folder: Path) -> None:
        problem, number = self.problem, window.number
        if number & (number + 1) == 0:  # the same windows as for the ensemble methods
            fields.modes = np.full((LEADING_MODES, problem.rows.count), np.nan)
            for rows, block in zip(problem.rows.blocks(), pod.modes.blocks, strict=True):
                fields.modes[: len(block), problem.rows.local(rows)] = block[:LEADING_MODES]
        if problem.config.output.modes and problem.rows.count:
            with piece_writer(folder / "modes", number, problem.rows, [window.start]) as save:
                for rows, block in zip(problem.rows.blocks(), pod.modes.blocks, strict=True):
                    save(rows, block[:, None])

    def _update(self, objective: Objective, misfit: Misfit) -> GlobalUpdate:
        """The minimisation, in the terms in which the ensemble methods are recorded."""
        nothing, costs = np.empty(0), self.minimum.costs
        basis = Basis(nothing, nothing, nothing, objective.root.size)
        solution = Solution(nothing, (costs[0], costs[-1]))
        return GlobalUpdate(basis, solution, misfit.count, len(costs) - 1)

    def _scores(self, pod: Pod | None) -> dict[str, np.ndarray]:
        problem, minimum = self.problem, self.minimum
        scores: dict[str, Any] = {
            "converged": np.int8(minimum.converged),
            "evaluations": minimum.evaluations,
            "gradient_reduction": minimum.reduction,
            "inflation": float(problem.config.ensemble.inflation),
        }
        if pod:
            scores |= {
                "eigenvalues": pod.eigenvalues,
                "condition_number": condition_number(self.hessian),
            }
        if not problem.members:  # no record may be empty
            scores = {"eigenvalues": np.zeros(1), "dropped": np.zeros(1, np.int8)} | scores
        return {name: np.asarray(value)[None] for name, value in scores.items()}
