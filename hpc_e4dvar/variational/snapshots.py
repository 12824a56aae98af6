"""The POD of a trajectory's snapshots, and the reduced space that it gives."""

from dataclasses import dataclass

import numpy as np

from hpc_e4dvar.analysis.frames import combine, on_frame, state_gram
from hpc_e4dvar.analysis.information import spectrum
from hpc_e4dvar.cycle.windows import Window
from hpc_e4dvar.errors import DivergenceError
from hpc_e4dvar.experiment.parts import Problem
from hpc_e4dvar.parallel.exact import ExactSum, allreduce
from hpc_e4dvar.parallel.streams import Purpose, stream
from hpc_e4dvar.variational.cost import Bounds
from hpc_e4dvar.variational.covariance import Dense, Root
from hpc_e4dvar.variational.dynamics import Dynamics
from hpc_e4dvar.variational.subspace import Subspace, sharing


@dataclass(frozen=True)
class Pod:
    """`modes` that are orthonormal in the metric, about the snapshots' weighted `mean`."""

    mean: np.ndarray
    modes: Subspace
    eigenvalues: np.ndarray


def take_snapshots(
    problem: Problem, dynamics: Dynamics, window: Window, state: np.ndarray, root: Root | None
) -> np.ndarray:
    """This rank's share of `ensemble.size` states, evenly spaced over the window, ends included.

    They lie on the run from `state`. With a `root`, each is on a run of its own instead, which
    starts from `state` plus a draw of that covariance.
    """
    config, world = problem.config, problem.world
    steps = np.linspace(window.start, window.end, config.ensemble.size).round().astype(int).tolist()
    own = sharing(world, len(steps), len(state)).members.own
    snapshots, bounds = np.empty((len(own), len(state))), Bounds(problem.grid)
    with world.together(), world.timer.phase("forecast"):
        if root is None:  # every rank stops at the same steps, for the same bits
            for number, step in enumerate(steps[: own.stop if own else 0]):
                before = steps[max(number - 1, 0)]
                state = dynamics.advance(state, before, step - before)
                if number in own:
                    snapshots[number - own.start] = state
        else:
            for snapshot, number in zip(snapshots, own, strict=True):
                random = stream(config.seed, Purpose.PERTURBATION, window.number, number)
                start = bounds.clip(state + root.apply(random.standard_normal(root.size)))[0]
                snapshot[:] = dynamics.advance(start, window.start, steps[number] - window.start)
        if not np.isfinite(snapshots).all():
            raise DivergenceError(
                f"window {window.number}: a snapshot is not finite. Try a smaller ensemble.spread, "
                'or variational.trajectory = "background".'
            )
    return snapshots


def decompose(problem: Problem, snapshots: np.ndarray) -> Pod:
    """Solve W^½XᵀAXW^½ μ = σ²μ, so that ψ = XW^½μ/σ. Every rank calls this with its `snapshots`.

    X holds their departures from the mean, A is the metric, and W their weights, which sum to 1.
    """
    config, world, size = problem.config, problem.world, problem.system.size
    count, metric = config.ensemble.size, problem.metric
    weights = np.array(config.variational.snapshot_weights or [1.0] * count)
    weights /= weights.sum()
    blocks, total = [], ExactSum((count, count))
    for rows, block in sharing(world, count, size).blocks(snapshots[:, None]):
        with world.timer.phase("gram"):
            blocks.append(block[:, 0].copy())
            scale = None if metric is None else np.sqrt(metric[problem.rows.local(rows)])
            total.add(state_gram(block, scale))
    (gram,) = allreduce(world, [total])
    departures = on_frame(np.sqrt(weights)[:, None] * (np.eye(count) - weights), 0.0)
    with world.timer.phase("eigenproblem"):
        values, vectors = world.on_root(lambda: spectrum(departures @ gram @ departures.T))
    kept = config.method.truncation.count(values)
    mixing = (vectors[:, :kept] / np.sqrt(values[:kept])).T @ departures
    with world.timer.phase("reconstruction"):
        means = [combine(block, on_frame(weights, 1.0)) for block in blocks]
        mean = np.concatenate(world.allgather(np.concatenate([np.empty(0), *means])))
        return Pod(mean, Subspace(world, kept, size, [combine(b, mixing) for b in blocks]), values)


def reduced_root(problem: Problem, modes: Subspace, root: Root) -> Subspace:
    """ΨC^½, where C = ΨᵀABAΨ is the covariance of the background error's coefficients.

    That needs no inverse of B, and gives back B when the modes span the whole space.
    """
    projected = modes.weighted(problem.metric).mapped(
        lambda directions: np.array([root.transpose(direction) for direction in directions])
    )
    covariance = projected.inner(projected)
    return modes.combined(problem.world.on_root(lambda: Dense(covariance).matrix))
