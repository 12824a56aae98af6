"""summary.json: a run's scores, warnings and costs."""

import math
import platform
from collections.abc import Callable
from importlib import metadata
from typing import Any

import numpy as np

from hpc_e4dvar.analysis.methods import METHODS, Method
from hpc_e4dvar.cycle.scores import ESTIMATES, GROUPS
from hpc_e4dvar.experiment.advice import GROWN, run_warnings
from hpc_e4dvar.experiment.setup import Setup, distance_warnings
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.timing import peak_memory
from hpc_e4dvar.version import VERSION


def scores(
    setup: Setup,
    column: dict[str, np.ndarray],
    unused: np.ndarray,
    find_causes: Callable[[], list[str]],
) -> dict[str, Any]:
    """What the windows' `column`s say. A run no longer than its spin-up is scored on its last half.

    `unused` counts the fates of the observations that no window takes, and `find_causes` looks for
    faults in the others.
    """
    config, count, method = setup.config, len(column["fates"]), METHODS[setup.config.method.name]
    spin_up = config.window.spin_up if config.window.spin_up < count else count // 2
    late = {name: values[spin_up:] for name, values in column.items()}
    summary: dict[str, Any] = {
        "model": config.model.name,
        "method": config.method.name,
        "size": setup.model.size,
        "members": setup.roster.members,
        "windows": count,
        "spin_up": spin_up,
        "observations": fates(column, unused),
        "modes": _number(late["n_modes"].mean()),
        "spread": _number(late["rms_spread"].mean()),
        "inflation": _number(late["inflation"].mean()),
        "iterations": _number(late["iterations"].mean()),
        "dropped": int(column["dropped"].sum()),
        "clipped": int(column["clipped"].sum()),
    }
    if method.adjoint:
        summary["evaluations"] = int(column["evaluations"].sum())
    if "condition_number" in late and (known := np.isfinite(late["condition_number"])).any():
        summary["condition_number"] = float(np.median(late["condition_number"][known]))
    if setup.config.twin:
        names = ("free", "background", "window_start", "window_end")
        summary["rmse"] = {name: _number(late[f"rmse_{name}"].mean()) for name in names}
    summary["fit"] = fit(late)
    summary["diverged"], warnings = run_warnings(setup, find_causes, column, spin_up)
    summary["warnings"] = setup.supply.warnings + warnings + _warnings(method, column, warnings)
    summary["warnings"] += distance_warnings(setup.model.augmented, setup.config)
    summary["warnings"] += [own for own in setup.model.warnings if own not in summary["warnings"]]
    summary["notes"] = setup.model.notes
    if (config.method.energy or config.method.modes) and not method.truncates:
        key = "energy" if config.method.energy else "modes"
        summary["notes"].append(f"method.{key} is not used: {config.method.name} has no modes.")
    if "condition_number" in column and config.variational.trajectory == "truth":
        summary["notes"].append("The modes come from the true run, so the skill is an upper bound.")
    return summary


def fates(column: dict[str, np.ndarray], unused: np.ndarray) -> dict[str, int]:
    """How many observations met each fate, from each window's `column` and those that none took."""
    counts = unused.copy()
    counts[: column["fates"].shape[1]] += column["fates"].sum(axis=0)
    return {Fate(code).name.lower(): int(n) for code, n in enumerate(counts) if n}


def fit(column: dict[str, np.ndarray]) -> dict[str, Any]:
    """The RMS distance of each estimate from each group of observations, over the windows."""
    return {
        group: {"count": int(weights.sum())}
        | {name: _pooled(column[f"fit_{group}_{name}"], weights) for name in ESTIMATES}
        for group, code in GROUPS.items()
        if (weights := column["fates"][:, code]).any()
    }


def _number(value: float) -> float | None:
    """JSON has no NaN."""
    return float(value) if math.isfinite(value) else None


def _pooled(roots: np.ndarray, counts: np.ndarray) -> float | None:
    return _number(np.sqrt(np.nansum(roots**2 * counts) / counts.sum()))


def _warnings(method: Method, column: dict[str, np.ndarray], earlier: list[str]) -> list[str]:
    warnings, total = [], len(column["n_modes"])
    flat = (column["n_observations"] > 0) & ~column["eigenvalues"].any(axis=1)
    flat &= method.truncates or not method.adjoint  # the others have no spectrum
    flat |= (column["n_observations"] > 0) & (column["rms_spread"] == 0)
    if flat.any() and not any(GROWN in warning for warning in earlier):
        warnings.append(
            f"The ensemble had no spread in {flat.sum()} of {total} windows, so their analysis "
            "is the background. Raise ensemble.spread or ensemble.noise."
        )
    if column["dropped"].any():
        window, member = np.argwhere(column["dropped"])[0]
        warnings.append(
            f"Members failed and were replaced {column['dropped'].sum()} times, first member "
            f"{member} in window {window}. `dropped` in result.nc lists them."
        )
    if stopped := int(np.count_nonzero(column["converged"] == 0)):
        kinks = (
            " One that stops before that limit has met a bound or a switch in the model, or a "
            "wrong adjoint, which `check` finds."
        )
        warnings.append(
            f"The minimisation did not converge in {stopped} of {total} windows. "
            "Raise method.iterations or method.tolerance." + kinks * method.adjoint
        )
    return warnings


def costs(world: World) -> dict[str, Any]:
    """Time, traffic and memory over all ranks, on rank 0. Every rank calls this."""
    ranks = world.gather((world.timer.seconds(), world.bytes_sent, peak_memory()))
    if not ranks:
        return {}
    timers, sent, memory = zip(*ranks, strict=True)
    phases = {name: [timer[name] for timer in timers] for name in timers[0]}
    seconds = {name: sum(values) / world.size for name, values in phases.items()}
    return {
        "ranks": world.size,
        "oversubscribed": world.oversubscribed,
        "seconds": seconds | {"total": max(sum(timer.values()) for timer in timers)},
        "seconds_slowest_rank": {name: max(values) for name, values in phases.items()},
        "seconds_rank_0_alone": dict(world.timer.seconds_alone),
        "bytes_sent": max(sent),
        "peak_memory_bytes": max(memory),
        "versions": {"hpc_e4dvar": VERSION, "python": platform.python_version()}
        | {name: metadata.version(name) for name in ("numpy", "scipy", "numba", "mpi4py")}
        | {"mpi": world.library},
    }
