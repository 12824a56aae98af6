"""The POD of a trajectory's snapshots, and the reduced space that it gives."""

from dataclasses import dataclass

import numpy as np

from hpc_e4dvar.analysis.basis import Truncation
from hpc_e4dvar.analysis.frames import combine, on_frame, state_gram
from hpc_e4dvar.analysis.information import signed, spectrum
from hpc_e4dvar.cycle.windows import Window
from hpc_e4dvar.errors import DivergenceError
from hpc_e4dvar.grid.bounds import Bounds
from hpc_e4dvar.parallel.exact import ExactSum, allreduce
from hpc_e4dvar.parallel.layout import RowLayout
from hpc_e4dvar.parallel.streams import Purpose, stream
from hpc_e4dvar.parallel.transpose import sharing
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.variational.covariance import Dense, Root
from hpc_e4dvar.variational.dynamics import Dynamics
from hpc_e4dvar.variational.subspace import Subspace


@dataclass(frozen=True)
class Pod:
    """`modes` that are orthonormal in the metric, about the snapshots' weighted `mean`."""

    mean: np.ndarray
    modes: Subspace
    eigenvalues: np.ndarray


@dataclass(frozen=True)
class Snapshots:
    """States of `dynamics` with these `weights`, evenly spaced over a window, ends included.

    They lie on one run. With a `root`, each is on a run of its own instead, which starts from a
    draw of that covariance. `metric` weighs this rank's `rows`. Every rank calls each method.
    """

    world: World
    rows: RowLayout
    metric: np.ndarray | None
    dynamics: Dynamics
    bounds: Bounds
    weights: list[float]
    truncation: Truncation
    root: Root | None
    seed: int

    def take(self, window: Window, state: np.ndarray) -> np.ndarray:
        """This rank's share of the snapshots that start from `state`."""
        world, dynamics, root = self.world, self.dynamics, self.root
        steps = (
            np.linspace(window.start, window.end, len(self.weights)).round().astype(int).tolist()
        )
        own = sharing(world, len(steps), len(state)).members.own
        snapshots = np.empty((len(own), len(state)))
        with world.together(), world.timer.phase("forecast"):
            if root is None:  # every rank stops at the same steps, for the same bits
                for number, step in enumerate(steps[: own.stop if own else 0]):
                    before = steps[max(number - 1, 0)]
                    state = dynamics.advance(state, before, step - before)
                    if number in own:
                        snapshots[number - own.start] = state
            else:
                for snapshot, number in zip(snapshots, own, strict=True):
                    random = stream(self.seed, Purpose.PERTURBATION, window.number, number)
                    start = self.bounds.clipped(
                        state + root.apply(random.standard_normal(root.size))
                    )[0]
                    snapshot[:] = dynamics.advance(
                        start, window.start, steps[number] - window.start
                    )
            if not np.isfinite(snapshots).all():
                raise DivergenceError(
                    f"window {window.number}: a snapshot is not finite. Try a smaller "
                    'ensemble.spread, or variational.trajectory = "background".'
                )
        return snapshots

    def decompose(self, snapshots: np.ndarray) -> Pod:
        """Solve W^½XᵀAXW^½ μ = σ²μ, so that ψ = XW^½μ/σ. `snapshots` are this rank's.

        X holds their departures from the mean, A is the metric, and W the weights, summing to 1.
        """
        world, size, count, metric = self.world, self.rows.size, len(self.weights), self.metric
        weights = np.array(self.weights)
        weights /= weights.sum()
        blocks, total = [], ExactSum((count, count))
        for rows, block in sharing(world, count, size).blocks(snapshots[:, None]):
            with world.timer.phase("gram"):
                blocks.append(block[:, 0].copy())
                scale = None if metric is None else np.sqrt(metric[self.rows.local(rows)])
                total.add(state_gram(block, scale))
        (gram,) = allreduce(world, [total])
        departures = on_frame(np.sqrt(weights)[:, None] * (np.eye(count) - weights), 0.0)
        with world.timer.phase("eigenproblem"):
            values, vectors = world.on_root(lambda: spectrum(departures @ gram @ departures.T))
        kept = self.truncation.count(values)
        mixing = (signed(vectors[:, :kept]) / np.sqrt(values[:kept])).T @ departures
        with world.timer.phase("reconstruction"):
            means = [combine(block, on_frame(weights, 1.0)) for block in blocks]
            mean = np.concatenate(world.allgather(np.concatenate([np.empty(0), *means])))
            return Pod(
                mean, Subspace(world, kept, size, [combine(b, mixing) for b in blocks]), values
            )

    def reduced_root(self, modes: Subspace, root: Root) -> Subspace:
        """ΨC^½, where C = ΨᵀABAΨ is the covariance of the background error's coefficients.

        That needs no inverse of B, and gives back B when the modes span the whole space.
        """
        projected = modes.weighted(self.metric).mapped(
            lambda directions: np.array([root.transpose(direction) for direction in directions])
        )
        covariance = projected.inner(projected)
        return modes.combined(self.world.on_root(lambda: Dense(covariance).matrix))
