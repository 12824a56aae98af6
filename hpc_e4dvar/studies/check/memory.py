"""Tests that a model's hidden state survives going back, and being saved."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from hpc_e4dvar.studies.check.trials import Course, Gap, Trials, largest_gap, verdict


def check_memory(trials: Trials, course: Course, members: np.ndarray) -> Iterator[str]:
    """What holds of that which the experiment needs. Three `members` give the spread."""
    needs = trials.needs
    if needs.returns:
        yield verdict(
            largest_gap(list(_returns(trials, course, members))),
            f"a run that goes back for {needs.returns} repeats itself",
            f"a run that goes back for {needs.returns} does not repeat itself",
            "Some of what the model remembers is not taken back with it",
        )
    for key, member, what in (
        (needs.saves, 0, "a run that is saved and restored"),
        (needs.replaces, 1, "a member that replaces another"),
    ):
        if key:
            yield verdict(
                _restored(trials, course, members, member),
                f"{what} for {key} " + ("goes on alike" if course.ends[1:] else "is accepted"),
                f"{what} for {key} does not go on alike",
                "Some of what the model remembers is not saved",
            )


def _returns(trials: Trials, course: Course, members: np.ndarray) -> Iterator[Gap]:
    """The first two windows, each gone through again from wherever the cycle returns to."""
    runs = trials.rehearse(trials.start[:1])
    for end in course.ends[:2]:
        start = runs.step
        following = min(start + (course.shift or end), end)
        returns = sorted({start} if course.iterates else set()) + [following] * (following < end)
        first = trials.forecast(runs, [following, end], returns)
        if course.iterates:
            runs.recall(start, first[start])
            again = trials.forecast(runs, [following, end], returns)
            yield trials.gap(again[end], first[end], members, end)
        if following < end:
            runs.recall(following, first[following])
            yield trials.gap(trials.forecast(runs, [end])[end], first[end], members, end)


def _restored(trials: Trials, course: Course, members: np.ndarray, member: int) -> Gap:
    """Member 0 through the second window, against a fresh `member` that is given its memory."""
    step, stop = course.ends[0], course.ends[:2][-1]
    with TemporaryDirectory(prefix="hpc-e4dvar-") as name:
        runs, folder = trials.rehearse(trials.start[:1]), Path(name, "saved")
        saved = trials.forecast(runs, [step])[step]
        runs.save(folder)
        expected = trials.forecast(runs, [stop])[stop] if stop > step else saved
        runs = trials.rehearse(trials.start[member : member + 1], member)
        runs.restore(folder, step, saved)
        found = trials.forecast(runs, [stop])[stop] if stop > step else saved
    return trials.gap(found, expected, members, stop)
