"""A live instance for each run, whose hidden state can be kept, stored and brought back."""

import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpc_e4dvar.coupling.bmi.habitat import Habitat, Live, Numbers
from hpc_e4dvar.coupling.bmi.instance import Leg, Values
from hpc_e4dvar.coupling.bmi.settings import Settings
from hpc_e4dvar.coupling.roster import Run
from hpc_e4dvar.coupling.runs import Decoder, Failures, Runs, failure
from hpc_e4dvar.disk.files import reading, writing
from hpc_e4dvar.errors import ModelFailure, RunError

_FILE = "bmi.pickle"


@dataclass(frozen=True)
class Plan:
    """What a model's runs have in common.

    `paths` are read into the first `size` rows, and the `written` have their rows by path.
    A snapshot is taken by the action `keeps`, if by any. If the runs `log`, they can be replayed.
    """

    habitat: Habitat
    paths: Sequence[str]
    size: int
    written: Mapping[str, slice]
    settings: Settings
    keeps: str | None
    logs: bool


@dataclass(frozen=True)
class Memory:
    """All that brings a run back: a `snapshot`, or else its `log` from step 0.

    A snapshot is a pickle, or the step under which the live instance keeps a copy.
    """

    numbers: Numbers
    held: Values
    log: Sequence[Leg] | None
    snapshot: bytes | int | None = None


class Life:
    """One run. Going back takes effect at its next advance, where a failure is the run's own."""

    def __init__(self, name: str, plan: Plan) -> None:
        self._name, self._plan = name, plan
        self._live: Live | None = None
        self._numbers: Numbers = {}
        self._held: Values = {}
        self._log: list[Leg] = []
        self._shown = np.empty(0)
        #: What it is to become before it goes on.
        self.due: Memory | None = Memory({}, {}, [])

    def advance(self, state: np.ndarray, step: int, stop: int, given: Values) -> np.ndarray:
        """The values at `stop`, from the `state` and the parameters that are `given` at `step`."""
        plan = self._plan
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
            leg = Leg(step, stop - step, changes, self._held, factors)
            values: np.ndarray = live.do("advance", leg, plan.paths)
            if len(values) != plan.size:
                raise ModelFailure(f"its variables now hold {len(values)} values, not {plan.size}.")
        except ModelFailure:
            self.end()
            self.due = Memory(self._numbers, {}, None)
            raise
        if plan.logs:
            self._note(leg)
        self._shown = values
        return values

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
            self._live.do("go_back", due.snapshot)
        elif isinstance(due.snapshot, bytes):
            self._live = self._live or self._plan.habitat.open(self._name, due.numbers)
            self._live.do("thaw", due.snapshot)
        elif due.log is None:
            raise ModelFailure("its hidden state was lost when it failed before.")
        else:
            self.end()
            self._live = self._plan.habitat.open(self._name, due.numbers)
            self._live.do("initialize")
            for leg in due.log:
                self._live.do("advance", leg, ())
        self._numbers, self._held, self._log = due.numbers, due.held, list(due.log or ())
        self._shown, self.due = self._live.do("read", list(self._plan.written)), None
        return self._live

    def memory(self, step: int | None) -> Memory:
        """The run as it is: to come back to at `step`, or without one to be stored."""
        keeps, due = self._plan.keeps, self.due
        if due:
            at_hand = step is not None or not isinstance(due.snapshot, int)
            return due if at_hand else replace(due, snapshot=None)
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
        return Memory(self._numbers, self._held, log, snapshot)

    def end(self) -> None:
        """Give up the live instance."""
        if self._live:
            self._plan.habitat.discard(self._live)
            self._live = None


class Lives(Runs):
    """The runs of a `plan`. `decode` gives their parameters."""

    def __init__(
        self, runs: Sequence[Run], values: np.ndarray, plan: Plan, decode: Decoder
    ) -> None:
        super().__init__(runs, values)
        self._size, self._decode = plan.size, decode
        self._lives = [Life(run.name, plan) for run in runs]
        self._kept: dict[int, list[Memory]] = {}

    def advance(self, part: slice, step: int, stop: int, may_drop: bool) -> Failures:
        states = self.values[part]
        parameters = self._decode(states)
        for place, (run, life) in enumerate(zip(self.runs[part], self._lives[part], strict=True)):
            given = {name: own[place].reshape(-1) for name, own in parameters.items()}
            try:
                states[place, : self._size] = life.advance(states[place], step, stop, given)
            except ModelFailure as cause:
                yield run, failure(run.label, step, stop, cause)

    def remember(self, step: int) -> None:
        self._kept = {own: self._kept[own] for own in sorted(self._kept.keys() - {step})[-1:]}
        self._kept[step] = [life.memory(step) for life in self._lives]

    def recall(self, step: int) -> None:
        for life, memory in zip(self._lives, self._kept[step], strict=True):
            life.due = memory

    def save(self, place: int, folder: Path) -> None:
        memory = self._lives[place].memory(None)
        # Plain types, so that the file does not depend on the names of our classes.
        log = None if memory.log is None else [tuple(leg) for leg in memory.log]
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            stored = dict(memory.numbers), memory.held, log, memory.snapshot
            (folder / _FILE).write_bytes(pickle.dumps(stored, protocol=4))

    def restore(self, place: int, folder: Path, step: int) -> None:
        with reading(folder / _FILE):
            numbers, held, log, snapshot = pickle.loads((folder / _FILE).read_bytes())
        legs = None if log is None else [Leg(*leg) for leg in log]
        self._lives[place].end()
        self._lives[place].due = Memory(numbers, held, legs, snapshot)
