"""Three members of a model, and the runs of them on which `check` bases its findings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hpc_e4dvar.cycle.noise import Noise
from hpc_e4dvar.errors import Error, InputError, locate_cause

#: Differences up to this share of a variable's largest value are round-off.
ROUND_OFF = 16 * float(np.finfo(float).eps)
#: A variable with no spread is taken to have this share of its largest value.
_ASSUMED_SPREAD = 0.01
#: A spread that the model damps still counts as this share of what it was.
_LEAST_SPREAD = 0.1


@dataclass(frozen=True)
class Course:
    """The steps after 0 at which a run stops its model, and those of them that end a window."""

    stops: Sequence[int]
    ends: Sequence[int]


@dataclass(frozen=True, order=True)
class Gap:
    """How far two runs differ at most, as a `share` of the spread of the variable `name`."""

    share: float = 0.0
    name: str = ""
    step: int = 0
    size: float = 0.0
    round_off: bool = True

    def __str__(self) -> str:
        return (
            f"'{self.name}' differs by {self.size:.1e} at step {self.step}, "
            f"which is {self.share:.1e} of its spread"
        )


class Trials:
    """`start` holds three members, (3, augmented rows), drawn as a run draws them."""

    def __init__(self, noise: Noise, spread: Mapping[str, float]) -> None:
        self.model = model = noise.model
        grid, coupling = model.augmented, model.coupling
        #: Whether each advance of each member is a launch of a program.
        self.external = bool(coupling and coupling.launches)
        self.storage_steps = coupling.storage_steps if coupling else {}
        self._noise = np.random.default_rng(0).standard_normal((3, grid.size))
        noise.correlate(self._noise)
        sizes = {**spread, **{name: p.spread for name, p in model.parameters.items()}}
        self.start = np.tile(model.initial_state(), (3, 1))
        self.model.shift(self.start, self._noise * grid.per_row(sizes))
        if model.member_count:
            given = model.initial_members(range(min(model.member_count, 3)))
            self.start[:, : model.size] = given[np.arange(3) % len(given)]
            self.model.shift(self.start, 0.0)
        #: The root-mean-square spread of each variable and parameter at step 0.
        self.spread = {name: _rms_spread(self.start[:, at]) for name, at in grid.rows.items()}

    def advance(self, states: np.ndarray, *steps: int) -> np.ndarray:
        """A copy of (members, augmented rows) `states`, from the first step through the rest."""
        states = states.copy()
        for step, stop in pairwise(steps):
            failed = f"model: advance() failed going from step {step} to step {stop}"
            try:
                self.model.advance(states, step, stop - step)
            except (Error, MemoryError):
                raise
            except (Exception, SystemExit) as error:
                raise InputError(f"{failed}: {locate_cause(error)}") from error
            unsound = np.isinf(self.model.translation.forward(states))
            for name, rows in self.model.grid.rows.items():
                if unsound[:, rows].any():
                    raise InputError(
                        f"model: advance() gives values of '{name}' that are not finite "
                        f"by step {stop}."
                    )
        return states

    def gap(self, states: np.ndarray, expected: np.ndarray, members: np.ndarray, step: int) -> Gap:
        """How far `states` are from `expected`, beside the spread of the three `members` at `step`.

        Each value is held to its variable's spread, or to its own where that is larger.
        """
        gaps = [Gap()]
        for name, rows in self.model.grid.rows.items():
            difference = np.abs(states[:, rows] - expected[:, rows]).max(axis=0)
            if not difference.any():
                continue
            largest = max(np.abs(expected[:, rows]).max(), np.abs(states[:, rows]).max())
            spread = max(_rms_spread(members[:, rows]), _LEAST_SPREAD * self.spread[name])
            if spread <= ROUND_OFF * largest:
                spread = _ASSUMED_SPREAD * largest
            shares = difference / np.maximum(members[:, rows].std(axis=0, ddof=1), spread)
            size, share = float(difference[shares.argmax()]), float(shares.max())
            round_off = bool(share <= 1e-10 or difference.max() <= ROUND_OFF * largest)
            gaps.append(Gap(share, name, step, size, round_off))
        return largest_gap(gaps)

    def move(self, state: np.ndarray, name: str) -> np.ndarray:
        """The (augmented rows,) `state` with `name` moved by about its spread, within bounds."""
        rows = self.model.augmented.rows[name]
        analysed = np.nan_to_num(self.model.translation.forward(np.vstack([state, self.start])))[
            :, rows
        ]
        largest, change = np.abs(analysed[0]).max(), analysed[2] - analysed[1]
        if np.abs(change).max() <= ROUND_OFF * largest:
            pattern = self._noise[0, rows] if self._noise[0, rows].any() else np.ones(len(change))
            change = _ASSUMED_SPREAD * (largest or 1.0) * pattern
        change = change * max(2 * self.storage_steps.get(name, 0.0) / np.abs(change).max(), 1.0)
        ahead, back = both = np.tile(state, (2, 1))
        changes = np.zeros(both.shape)
        changes[:, rows] = change, -change
        self.model.shift(both, changes)
        return np.array(np.where(ahead != state, ahead, back))


def largest_gap(gaps: Sequence[Gap]) -> Gap:
    """The largest of `gaps`. One that is only round-off comes after all others."""
    return max(gaps, key=lambda gap: (not gap.round_off, gap))


def _rms_spread(members: np.ndarray) -> float:
    return float(np.sqrt(members.var(axis=0, ddof=1).mean()))
