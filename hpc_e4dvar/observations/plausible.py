"""Values and times that cannot be meant: codes for missing data, and mistyped years."""

from collections.abc import Sequence

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.table import Fate, Statistic, Table
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Variable
from hpc_e4dvar.observations.intervals import statistics
from hpc_e4dvar.observations.located import Located

#: Noise carries a reading at most this many of its errors beyond a bound.
NOISE = 5
#: So many windows in a row with no observation are remarked on, or refused, if they are also ten
#: times the rest of the run. The last number is refused in any case.
ODD_GAP, REFUSED_GAP, LONGEST_GAP = 300, 10_000, 100_000


def reject_impossible(tables: Sequence[Table], located: Located, grid: Grid) -> None:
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
        for source in np.unique(located.source[far]):
            own = far[located.source[far] == source]
            first = own[located.line[own].argmin()]
            tables[source].warnings.append(
                f"{tables[source].source}: '{name}' lies in {low:g} to {high:g}, so {len(own):,} "
                f"of its values were rejected as impossible, first {located.value[first]:g} on "
                f"line {located.line[first]}. List such codes in observations.missing, or check "
                "the units."
            )


def _bounds(variable: Variable) -> tuple[float, float]:
    low, high = float(np.min(variable.lower)), float(np.max(variable.upper))
    if variable.transform and low == -np.inf:
        low = 0.0
    return low, 1.0 if variable.transform == "logit" and high == np.inf else high


def review_end(located: Located, sources: Sequence[str], shift: int) -> list[str]:
    """Warn of or refuse a long gap, in a run that lasts until the last of `located`.

    Windows start `shift` steps apart, and `located` is sorted by step.
    """
    usable = np.flatnonzero(located.fate <= Fate.WITHHELD)
    gaps = np.diff(located.step[usable] // shift, prepend=0)
    widest = int(gaps.argmax())
    gap, late = int(gaps[widest]), usable[widest]
    stands_out = widest > 0 and gap > 10 * (int(gaps.sum()) - gap)
    text = (
        f"{sources[located.source[late]]}, line {located.line[late]}: this observation comes "
        f"{gap:,} windows after {'the one before it' if widest else 'the start'}, and the run "
        "lasts until the last one. Correct its time, or set window.count."
    )
    if gap > (REFUSED_GAP if stands_out else LONGEST_GAP):
        raise InputError(text)
    return [text] * (stands_out and gap > ODD_GAP)
