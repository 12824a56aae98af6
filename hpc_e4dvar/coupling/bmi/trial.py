"""Short trials that show how a model's hidden state can be kept."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpc_e4dvar.coupling.bmi.habitat import Habitat, Live
from hpc_e4dvar.coupling.bmi.instance import Leg, Values
from hpc_e4dvar.errors import InputError, ModelFailure

STEPS, _NUDGE = 5, 1e-3


@dataclass(frozen=True)
class Abilities:
    """Whether a model `pickles`, `copies`, and `repeats` its results when it is run again.

    `shares` says that its instances disturbed each other until each had a process.
    """

    pickles: bool
    copies: bool
    repeats: bool
    shares: bool


class Trial:
    """Runs of a model from `habitat` that read `paths`, of which the `written` are analysed.

    These are given by name. `held` has values for its parameters, and the model ends at `last`.
    """

    def __init__(
        self,
        habitat: Habitat,
        paths: Sequence[str],
        written: Mapping[str, str],
        held: Values,
        last: int | None,
    ) -> None:
        self._habitat, self._paths, self._written, self._held = habitat, paths, written, held
        self._steps, self._nudge = range(min(STEPS, last or STEPS)), _NUDGE

    def abilities(self, replay: bool) -> Abilities:
        """What the model can do. With `replay`, only that is tried. It may isolate the model."""
        habitat = self._habitat
        try:
            alone = self._alone()
        except ModelFailure:  # it may have been pushed past a limit of its own
            self._nudge = 0.0
            alone = self._unpushed()
        repeats, shares = self._side_by_side(alone), False
        if not repeats and not habitat.isolated:
            habitat.isolated = shares = True
            repeats = self._side_by_side(self._alone())
        tries = not replay and not isinstance(habitat.recipe.source, Path)
        pickles = tries and self._returns("freeze")
        return Abilities(pickles, tries and not pickles and self._returns("keep"), repeats, shares)

    def _nudged(self, values: np.ndarray) -> np.ndarray:
        # Views that a copy has lost show only when something is set.
        return np.where(values == 0, self._nudge, values * (1 - self._nudge))

    def _step(self, live: Live, step: int) -> bytes:
        changes = {path: self._nudged(live.do("read", [path])) for path in self._written.values()}
        held = {path: own * (1 - self._nudge * step) for path, own in self._held.items()}
        leg = Leg(step, 1, changes if self._nudge else {}, held, {})
        return bytes(live.do("advance", leg, self._paths, [step + 1]))

    def _alone(self) -> list[bytes]:
        with self._habitat.trial() as live:
            results = [self._step(live, step) for step in self._steps]
            for name, path in self._written.items() if self._nudge else ():
                before = live.do("read", [path])
                live.do("write", {path: self._nudged(before)})
                if np.array_equal(live.do("read", [path]), before):
                    raise InputError(
                        f"model.variables: '{name}' keeps its values when it is set, so it cannot "
                        "be analysed. List it in model.diagnostics."
                    )
        return results

    def _unpushed(self) -> list[bytes]:
        """The same, cut short where the model fails by itself. The experiment will report that."""
        results: list[bytes] = []
        try:
            with self._habitat.trial() as live:
                results.extend(self._step(live, step) for step in self._steps)
        except ModelFailure:
            if not results:
                raise
        self._steps = range(len(results))
        return results

    def _side_by_side(self, alone: list[bytes]) -> bool:
        with suppress(ModelFailure), self._habitat.trial() as one, self._habitat.trial() as other:
            return all(
                self._step(live, step) == alone[step]
                for step in self._steps
                for live in (one, other)
            )
        return False

    def _returns(self, action: str) -> bool:
        """Whether the model goes on from a snapshot as it did from the original."""
        first, rest = self._steps[:-1][:1], self._steps[len(self._steps[:-1][:1]) :]
        with suppress(ModelFailure):
            with self._habitat.trial() as live:
                for step in first:
                    self._step(live, step)
                state = live.do(action, *([0] if action == "keep" else []))
                files = self._habitat.files(live)
                expected = [self._step(live, step) for step in rest]
                self._habitat.restore(live, files)
                live.do("go_back" if action == "keep" else "thaw", state, {})
                if [self._step(live, step) for step in rest] != expected:
                    return False
            if action == "keep":
                return True
            with self._habitat.trial(initialize=False) as live:
                self._habitat.restore(live, files)
                live.do("thaw", state, {})
                return [self._step(live, step) for step in rest] == expected
        return False
