"""Tests that any model must pass for its results to be trusted."""

from collections.abc import Mapping

import numpy as np

from hpc_e4dvar.errors import Error, InputError, locate_cause
from hpc_e4dvar.models.system import System
from hpc_e4dvar.variational.checks import check_derivatives
from hpc_e4dvar.variational.dynamics import is_differentiable


def check_model(system: System, spread: Mapping[str, float]) -> list[str]:
    """What was found to hold, on three members drawn with `spread`. A fault raises InputError."""
    start = _members(system, spread)
    steps = min(2, system.last_step or 2)

    def advanced(states: np.ndarray, *counts: int) -> np.ndarray:
        states, step = states.copy(), 0
        for count in counts:
            try:
                system.advance(states, step, count)
            except Error:
                raise
            except Exception as error:
                cause = locate_cause(error)
                raise InputError(f"model: advance() failed at step {step}: {cause}") from error
            step += count
        if not np.isfinite(states).all():
            raise InputError(f"model: advance() gives values that are not finite by step {step}.")
        return states

    whole = advanced(start, steps)
    findings = ["shapes are right and values are finite"]
    for holds, other, fault in (
        (
            "a second run gives the same states",
            advanced(start, steps),
            "two runs from the same states differ. Remove hidden state and unseeded noise",
        ),
        (
            "members are independent",
            np.vstack([advanced(member[None], steps) for member in start]),
            "a member's result depends on the others in its batch. Reduce along axis 1 only",
        ),
        (
            "two short advances equal one long one",
            advanced(start, *[1] * steps),
            "two advances of one step differ from one of two. Use `step` and `count`, and keep "
            "everything that the model remembers in the state",
        ),
    ):
        gap = np.abs(other - whole).max() / (np.abs(whole).max() or 1.0)
        if gap > 1e-10:
            raise InputError(f"model: {fault} (relative difference {gap:.1e}).")
        caveat = f", but only to {gap:.0e}, so the last bits may vary with the rank count"
        findings.append(holds + caveat * bool(gap))
    if is_differentiable(system.model):
        # Along the line between two members, the state stays within its bounds.
        first, second = start[:2, : system.size]
        direction = (second - first) / 2 if (second != first).any() else 1e-3 * (first + 1e-3)
        findings += check_derivatives(system, (first + second) / 2, direction, steps)
    return findings


def _members(system: System, spread: Mapping[str, float]) -> np.ndarray:
    grid, rows = system.grid, slice(0, system.size)
    states = np.tile(system.initial_state(), (3, 1))
    noise = np.random.default_rng(0).standard_normal((3, system.size))
    if hasattr(system.model, "correlate"):
        noise = system.model.correlate(noise)
    lower, upper = (
        grid.per_row({name: getattr(v, side) for name, v in grid.variables.items()}, rows)
        for side in ("lower", "upper")
    )
    states[:, rows] = np.clip(
        states[:, rows] + noise * grid.per_row({**spread}, rows), lower, upper
    )
    return states
