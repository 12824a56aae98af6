"""Tests that any model must pass for its results to be trusted."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from hpc_e4dvar.coupling.rehearsal import Rehearsal
from hpc_e4dvar.coupling.runs import Needs
from hpc_e4dvar.cycle.noise import Noise
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.netcdf.writes import COARSE_SHARE, too_coarse
from hpc_e4dvar.studies.check.derivatives import Observed, check_derivatives, check_operator
from hpc_e4dvar.studies.check.memory import check_memory
from hpc_e4dvar.studies.check.trials import (
    FAILING_SHARE,
    ROUND_OFF,
    WARNING,
    Course,
    Gap,
    Trials,
    largest_gap,
    verdict,
)

#: An external model is chained through at most this many stops.
MOST_LAUNCHES = 24


def check_model(
    noise: Noise,
    spread: Mapping[str, float],
    course: Course | None = None,
    observed: Observed | None = None,
    needs: Needs | None = None,
) -> list[str]:
    """What was found, on three members drawn with `spread`. A fault raises InputError.

    With no `course`, the model takes two steps, and with no `observed`, its own operator is
    tested on a sample of rows. A model that cannot meet the `needs` says why.
    """
    model = noise.model
    steps = min(2, model.last_step or 2)
    trials = Trials(noise, spread, needs or Needs())
    course = course or Course(range(1, steps + 1), [steps])
    runs = _Comparisons(trials, course)
    findings = ["shapes are right and values are finite", *_coarse(trials)]
    findings += [runs.repeat(), runs.separate(), runs.chain()]
    if model.coupling and model.coupling.remembers:
        findings += check_memory(trials, course, runs.last)
    findings += runs.move()
    # Along the line between two members, the state stays within its bounds.
    first, second = trials.start[:2, : model.size]
    if model.differentiable:
        direction = (second - first) / 2 if (second != first).any() else 1e-3 * (first + 1e-3)
        findings += check_derivatives(model, (first + second) / 2, direction, steps)
    moves = (trials.move(trials.start[0], name)[: model.size] for name in model.grid.variables)
    return findings + check_operator(model, observed or Observed({}, model.observer), first, moves)


def _coarse(trials: Trials) -> Iterator[str]:
    for name, step in trials.storage_steps.items():
        spread = trials.spread[name]
        least = ROUND_OFF * np.abs(trials.start[:, trials.model.grid.rows[name]]).max()
        if least < spread < step / np.sqrt(12) / COARSE_SHARE:
            yield WARNING + too_coarse(name, step, f"its spread of {spread:.2g}")


class _Comparisons:
    """Other ways of running the members, each held to their unbroken runs from step 0."""

    def __init__(self, trials: Trials, course: Course) -> None:
        self._trials, self._stops = trials, _affordable(course, trials.external)
        # Runs are compared after the first restart, at a window's end, and at the last stop.
        ends, first = course.ends, self._stops[:2][-1]
        marks = sorted({first, ends[0] if ends[0] > first else ends[len(ends) // 2], ends[-1]})
        self._ends = ends
        self._whole = {step: trials.unbroken(trials.start, step) for step in marks}
        #: The three members at the last stop.
        self.last = self._whole[marks[-1]]
        self._tested = slice(0, 1 if trials.external else 3)
        #: At each mark, how far each row of two runs that should be the same was seen to differ.
        self._noise: dict[int, np.ndarray] = {}
        self._scatter = Gap()

    def _gap(self, states: np.ndarray, step: int) -> Gap:
        whole = self._whole[step]
        return self._trials.gap(states, whole[: len(states)], whole, step)

    def _rerun(self, run: Callable[[int], np.ndarray]) -> Gap:
        gaps = []
        for step, whole in self._whole.items():
            states = run(step)
            gaps.append(self._gap(states, step))
            noise = np.abs(states - whole[: len(states)]).max(axis=0)
            self._noise[step] = np.maximum(noise, self._noise.get(step, 0.0))
        self._scatter = largest_gap([self._scatter, *gaps])
        return largest_gap(gaps)

    def repeat(self) -> str:
        """The same call again."""
        trials = self._trials
        return verdict(
            self._rerun(lambda step: trials.unbroken(trials.start[self._tested], step)),
            "a second run gives the same states",
            "two runs from the same states differ",
            "Remove hidden state and unseeded noise",
        )

    def separate(self) -> str:
        """Each member in a batch of its own."""
        trials = self._trials
        if trials.external:
            return "members are independent, since each is a launch of its own"

        def alone(step: int) -> np.ndarray:
            return np.vstack([trials.unbroken(trials.start[[n]], step, n) for n in range(3)])

        return verdict(
            self._rerun(alone),
            "members are independent",
            "a member's result depends on the others in its batch",
            "Keep nothing in globals or class attributes"
            if trials.model.coupling
            else "Reduce along axis 1 only",
        )

    def chain(self) -> str:
        """A run that stops wherever a real one does."""
        if (coupling := self._trials.model.coupling) and coupling.fixed_length:
            return (
                f"{WARNING}the program is not told its length, so its restarts cannot be compared "
                "with an unbroken run. To have them tested, give it {steps}."
            )
        chained, reached = self._chained(max(self._whole))[1], 0
        gaps: list[Gap] = []
        for step in self._whole:
            gap = self._gap(chained[step], step)
            earlier = gaps[-1].share if gaps else 0.0
            if gap.share > FAILING_SHARE >= earlier > 0:
                # A chaotic model may make all this of the small error that it had before.
                grown = self._grown(reached, step)
                if grown > max(gap.share / 10, 10 * earlier):
                    break
            gaps.append(gap)
            reached = step
        count = sum(stop <= reached for stop in self._stops)
        return verdict(
            largest_gap(gaps),
            f"a run in {count} advance{'s' * (count > 1)} to step {reached} equals an unbroken one",
            "a run that stops and starts again differs from an unbroken one",
            self._restart_cure(),
        )

    def _restart_cure(self) -> str:
        if self._trials.external:
            return (
                "Have the program start from {step} and take {steps}, and list all else that it "
                "remembers in model.carry, so that two advances of one step equal one of two"
            )
        if self._trials.model.coupling:
            return "Reading the variables and setting them again must leave the model as it was"
        return (
            "Use `step` and `count`, and keep everything that the model remembers in the state, "
            "so that two advances of one step equal one of two"
        )

    def _chained(self, last: int) -> tuple[Rehearsal, dict[int, np.ndarray]]:
        """Runs taken window by window to the mark `last`, and their values at the marks."""
        runs = self._trials.rehearse(self._trials.start[self._tested])
        found: dict[int, np.ndarray] = {}
        for end in sorted({min(end, last) for end in self._ends}):
            stops = [stop for stop in self._stops if runs.step < stop <= end]
            found |= self._trials.forecast(runs, stops, kept=self._whole)
        return runs, found

    def _grown(self, step: int, stop: int) -> float:
        """The share of the spread that the chained run's error at `step` alone has by `stop`."""
        trials = self._trials
        chained = trials.forecast(self._chained(step)[0], [stop])[stop]
        runs = trials.rehearse(trials.start[self._tested])
        trials.forecast(runs, [step])
        return trials.gap(
            chained, trials.forecast(runs, [stop])[stop], self._whole[stop], stop
        ).share

    def move(self) -> list[str]:
        """Each analysed variable and estimated parameter moved in turn."""
        if self._scatter.share > FAILING_SHARE / 100 and not self._scatter.round_off:
            return [f"{WARNING}repeated runs differ too much to tell what the model ignores"]
        model = self._trials.model
        names = [
            name
            for name, v in model.grid.variables.items()
            if np.any(v.weight) and not v.diagnostic
        ]
        names += model.parameters
        ignored = [name for name in names if not self._matters(name)]
        last = max(self._whole)
        if names and ignored == names:
            raise InputError(
                f"model: it ignores {', '.join(map(repr, names))}: its result up to step {last} "
                "is the same whatever it is given, so no analysis can reach it. See that it "
                "starts from the state that it is handed, and not from its own initial values."
            )
        if not ignored:
            return ["each analysed variable and estimated parameter affects the result"]
        declare = "list it in model.diagnostics" if model.coupling else "give it diagnostic=True"
        use = "Have the model read it" if model.coupling else "Use it in advance()"
        return [
            f"{WARNING}the model ignores the parameter '{name}': moving it changes nothing up to "
            f"step {last}. {use}, or take it out of parameters.estimate."
            if name in model.parameters
            else f"{WARNING}the model ignores '{name}': moving it changes nothing up to step "
            f"{last}, so its analysis is lost. Have the model read it, or {declare}."
            for name in ignored
        ]

    def _matters(self, name: str) -> bool:
        """A variable may be read only at a restart, and a parameter may act only later."""
        trials, marks = self._trials, list(self._whole)
        moved = trials.move(trials.start[0], name)
        if (moved == trials.start[0]).all():  # its bounds hold it still
            return True
        for step in marks:
            if self._differ(trials.unbroken(moved[None], step), self._whole[step][:1], step):
                return True
        # A coupling takes new values only between windows.
        if len(steps := self._ends if trials.model.coupling else marks) == 1:
            return False
        step, stop = steps[-2:]

        def restarted(moves: bool) -> np.ndarray:
            runs = trials.rehearse(trials.start[:1])
            state = trials.forecast(runs, [step])[step][0]
            runs.values[0] = trials.move(state, name) if moves else state
            return trials.forecast(runs, [stop])[stop]

        return self._differ(restarted(False), restarted(True), stop)

    def _differ(self, first: np.ndarray, second: np.ndarray, step: int) -> bool:
        """Whether any of the model's variables differs by more than repeated runs do."""
        return any(
            np.abs(first[:, rows] - second[:, rows]).max()
            > max(20 * self._noise[step][rows].max(), ROUND_OFF * np.abs(first[:, rows]).max())
            for rows in self._trials.model.grid.rows.values()
        )


def _affordable(course: Course, external: bool) -> list[int]:
    """The stops. Too many launches are thinned to the first few, the ends, and an even sample."""
    stops = list(course.stops)
    if not external or len(stops) <= MOST_LAUNCHES:
        return stops
    kept = {*stops[:4], *course.ends}
    rest = [stop for stop in stops if stop not in kept]
    room = max(MOST_LAUNCHES - len(kept), 0)
    return sorted(kept.union(rest[number * len(rest) // room] for number in range(room)))
