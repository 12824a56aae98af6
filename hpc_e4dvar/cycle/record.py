"""What windows add to the results.

A window only leaves its raw pieces. Many are then scored together, which spreads the cost of the
calls and messages when windows are small. States and observations stay on the ranks that have them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpc_e4dvar.cycle.ensemble import Ensemble
from hpc_e4dvar.cycle.innovations import Innovations
from hpc_e4dvar.cycle.local import LocalUpdate
from hpc_e4dvar.cycle.reconstruct import Fields
from hpc_e4dvar.cycle.scores import ESTIMATES, Columns, fit_scores, state_scores
from hpc_e4dvar.cycle.updates import Update
from hpc_e4dvar.cycle.windows import Window
from hpc_e4dvar.parallel.ordering import end_to_end

#: Records by table and column. Every column's first axis counts the table's records.
Tables = dict[str, Columns]

#: Windows wait to be scored and written until those on some rank hold this many bytes.
BATCH_BYTES = 1 << 22
#: About what a window's Python objects take, and what an observation's columns do.
_WINDOW_BYTES, _OBSERVATION_BYTES = 4096, 128


@dataclass(slots=True)
class Record:
    """One window on this rank. Its arrays must not change until it is in a `Batch`.

    `solved` has the scores of the solution, which `amended` adds to or replaces. `widening` and the
    inflation take the members' variance to that of the prior.
    """

    window: Window
    fields: Fields
    observed: Columns
    solved: dict[str, Any]
    widening: float
    bytes: int
    amended: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Batch:
    """Consecutive windows: their `scores` and other small tables, on rank 0, and this rank's share.

    That is its rows of the `states`, and the columns of what it has `observed`, if it has any rows.
    """

    scores: Tables
    states: Tables
    observed: Columns


@dataclass(frozen=True)
class Recorder:
    """Scores are weighted by the `metric` of this rank's rows. Windows may be `overlapping`."""

    ensemble: Ensemble
    metric: np.ndarray | None
    overlapping: bool
    iterates: bool

    def window(
        self, window: Window, fields: Fields, innovations: Innovations, update: Update
    ) -> Record:
        """Keep what the window's results need. This neither computes nor communicates."""
        solution, basis = update.solution, update.basis
        solved = {
            "n_observations": update.count,
            "n_modes": basis.n_modes,
            "eigenvalues": solution.eigenvalues,
            "cost_background": update.first_cost,
            "cost_analysis": np.nan if isinstance(update, LocalUpdate) else solution.cost[1],
            "iterations": update.iteration,
            "converged": update.converged or not update.count or not self.iterates,
        }
        if basis.modes is not None:
            solved["unused_share"] = basis.unused
        fresh = window.fresh.start
        observed = innovations.record(fresh if window.observed.start < fresh else 0)
        size = _WINDOW_BYTES + 6 * fields.spread.nbytes + _OBSERVATION_BYTES * len(observed["step"])
        return Record(window, fields, observed, solved, basis.widening, size)

    def batch(self, records: Sequence[Record]) -> Batch:
        """Score consecutive windows. Every rank calls this, with the same windows."""
        ensemble, first = self.ensemble, records[0].window.number
        world, rows, fields = ensemble.world, ensemble.rows, [one.fields for one in records]
        names = [*ESTIMATES, "spread"] + ["truth"] * (fields[0].truth is not None)
        levels = end_to_end([{name: getattr(own, name) for name in names} for own in fields])
        firsts = np.cumsum([0, *(len(own.steps) for own in fields[:-1])])
        observed = self._observed(records)

        counted = world.gather([(own.inflation, own.clipped) for own in fields])
        inflation, clipped = _totals(counted)
        prior = world.broadcast(
            inflation * [one.widening for one in records] if counted else inflation
        )
        errors = state_scores(world, rows, levels, firsts, self.metric, bool(ensemble.translation))
        fit = fit_scores(world, rows, observed, first, prior)
        observed.pop("anchor", None)

        scores, states = self._stored(records, levels, firsts)
        if not world.is_root:
            return Batch({}, states, observed)
        column = self._solutions(records, inflation) | {"clipped": clipped} | errors
        column["dropped"] = np.zeros((len(records), ensemble.roster.members), np.int8)
        for marks, own in zip(column["dropped"], fields, strict=True):
            if own.dropped:
                marks[list(own.dropped)] = 1
        scores["window"] = column | fit | _columns([one.amended for one in records])
        return Batch(scores, states, observed)

    def _observed(self, records: Sequence[Record]) -> Columns:
        if not (some := [one for one in records if len(one.observed["step"])]):
            return {}
        numbers = [one.window.number for one in some]
        window = np.repeat(numbers, [len(one.observed["step"]) for one in some])
        return end_to_end([one.observed for one in some]) | {"window": window}

    def _stored(
        self, records: Sequence[Record], levels: Columns, firsts: np.ndarray
    ) -> tuple[Tables, Tables]:
        """The steps and windows at which states are stored, and this rank's rows of those."""
        when: Tables = {}
        states: Tables = {}
        stored = [
            first + one.fields.steps.index(step)
            for first, one in zip(firsts.tolist(), records, strict=True)
            for step in one.window.stored
        ]
        if stored:
            steps = [step for one in records for step in one.window.stored]
            unbroken = stored[-1] - stored[0] + 1 == len(stored)  # which needs no copy
            which = slice(stored[0], stored[-1] + 1) if unbroken else np.array(stored)
            when["time"] = {"step": np.array(steps, np.int64)}
            states["time"] = {name: values[which] for name, values in levels.items()}
        if self.overlapping:
            states["start"] = {"analysis": levels["analysis"][firsts]}
        modes = {r.window.number: r.fields.modes for r in records if r.fields.modes is not None}
        if modes:
            when["modes"] = {"window": np.array(list(modes))}
            states["modes"] = end_to_end([{"values": values[None]} for values in modes.values()])
        return when, states

    def _solutions(self, records: Sequence[Record], inflation: np.ndarray) -> Columns:
        eigenvalues = np.zeros((len(records), self.ensemble.roster.members))
        for row, one in zip(eigenvalues, records, strict=True):
            row[: len(one.solved["eigenvalues"])] = one.solved["eigenvalues"]
        column = _columns([one.solved | {"eigenvalues": 0.0} for one in records])
        column |= {"eigenvalues": eigenvalues, "converged": column["converged"].astype(np.int8)}
        share = {name: column.pop(name) for name in ("unused_share",) if name in column}
        column |= {"inflation": inflation} | share
        column["start_step"] = np.array([one.window.start for one in records])
        column["end_step"] = np.array([one.window.end for one in records])
        return column


def _columns(rows: list[dict[str, Any]]) -> Columns:
    """A column for each key of any of the `rows`. Those that lack it have NaN."""
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: np.array([row.get(name, np.nan) for row in rows]) for name in names}


def _totals(
    ranks: list[list[tuple[list[tuple[float, int]], int]]],
) -> tuple[np.ndarray, np.ndarray]:
    """Each window's mean inflation and its clipped values, from each rank's counts of them."""
    inflation, clipped = [], []
    for window in zip(*ranks, strict=True):
        total, used, moved = 0.0, 0, 0
        for blocks, own in window:
            moved += own
            for factors, count in blocks:
                total, used = total + factors, used + count
        inflation.append(total / used if used else 1.0)
        clipped.append(moved)
    return np.array(inflation), np.array(clipped, np.int64)
