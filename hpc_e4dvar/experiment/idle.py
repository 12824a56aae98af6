"""Finding estimated parameters that change nothing, by moving them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from hpc_e4dvar.coupling.rehearsal import Rehearsal
from hpc_e4dvar.coupling.runs import Needs
from hpc_e4dvar.cycle.windows import Window
from hpc_e4dvar.experiment.setup import Setup

#: An estimated parameter is tried in at most this many windows, spread over the run.
_TRIED_WINDOWS = 8


def idle_parameters(setup: Setup, windows: int, spreads: Mapping[str, float]) -> list[str]:
    """A warning for each that does nothing in a run of so many `windows`, with these `spreads`."""
    model, idle = setup.model, list(setup.model.parameters)
    if not idle or model.holding.spans:  # one rank alone cannot run such a model
        return []
    numbers = np.unique(np.linspace(0, windows - 1, _TRIED_WINDOWS).astype(int)).tolist()
    tried = [setup.schedule[number] for number in numbers]
    # Perturbed as a member is, since a uniform first guess may leave a parameter nothing to do.
    grid, state = model.augmented, model.initial_state()
    sizes = dict.fromkeys(grid.rows, 0.0) | dict(spreads)
    model.shift(state, np.random.default_rng(0).standard_normal(grid.size) * grid.per_row(sizes))

    def matters(name: str, part: Sequence[Window], expected: np.ndarray) -> bool:
        moved = state.copy()
        moved[grid.rows[name]] += model.parameters[name].spread
        with suppress(Exception):  # a model that fails on it has certainly read it
            return not np.array_equal(_results(setup, moved, part), expected, equal_nan=True)
        return True

    # Most parameters show in the first window, which spares the rest.
    for part in (tried[:1], tried[1:]):
        if idle and part:
            try:
                expected = _results(setup, state, part)
            except Exception:
                return []
            idle = [name for name in idle if not matters(name, part, expected)]
    use = "the model read it" if model.coupling else "the model's advance() use parameters['{}']"
    return [
        f"Moving the parameter '{name}' changed nothing in the {len(tried)} windows that were "
        f"tried, so its estimate means nothing. Make {use.format(name)}, or remove it from "
        "parameters.estimate."
        for name in idle
    ]


def _results(setup: Setup, state: np.ndarray, windows: Sequence[Window]) -> np.ndarray:
    """(windows, size) at their ends. Only a model with no runs of its own can skip to a start."""
    model, last = setup.model, setup.schedule[setup.schedule.count - 1]
    needs = Needs(last_step=last.end, window_steps=setup.config.window.steps)
    runs, found = Rehearsal(model, state[None], needs), []
    for window in windows:
        if not model.coupling:
            runs.step, runs.values[0] = window.start, state
        *_, (_, values) = runs.forecast([window.end])
        found.append(values[0, : model.size].copy())
    return np.array(found)
