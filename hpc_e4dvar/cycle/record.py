"""What each window adds to the results, gathered on rank 0 and summed in row order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_e4dvar.cycle.ensemble import Ensemble
from hpc_e4dvar.cycle.innovations import Innovations
from hpc_e4dvar.cycle.local import LocalUpdate
from hpc_e4dvar.cycle.reconstruct import Fields
from hpc_e4dvar.cycle.updates import Update
from hpc_e4dvar.cycle.windows import Window
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.grid.translation import without_holes
from hpc_e4dvar.observations.quality import innovation_sums

#: Records by table and column. Every column's first axis counts the table's records.
Tables = dict[str, dict[str, np.ndarray]]

ESTIMATES = ("free", "background", "analysis")
GROUPS = {"assimilated": Fate.ASSIMILATED, "withheld": Fate.WITHHELD}


@dataclass(frozen=True)
class Recorder:
    """Scores are weighted by the `metric` of this rank's rows. Windows may be `overlapping`."""

    ensemble: Ensemble
    metric: np.ndarray | None
    overlapping: bool
    iterates: bool

    def window(
        self, window: Window, fields: Fields, innovations: Innovations, update: Update, whole: bool
    ) -> Tables:
        """The window's records on rank 0. Unless `whole`, states and observations are left out."""
        rows = self.ensemble.rows
        if (team := self.ensemble.world.leading(rows.owners)) is None:
            return {}
        tables: Tables = {}
        for table, name, values in _states(window, fields, self.overlapping) if whole else ():
            # One by one, so that only one is in memory as a message too.
            if pieces := team.gather(values):
                tables.setdefault(table, {})[name] = _joined(pieces)
            del pieces
        squares = [self._squares(fields, rows.local(block)) for block in rows.blocks()]
        own = squares, fields.inflation, fields.clipped, innovations.record(window.fresh.start)
        if not (parts := team.gather(own)):
            return {}
        all_squares, factors, clipped, observations = zip(*parts, strict=True)
        if "time" in tables:
            tables["time"]["step"] = np.array(window.stored, np.int64)
        if "modes" in tables:
            tables["modes"]["window"] = np.array([window.number])
        scores = self._solution(update, [pair for part in factors for pair in part])
        scores |= {"start_step": window.start, "end_step": window.end, "clipped": sum(clipped)}
        scores |= _errors(np.sum([block for part in all_squares for block in part], axis=0))
        scores["dropped"] = np.zeros(self.ensemble.roster.members, np.int8)
        scores["dropped"][list(fields.dropped)] = 1
        prior = scores["inflation"] * update.basis.widening
        return tables | observation_tables(
            observations, scores, prior, window.number if whole else None
        )

    def _squares(self, fields: Fields, own: slice) -> np.ndarray:
        """(quantities, levels) weighted sums over one block: weight, spread², and each error²."""
        values = [np.ones_like(fields.spread[:, own]), fields.spread[:, own]]
        if fields.truth is not None:
            values += [getattr(fields, name)[:, own] - fields.truth[:, own] for name in ESTIMATES]
        squares = np.square(values)
        if self.metric is not None:
            squares *= self.metric[own]
        if self.ensemble.translation:
            squares = without_holes(squares)
        return squares.sum(axis=2)

    def _solution(self, update: Update, factors: list[tuple[float, int]]) -> dict[str, Any]:
        solution, used = update.solution, sum(count for _, count in factors)
        eigenvalues = np.zeros(self.ensemble.roster.members)
        eigenvalues[: len(solution.eigenvalues)] = solution.eigenvalues
        scores = {
            "n_observations": update.count,
            "n_modes": update.basis.n_modes,
            "eigenvalues": eigenvalues,
            "cost_background": update.first_cost,
            "cost_analysis": np.nan if isinstance(update, LocalUpdate) else solution.cost[1],
            "iterations": update.iteration,
            "converged": np.int8(update.converged or not update.count or not self.iterates),
            "inflation": sum(total for total, _ in factors) / used if used else 1.0,
        }
        return (
            scores if update.basis.modes is None else scores | {"unused_share": update.basis.unused}
        )


def observation_tables(
    parts: Sequence[dict[str, np.ndarray]],
    scores: dict[str, Any],
    inflation: float,
    window: int | None,
) -> Tables:
    """A window's `scores` with its fit to the ranks' observations, and with a `window` those too.

    `inflation` takes the members' variance to that of the prior.
    """
    columns = {name: _joined([part[name] for part in parts]) for name in parts[0]}
    scores = scores | _fit(columns, inflation)
    tables = {"window": {name: np.asarray(value)[None] for name, value in scores.items()}}
    if window is not None:
        order = np.argsort(columns["step"], kind="stable")
        tables["observation"] = {name: column[order] for name, column in columns.items()}
        tables["observation"]["window"] = np.full(len(order), window)
    return tables


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def _states(
    window: Window, fields: Fields, overlapping: bool
) -> Iterator[tuple[str, str, np.ndarray]]:
    """This rank's rows of each stored column, after its table and name."""
    if window.stored:
        levels = np.searchsorted(fields.steps, window.stored)
        names = [*ESTIMATES, "spread"] + ["truth"] * (fields.truth is not None)
        yield from (("time", name, getattr(fields, name)[levels]) for name in names)
    if overlapping:
        yield "start", "analysis", fields.analysis[:1]
    if fields.modes is not None:
        yield "modes", "values", fields.modes[None]


def _errors(sums: np.ndarray) -> dict[str, Any]:
    roots = np.sqrt(sums[1:] / sums[0])
    scores = {"rms_spread": roots[0, -1]}
    if len(roots) > 1:
        free, background, analysis = roots[1:]
        scores |= {
            "rmse_free": free[-1],
            "rmse_background": background[-1],
            "rmse_window_start": analysis[0],
            "rmse_window_end": analysis[-1],
            "error_ratio": sums[4, 1:].sum() / sums[2, 1:].sum(),
        }
    return scores


def _fit(observations: dict[str, np.ndarray], inflation: float) -> dict[str, Any]:
    """The fit of each estimate to each group of observations, and the size of the innovations."""
    fate, value, error = (observations[name] for name in ("fate", "value", "error"))
    misses = np.square([observations[name] - value for name in ESTIMATES])
    # Checkpoints store this many counts. Later fates are met before any window.
    scores: dict[str, Any] = {"fates": np.bincount(fate, minlength=Fate.BACKGROUND_CHECK + 1)}
    for group, code in GROUPS.items():
        chosen = fate == code
        means = np.nansum(misses[:, chosen], axis=1) / scores["fates"][code]
        scores |= {f"fit_{group}_{n}": m for n, m in zip(ESTIMATES, np.sqrt(means), strict=True)}
    used = fate == Fate.ASSIMILATED
    innovation, prior = value - observations["background"], inflation * observations["spread"] ** 2
    scores["innovations"] = innovation_sums(innovation[used], prior[used], error[used])
    offered = used | (fate == Fate.BACKGROUND_CHECK)
    variance = error[offered] ** 2
    expected = np.sum(1 + observations["spread"][offered] ** 2 / variance)
    return scores | {"innovation_ratio": np.sum(misses[1, offered] / variance) / expected}
