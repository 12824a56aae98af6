"""Three members of a model, and the runs of them on which `check` bases its findings."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hpc_e4dvar.coupling.rehearsal import Rehearsal, RunFailed
from hpc_e4dvar.coupling.runs import Needs
from hpc_e4dvar.cycle.noise import Noise
from hpc_e4dvar.errors import InputError, locate_cause

#: What a finding starts with if it is a doubt.
WARNING = "warning: "
#: Runs that should be the same fail when they differ by more than this share of the spread.
FAILING_SHARE = 0.1
#: Differences up to this share of a variable's largest value are round-off.
ROUND_OFF = 16 * float(np.finfo(float).eps)
#: A variable with no spread is taken to have this share of its largest value.
_ASSUMED_SPREAD = 0.01
#: A spread that the model damps still counts as this share of what it was.
_LEAST_SPREAD = 0.1


@dataclass(frozen=True)
class Course:
    """The steps after 0 at which a run stops its model, and those of them that end a window.

    Windows that overlap start `shift` steps apart. A run that `iterates` repeats each window.
    """

    stops: Sequence[int]
    ends: Sequence[int]
    shift: int | None = None
    iterates: bool = False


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

    def __init__(self, noise: Noise, spread: Mapping[str, float], needs: Needs) -> None:
        self.model = model = noise.model
        self.needs = needs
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

    def rehearse(self, states: np.ndarray, first: int = 0) -> Rehearsal:
        """Fresh runs from (members, augmented rows) `states`, of the members from `first` on."""
        return Rehearsal(self.model, states, self.needs, first)

    def unbroken(self, states: np.ndarray, step: int, first: int = 0) -> np.ndarray:
        """What such runs come to at `step`, with no stop on the way."""
        return self.forecast(self.rehearse(states, first), [step])[step]

    def forecast(
        self,
        runs: Rehearsal,
        stops: Sequence[int],
        returns: Collection[int] = (),
        kept: Collection[int] = (),
    ) -> dict[int, np.ndarray]:
        """The values of `runs` at the last of `stops`, at `returns` and at the `kept` steps.

        A run that fails, or is not finite, is a fault.
        """
        found, start = {}, runs.step
        try:
            for stop, states in runs.forecast(stops, returns):
                if stop > start:
                    self._require_finite(states, stop)
                if stop == stops[-1] or stop in returns or stop in kept:
                    found[stop] = states.copy()
        except RunFailed as failed:
            cause = failed.error.__cause__
            raise InputError(
                f"model: advance() failed going from step {failed.step} to step {failed.stop}: "
                f"{locate_cause(cause) if cause else failed}"
            ) from cause
        return found

    def _require_finite(self, states: np.ndarray, step: int) -> None:
        unsound = np.isinf(self.model.translation.forward(states))
        for name, rows in self.model.grid.rows.items():
            if unsound[:, rows].any():
                raise InputError(
                    f"model: advance() gives values of '{name}' that are not finite by step {step}."
                )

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


def verdict(gap: Gap, holds: str, fault: str, cure: str) -> str:
    """The finding for two runs that should be the same. A large `gap` raises InputError."""
    if not gap.share:
        return holds
    if gap.round_off:
        return f"{holds}, but only to round-off, so the last bits may vary with the rank count"
    if gap.share > FAILING_SHARE:
        raise InputError(f"model: {fault}: {gap}. {cure}.")
    return f"{WARNING}{fault}, though by little: {gap}"


def _rms_spread(members: np.ndarray) -> float:
    return float(np.sqrt(members.var(axis=0, ddof=1).mean()))
