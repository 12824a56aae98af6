"""A live instance for each run, whose hidden state can be kept, stored and brought back."""

import pickle
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from hpc_e4dvar.coupling.bmi.folders import Files
from hpc_e4dvar.coupling.bmi.habitat import Habitat, Live, Numbers
from hpc_e4dvar.coupling.bmi.instance import Leg, Values
from hpc_e4dvar.coupling.bmi.settings import Settings
from hpc_e4dvar.coupling.roster import Run
from hpc_e4dvar.coupling.runs import Decoder, Failures, Runs, failure
from hpc_e4dvar.disk.files import reading, writing
from hpc_e4dvar.errors import InputError, ModelFailure, RunError

_FILE = "bmi.pickle"
#: A run goes ahead by as many stops as have this many values together.
_AHEAD_VALUES = 1 << 16


@dataclass(frozen=True)
class Plan:
    """What a model's runs have in common.

    `paths` are read into the first `size` rows, and the `written` have their rows by path.
    A snapshot is taken by the action `keeps`, if by any. If the runs `log`, they can be replayed.
    If they are `undisturbed`, nothing changes their values within a forecast.
    """

    habitat: Habitat
    paths: Sequence[str]
    size: int
    written: Mapping[str, slice]
    settings: Settings
    keeps: str | None
    logs: bool
    undisturbed: bool


@dataclass(frozen=True)
class Memory:
    """All that brings a run back: a `snapshot`, or else its `log` from step 0.

    A snapshot is a pickle, or the step under which the live instance keeps a copy. It goes with
    the `files` that the model had changed by then.
    """

    numbers: Numbers
    held: Values
    log: Sequence[Leg] | None
    snapshot: bytes | int | None = None
    files: Files = field(default_factory=dict)


class Life:
    """One run. Going back takes effect at its next advance, where a failure is the run's own."""

    def __init__(self, name: str, plan: Plan) -> None:
        self._name, self._plan = name, plan
        self._live: Live | None = None
        self._numbers: Numbers = {}
        self._held: Values = {}
        self._log: list[Leg] = []
        self._shown = np.empty(0)
        #: The steps between which it last failed.
        self.failed = 0, 0
        #: What it is to become before it goes on.
        self.due: Memory | None = Memory({}, {}, [])

    def advance(self, state: np.ndarray, step: int, stops: list[int], given: Values) -> np.ndarray:
        """The (stops, size) values, from the `state` and the parameters `given` at `step`."""
        plan, live = self._plan, None
        try:
            numbers = plan.settings.numbers(given)
            if numbers != (self.due.numbers if self.due else self._numbers):
                # The model reads these only when it starts, so it lives its life again with them.
                past = self.due or Memory(numbers, self._held, self._log)
                self.due = replace(past, numbers=numbers, snapshot=None)
            live = self._revive()
            self._held, factors = plan.settings.values(given, self._held)
            changes = {
                path: state[rows].copy()
                for path, rows in plan.written.items()
                if state[rows].tobytes() != self._shown[rows].tobytes()
            }
            leg = Leg(step, stops[-1] - step, changes, self._held, factors)
            values = np.frombuffer(live.do("advance", leg, plan.paths, stops))
            if len(values) != plan.size * len(stops):
                raise ModelFailure(f"its variables no longer hold {plan.size} values.")
        except ModelFailure:
            reached = live.step if live else -1
            self.failed = (
                (reached, reached + 1) if step <= reached < stops[-1] else (step, stops[0])
            )
            self.end()
            self.due = Memory(self._numbers, {}, None)
            raise
        if plan.logs:
            self._note(leg)
        self._shown = values[-plan.size :]
        return values.reshape(-1, plan.size)

    def _note(self, leg: Leg) -> None:
        last = self._log[-1] if self._log else None
        if last and not (leg.changes or leg.factors or last.factors) and leg.held is last.held:
            self._log[-1] = last._replace(steps=last.steps + leg.steps)
        else:
            self._log.append(leg)

    def _revive(self) -> Live:
        if (due := self.due) is None:
            assert self._live is not None
            return self._live
        if isinstance(due.snapshot, int) and self._live:
            self._plan.habitat.restore(self._live, due.files)
            self._live.do("go_back", due.snapshot, due.held)
        elif isinstance(due.snapshot, bytes):
            self._live = self._live or self._plan.habitat.open(self._name, due.numbers)
            self._plan.habitat.restore(self._live, due.files)
            self._live.do("thaw", due.snapshot, due.held)
        elif due.log is None:
            raise ModelFailure("its hidden state was lost when it failed before.")
        else:
            self.end()
            self._live = self._plan.habitat.open(self._name, due.numbers)
            self._live.do("initialize")
            for leg in due.log:
                self._live.do("advance", leg)
        self._numbers, self._held, self._log = due.numbers, due.held, list(due.log or ())
        self._shown, self.due = self._live.do("read", list(self._plan.written)), None
        return self._live

    def memory(self, step: int | None) -> Memory:
        """The run as it is: to come back to at `step`, or without one to be stored."""
        keeps, due = self._plan.keeps, self.due
        if due:
            at_hand = step is not None or not isinstance(due.snapshot, int)
            return due if at_hand else replace(due, snapshot=None, files={})
        assert self._live is not None
        snapshot = None
        try:
            if keeps == "freeze":
                snapshot = self._live.do(keeps)
            elif keeps and step is not None:
                snapshot = self._live.do(keeps, step)
        except ModelFailure as cause:
            raise RunError(
                f"the model of {self._name} can no longer be copied: {cause}\n  Set model.replay "
                "= true."
            ) from cause
        log = list(self._log) if self._plan.logs else None
        files = {} if snapshot is None else self._plan.habitat.files(self._live)
        return Memory(self._numbers, self._held, log, snapshot, files)

    def end(self) -> None:
        """Give up the live instance."""
        if self._live:
            self._plan.habitat.discard(self._live)
            self._live = None


class Lives(Runs):
    """The runs of a `plan`, each with one of the `lives`. `decode` gives their parameters.

    Where it can, a run goes through several stops at once, which spares calls and messages.
    """

    def __init__(
        self, runs: Sequence[Run], values: np.ndarray, plan: Plan, decode: Decoder
    ) -> None:
        super().__init__(runs, values)
        self._plan, self._decode = plan, decode
        self.lives = [Life(run.name, plan) for run in runs]
        self._kept: dict[int, list[Memory]] = {}
        #: For each step and the next stop, the stops that are taken with it and its place there.
        self._stretches: dict[tuple[int, int], tuple[list[int], int]] = {}
        self._ahead = np.empty((len(runs), 0, plan.size))

    def expect(self, stops: Sequence[int], returns: Collection[int]) -> None:
        size, self._stretches = self._plan.size, {}
        most = min(_AHEAD_VALUES // size, len(stops) - 1)
        if self._plan.undisturbed and most > 1:
            stretch: list[int] = []
            for step, stop in pairwise(stops):
                stretch = [] if step in returns or len(stretch) == most else stretch
                self._stretches[step, stop] = stretch, len(stretch)
                stretch.append(stop)
            self._ahead = np.empty((len(self.runs), most, size))

    def advance(self, part: slice, step: int, stop: int, may_drop: bool) -> Failures:
        stops, level = self._stretches.get((step, stop), ([stop], 0))
        states, size = self.values[part], self._plan.size
        if level:
            states[:, :size] = self._ahead[part, level]
            return
        parameters = [(n, own.reshape(len(states), -1)) for n, own in self._decode(states).items()]
        for place, (run, life) in enumerate(zip(self.runs[part], self.lives[part], strict=True)):
            given = {name: own[place] for name, own in parameters}
            try:
                found = life.advance(states[place], step, stops, given)
            except ModelFailure as cause:
                yield run, failure(run.label, *life.failed, cause)
                continue
            states[place, :size] = found[0]
            if len(stops) > 1:
                self._ahead[part][place, : len(stops)] = found

    def remember(self, step: int) -> None:
        self._kept = {own: self._kept[own] for own in sorted(self._kept.keys() - {step})[-1:]}
        self._kept[step] = [life.memory(step) for life in self.lives]

    def recall(self, step: int) -> None:
        for life, memory in zip(self.lives, self._kept[step], strict=True):
            life.due = memory

    def save(self, place: int, folder: Path) -> None:
        memory = self.lives[place].memory(None)
        # Plain types, so that the file does not depend on the names of our classes.
        log = None if memory.log is None else [tuple(leg) for leg in memory.log]
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            stored = dict(memory.numbers), memory.held, log, memory.snapshot, memory.files
            (folder / _FILE).write_bytes(pickle.dumps(stored, protocol=4))

    def restore(self, place: int, folder: Path, step: int) -> None:
        with reading(folder / _FILE):
            numbers, held, log, snapshot, *files = pickle.loads((folder / _FILE).read_bytes())
        if log is None and snapshot is None:
            raise InputError(
                "the checkpoint lacks the model's hidden state, since the model can neither be "
                "pickled nor repeat its results. Start afresh with --overwrite."
            )
        legs = None if log is None else [Leg(*leg) for leg in log]
        self.lives[place].end()
        self.lives[place].due = Memory(numbers, held, legs, snapshot, *files)
