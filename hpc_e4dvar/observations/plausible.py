"""Values and times that cannot be meant: codes for missing data, and mistyped years."""

from collections.abc import Sequence

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.readers import Report
from hpc_e4dvar.formats.table import Fate, Statistic
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Variable
from hpc_e4dvar.observations.dealing import tallied
from hpc_e4dvar.observations.intervals import is_uneven_sum, statistics
from hpc_e4dvar.observations.located import Located
from hpc_e4dvar.parallel.world import World

#: Noise carries a reading at most this many of its errors beyond a bound.
NOISE = 5
#: So many windows in a row with no observation are remarked on, or refused, if they are also ten
#: times the rest of the run. The last number is refused in any case.
ODD_GAP, REFUSED_GAP, LONGEST_GAP = 300, 10_000, 100_000


def question_sums(world: World, tables: Sequence[Report], located: Located) -> None:
    """Warn in their table of sums that last longer or shorter than the steps that they add."""
    if not located.interval.shape[1]:
        return
    for source, line, _, count in tallied(world, located, np.flatnonzero(is_uneven_sum(located))):
        tables[source].warnings.append(
            f"{tables[source].source}: {count:,} sums, first on line {line}, do not "
            "last a whole number of steps. Each is compared with the whole steps that end within "
            "it. Add them up to the model's steps."
        )


def reject_impossible(world: World, tables: Sequence[Report], located: Located, grid: Grid) -> None:
    """Reject the values that lie far outside their variable's bounds, and warn in their table.

    Far is beyond noise, and beyond half the range, since a model's bounds are themselves rough.
    """
    is_sum = statistics(located) == Statistic.SUM
    for name, rows in grid.rows.items():
        low, high = _bounds(grid.variables[name])
        if np.isinf([low, high]).all():
            continue
        # A sum may pass any bound but one that keeps it from changing sign.
        below = np.where(is_sum & (low < 0), -np.inf, low - located.value)
        excess = np.maximum(below, np.where(is_sum & (high > 0), -np.inf, located.value - high))
        rough = (high - low) / 2 if np.isfinite(high - low) else 0.0
        far = (excess > np.maximum(NOISE * located.error, rough)) & (located.fate <= Fate.WITHHELD)
        far = np.flatnonzero(far & (rows.start <= located.index) & (located.index < rows.stop))
        located.fate[far] = Fate.IMPOSSIBLE_VALUE
        for source, line, value, count in tallied(world, located, far):
            tables[source].warnings.append(
                f"{tables[source].source}: '{name}' lies in {low:g} to {high:g}, so {count:,} "
                f"of its values were rejected as impossible, first {value:g} on "
                f"line {line}. List such codes in observations.missing, or check "
                "the units."
            )


def _bounds(variable: Variable) -> tuple[float, float]:
    low, high = float(np.min(variable.lower)), float(np.max(variable.upper))
    if variable.transform and low == -np.inf:
        low = 0.0
    return low, 1.0 if variable.transform == "logit" and high == np.inf else high


def review_end(world: World, located: Located, sources: Sequence[str], shift: int) -> list[str]:
    """Warn of or refuse a long gap, in a run that lasts until the last of `located`.

    Windows start `shift` steps apart, and `located` is this rank's stretch of a list by step.
    """
    usable = np.flatnonzero(located.fate <= Fate.WITHHELD)
    windows = located.step[usable] // shift
    firsts = np.diff(windows, prepend=-1) > 0
    own = [windows[firsts], located.source[usable[firsts]], located.line[usable[firsts]]]
    windows, source, line = np.concatenate(world.allgather(np.array(own)), axis=1)
    gaps = np.diff(windows, prepend=0)
    widest = int(gaps.argmax())
    gap = int(gaps[widest])
    stands_out = widest > 0 and gap > 10 * (int(gaps.sum()) - gap)
    text = (
        f"{sources[source[widest]]}, line {line[widest]}: this observation comes "
        f"{gap:,} windows after {'the one before it' if widest else 'the start'}, and the run "
        "lasts until the last one. Correct its time, or set window.count."
    )
    if gap > (REFUSED_GAP if stands_out else LONGEST_GAP):
        raise InputError(text)
    return [text] * (stands_out and gap > ODD_GAP)
