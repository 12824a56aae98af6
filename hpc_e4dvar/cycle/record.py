"""What each window adds to the results, gathered on rank 0 and summed in row order."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpc_e4dvar.cycle.innovations import Innovations
from hpc_e4dvar.cycle.reconstruct import Fields
from hpc_e4dvar.cycle.updates import Update
from hpc_e4dvar.cycle.windows import Window
from hpc_e4dvar.experiment.parts import Problem
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.observations.quality import innovation_sums

#: Records by table and column. Every column's first axis counts the table's records.
Tables = dict[str, dict[str, np.ndarray]]

ESTIMATES = ("free", "background", "analysis")
GROUPS = {"assimilated": Fate.ASSIMILATED, "withheld": Fate.WITHHELD}


def record_window(
    problem: Problem,
    window: Window,
    fields: Fields,
    innovations: Innovations,
    update: Update,
    whole: bool,
) -> Tables:
    """The window's records on rank 0. Unless `whole`, states are left out."""
    team = problem.world.leading(problem.rows.owners)
    if team is None:
        return {}
    overlapping = problem.config.shift < problem.config.window.steps
    own: dict[str, Any] = {
        "squares": [_squares(problem, fields, rows) for rows in problem.rows.blocks()],
        "inflation": fields.inflation,
        "clipped": fields.clipped,
        "observation": innovations.record(),
    }
    tables: Tables = {}
    for table, name, values in _states(window, fields, overlapping) if whole else ():
        # One by one, so that only one is in memory as a message too.
        if pieces := team.gather(values):
            tables.setdefault(table, {})[name] = _joined(pieces)
        del pieces
    parts = team.gather(own)
    if not parts:
        return {}
    if "time" in tables:
        tables["time"]["step"] = np.array(window.stored, np.int64)
    if "modes" in tables:
        tables["modes"]["window"] = np.array([window.number])
    observations = {n: _joined([p["observation"][n] for p in parts]) for n in own["observation"]}
    scores = _solution(problem, window, update, parts)
    scores |= _fit(observations, scores["inflation"] * update.basis.widening)
    scores |= _errors(problem, np.sum([b for part in parts for b in part["squares"]], axis=0))
    scores["dropped"] = np.zeros(problem.members, np.int8)
    scores["dropped"][list(fields.dropped)] = 1
    tables["window"] = {name: np.asarray(value)[None] for name, value in scores.items()}
    if whole:
        order = np.argsort(observations["step"], kind="stable")
        tables["observation"] = {name: column[order] for name, column in observations.items()}
        tables["observation"]["window"] = np.full(len(order), window.number)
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


def _squares(problem: Problem, fields: Fields, rows: slice) -> np.ndarray:
    """(quantities, levels) weighted sums over one block: weight, spread², and each error²."""
    own = problem.rows.local(rows)
    values = [np.ones_like(fields.spread[:, own]), fields.spread[:, own]]
    if fields.truth is not None:
        values += [getattr(fields, name)[:, own] - fields.truth[:, own] for name in ESTIMATES]
    squares = np.square(values)
    if problem.metric is not None:
        squares *= problem.metric[own]
    return squares.sum(axis=2)


def _errors(problem: Problem, sums: np.ndarray) -> dict[str, Any]:
    roots = np.sqrt(sums[1:] / sums[0])
    scores = {"rms_spread": roots[0, -1]}
    if problem.truth:
        free, background, analysis = roots[1:]
        scores |= {
            "rmse_free": free[-1],
            "rmse_background": background[-1],
            "rmse_window_start": analysis[0],
            "rmse_window_end": analysis[-1],
            "error_ratio": sums[4, 1:].sum() / sums[2, 1:].sum(),
        }
    return scores


def _solution(problem: Problem, window: Window, update: Update, parts: list[Any]) -> dict[str, Any]:
    solution, factors = update.solution, [pair for part in parts for pair in part["inflation"]]
    used = sum(count for _, count in factors)
    iterates = problem.config.method.iterations > 1
    eigenvalues = np.zeros(problem.members)
    eigenvalues[: len(solution.eigenvalues)] = solution.eigenvalues
    truncated: dict[str, Any] = (
        {"unused_share": update.basis.unused} if update.basis.modes is not None else {}
    )
    return truncated | {
        "start_step": window.start,
        "end_step": window.end,
        "n_observations": update.count,
        "n_modes": update.basis.n_modes,
        "eigenvalues": eigenvalues,
        "cost_background": update.first_cost,
        "cost_analysis": np.nan if problem.positions else solution.cost[1],
        "iterations": update.iteration,
        "converged": np.int8(update.converged or not update.count or not iterates),
        "inflation": sum(total for total, _ in factors) / used if used else 1.0,
        "clipped": sum(part["clipped"] for part in parts),
    }


def _fit(observations: dict[str, np.ndarray], inflation: float) -> dict[str, Any]:
    """The fit of each estimate to each group of observations, and the size of the innovations."""
    fate, value, error = (observations[name] for name in ("fate", "value", "error"))
    misses = np.square([observations[name] - value for name in ESTIMATES])
    scores: dict[str, Any] = {"fates": np.bincount(fate, minlength=max(Fate) + 1)}
    for group, code in GROUPS.items():
        chosen = fate == code
        means = misses[:, chosen].sum(axis=1) / scores["fates"][code]
        scores |= {f"fit_{group}_{n}": m for n, m in zip(ESTIMATES, np.sqrt(means), strict=True)}
    used = fate == Fate.ASSIMILATED
    innovation, prior = value - observations["background"], inflation * observations["spread"] ** 2
    scores["innovations"] = innovation_sums(innovation[used], prior[used], error[used])
    offered = fate != Fate.WITHHELD
    variance = error[offered] ** 2
    expected = np.sum(1 + observations["spread"][offered] ** 2 / variance)
    return scores | {"innovation_ratio": np.sum(misses[1, offered] / variance) / expected}
