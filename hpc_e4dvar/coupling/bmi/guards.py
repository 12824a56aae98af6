"""Trials that show whether parameters and constants can be given to a model that is running."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from hpc_e4dvar.coupling.bmi.habitat import Habitat, Live
from hpc_e4dvar.coupling.bmi.instance import Leg, Values, changed_itself, close
from hpc_e4dvar.errors import InputError, ModelFailure, suggest

_AT_START = (
    "Give it to the model when it starts: by a placeholder with no path, or by coupling the model "
    "as an external program."
)


def _read(live: Live, path: str) -> np.ndarray | None:
    with suppress(ModelFailure):  # an input need not be readable
        return np.asarray(live.do("read", [path]))
    return None


def require_heeded(live: Live, keys: Mapping[str, str]) -> None:
    """Refuse the paths that `keys` name, if setting them is known not to work."""
    for path, key in keys.items():
        if why := live.do("obstacle", path, list(keys)):
            raise InputError(
                f"{key}: '{path}' cannot be set while the model runs: {why} {_AT_START}"
            )


def require_settable(live: Live, keys: Mapping[str, str], constants: Values) -> None:
    """Refuse the paths that `keys` name, if the model would not heed them or their `constants`."""
    live.do("begin_step")
    require_heeded(live, keys)
    for path in constants:
        key, before = keys[path], _read(live, path)
        inputs = live.do("offered")[0] if before is None else []
        try:
            live.do("write", {path: constants[path]})
            if inputs and path not in inputs and path[0] != ".":
                raise ModelFailure("it is not among the inputs")
        except ModelFailure as cause:
            if before is not None:
                raise InputError(f"{key}: '{path}' cannot be set: {cause}") from cause
            hint = f" {suggest(path, inputs)}" if 0 < len(inputs) < 50 else ""
            raise InputError(
                f"{key}: nothing takes this value. The model has no variable '{path}' to set "
                f"({cause}), and it is neither in model.factors nor a placeholder in model.config "
                f"or model.substitute.{hint}"
            ) from cause
        if before is None or close(before, constants[path]).all():
            continue
        if np.array_equal(before, live.do("read", [path])):
            raise InputError(f"{key}: '{path}' keeps its values when it is set. {_AT_START}")


def require_harmless(
    habitat: Habitat,
    keys: Mapping[str, str],
    own: Values,
    paths: Sequence[str],
    steps: range,
    repeats: bool,
) -> None:
    """Refuse a path in `keys` if the results in `paths` change when it is given its own values.

    That shows only in a model that `repeats`. Left alone, it must keep its `own` first guesses.
    """

    def results(given: Sequence[str]) -> list[np.ndarray]:
        found: list[np.ndarray] = []
        with suppress(ModelFailure), habitat.trial() as live:  # the experiment reports a failure
            for step in steps:
                live.do("begin_step")
                for path in given or own:
                    if (values := _read(live, path)) is None:
                        continue
                    if given:
                        live.do("write", {path: values})
                    elif values.shape != own[path].shape or not close(values, own[path]).all():
                        raise InputError(f"{keys[path]}: by step {step}, {changed_itself(path)}")
                live.do("advance", Leg(step, 1, {}, {}, {}))
                found += [live.do("read", [path]) for path in paths]
        return found

    def harms(given: Sequence[str]) -> bool:
        found = results(given)
        return len(found) < len(alone) or not all(map(_alike, found, alone))

    alone = results([])
    if repeats and harms(list(keys)):
        path = next((path for path in keys if len(keys) == 1 or harms([path])), next(iter(keys)))
        raise InputError(
            f"{keys[path]}: the model's results change when '{path}' is given the values that it "
            f"already has, so setting it loses something else. {_AT_START}"
        )


def _alike(one: np.ndarray, other: np.ndarray) -> bool:
    """Equal but for rounding. Codes, such as that of a dry cell, do not set the scale."""
    scale = abs(other[abs(other) < 1e19]).max(initial=0.0)
    return one.shape == other.shape and np.allclose(one, other, 0, 1e-6 * scale, equal_nan=True)
