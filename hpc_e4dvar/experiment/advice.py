"""Warnings about an analysis that cannot be trusted, each with advice that fits its cause."""

from collections.abc import Callable

import numpy as np

from hpc_e4dvar.analysis.methods import METHODS
from hpc_e4dvar.config.schema import Config
from hpc_e4dvar.experiment.idle import idle_parameters
from hpc_e4dvar.experiment.setup import Setup
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.observations.causes import COLUMNS, Columns, causes, sample
from hpc_e4dvar.observations.quality import (
    DIVERGED_RATIO,
    DIVERGENCE_SPAN,
    FIXED_RATIO,
    LOST_RATIO,
    Pool,
    diverged_windows,
    lost_since,
    onset,
)
from hpc_e4dvar.storage.shared import SharedFile

#: Truncation is warned of once the dropped modes hold this share of what the observations see.
UNUSED_SHARE = 0.1
#: A spread or a misfit has grown absurdly at this many times its sound size.
_GROWN = 1e3
#: A twin's error may be this many spreads, or twice as many where the spread is a setting.
_TRUE_RATIO = 3.0
_CHUNK = 1 << 16

GROWN = "The spread or the innovations have grown absurdly"
DRP_SPREAD = (
    "drp's prior is not the ensemble's covariance, so its transformed members do not have the "
    "spread of the analysis error: about three quarters of it, in cycling."
)


def truncation_warnings(method: str, unused: float, key: str = "method.") -> list[str]:
    """If `unused`, the share of what the observations see that the modes miss, is large."""
    if not unused > UNUSED_SHARE:
        return []
    cure = f"Set {key}energy = 1" if METHODS[method].energy < 1 else f"Remove {key}energy or modes"
    return [
        f"The dropped modes hold {unused:.0%} of what the observations see, so the analysis "
        f"makes too little use of them. {cure} to keep every mode, or raise {key}modes."
    ]


def setting_warnings(config: Config) -> list[str]:
    """Settings that give a spread which is known to be wrong."""
    found, method = [], config.method.name
    if config.redraws or not config.members:
        return []
    if config.window.reuse_observations and config.window.count != 1:
        found.append(
            "With window.reuse_observations, the transformed members count an observation once "
            "for each window that covers it, so their spread is too small: about half the right "
            'one where windows overlap much. Remove the key, or set ensemble.update = "redraw".'
        )
    if method == "drp":
        found.append(f'{DRP_SPREAD} Set ensemble.update = "redraw", or use pod.')
    return found


def file_causes(file: SharedFile, total: int, grid: Grid, sources: list[str]) -> list[str]:
    """Faults in the files `sources`, from the first `total` records of a `file` of observations."""
    names, starts = list(grid.rows), [rows.start for rows in grid.rows.values()]
    needed = {*COLUMNS, "source", "fate"} - {"group"}

    def chunk(first: int) -> Columns:
        rows = {name: file.get(name, slice(first, min(first + _CHUNK, total))) for name in needed}
        variable = np.searchsorted(starts, rows["index"], side="right") - 1
        rows["group"] = rows["source"].astype(np.int64) * len(names) + variable
        return {name: rows[name][rows["fate"] == Fate.ASSIMILATED] for name in COLUMNS}

    return causes(
        *sample(map(chunk, range(0, total, _CHUNK)), total),
        lambda group: f"'{names[group % len(names)]}' in {sources[group // len(names)]}",
        "line",
        "List it in observations.missing, or set observations.background_check.",
        "State the file's units with observations.variables, or convert the file.",
    )


def single_warnings(
    method: str, unused: float, pool: Pool, find_causes: Callable[[], list[str]], key: str
) -> list[str]:
    """The warnings for one analysis of given members. `key` goes before `energy` and `modes`."""
    large = pool.too_large or pool.lost(LOST_RATIO)
    found = find_causes() if pool.gross or large else []
    if not found and large and pool.spread:
        found.append(
            f"The innovations put the background's error at {pool.error_over_spread:.3g} times "
            "the members' spread, so the analysis trusts the members too much. Try more "
            "inflation, unless the observations' errors are stated too low."
        )
    if method == "drp":
        found.append(f"{DRP_SPREAD} Use only their mean, or use pod.")
    return found + truncation_warnings(method, unused, key)


def run_warnings(
    setup: Setup, find_causes: Callable[[], list[str]], column: dict[str, np.ndarray], spin_up: int
) -> tuple[bool, list[str]]:
    """Whether the run has diverged, and the warnings on its fit, from each window's `column`."""
    sums = column.get("innovations", np.full((len(column["fates"]), 5), np.nan))
    fixed, growth = setup.config.redraws or not setup.roster.members, _growth(setup, column, sums)
    symptom = growth or _divergence(column, sums, spin_up, fixed)
    found = find_causes() if symptom or np.nansum(sums[:, -1]) else []
    found += idle_parameters(setup, len(sums), _spreads(setup))
    unused = column.get("unused_share", np.full(len(sums), np.nan))[column["n_observations"] > 0]
    if np.isfinite(unused).any():
        found += truncation_warnings(setup.config.method.name, float(np.nanmean(unused)))
    settings = setting_warnings(setup.config)
    if not symptom:
        return False, found + settings
    cure = "Look for an unstable model: shorten its time step, or bound its parameters."
    cure = cure if growth else _cure(setup)
    advice = "The next warning gives a likely cause." if found + settings else cure
    return True, [f"{symptom} {advice}", *found, *settings]


def _growth(setup: Setup, column: dict[str, np.ndarray], sums: np.ndarray) -> str | None:
    """The last net for an instability that sets no member apart."""
    model, spread = setup.model, max(_spreads(setup).values())
    misfit, free = (column[f"fit_assimilated_{name}"] for name in ("background", "free"))

    def beyond(sound: float) -> np.ndarray:
        grown = (column["rms_spread"] > sound) | (misfit > np.fmax(_GROWN * free, sound))
        return grown | (sums[:, 1] > _GROWN**3 * sums[:, 0])

    if not beyond(_GROWN * spread).any():  # which spares a sound run the making of whole states
        return None
    if min(model.member_count or 0, setup.roster.members) > 1 and not model.holding.spans:
        spread = max(spread, np.ptp(model.initial_members(range(2)), axis=0).max())
    first = np.abs(model.translation.forward(model.initial_state()))
    first = first[~np.isnan(first)]  # this rank may hold only holes, or no rows at all
    sound = max(_GROWN * spread, 10 * np.median(first) if len(first) else 0.0)
    if not (grown := beyond(sound)).any():
        return None
    return (
        f"{GROWN} in window {grown.argmax()}, to "
        f"{np.fmax(column['rms_spread'], misfit)[grown.argmax()]:.2g}: this is divergence."
    )


def _spreads(setup: Setup) -> dict[str, float]:
    """The largest standard deviation that each variable's members are given."""
    keys = setup.config.ensemble
    sizes = keys.spread, keys.noise, keys.step_noise
    return {
        name: max((size.get(name) if isinstance(size, dict) else size) or 0.0 for size in sizes)
        for name in setup.model.grid.rows
    }


def _divergence(
    column: dict[str, np.ndarray], sums: np.ndarray, spin_up: int, fixed: bool
) -> str | None:
    # A few outliers that the background check has rejected are no sign of divergence.
    fates = column["fates"]
    few = (fates[:, Fate.BACKGROUND_CHECK] < fates[:, Fate.ASSIMILATED] / 3) & (sums[:, 0] > 0)
    rejects = few & (fates[:, Fate.BACKGROUND_CHECK] > 0)
    ratios = np.where(rejects, 1 + sums[:, 1] / np.fmax(sums[:, 0], 1), column["innovation_ratio"])
    if len(windows := diverged_windows(ratios[spin_up:]) + spin_up):
        return (
            f"The innovations show divergence between windows {onset(ratios, windows[0])} and "
            f"{windows[-1]}: their variance is over {DIVERGED_RATIO:g} times what the spread and "
            "the observation errors explain."
        )
    if lost := lost_since(sums[spin_up:], FIXED_RATIO if fixed else LOST_RATIO):
        return (
            f"The innovations show divergence from window {lost[0] + spin_up} on: they put the "
            f"background's error at {lost[1].error_over_spread:.2g} times its spread, so the "
            "filter has lost the truth, or the spread is too small to be believed."
        )
    if "rmse_window_end" in column and len(sums) - spin_up >= DIVERGENCE_SPAN:
        error, spread = (np.median(column[n][spin_up:]) for n in ("rmse_window_end", "rms_spread"))
        if error > _TRUE_RATIO * (1 + fixed) * spread > 0:
            return (
                f"The truth shows divergence: the analysis's error is {error / spread:.2g} times "
                "its spread, though the innovations are too weak to show it."
            )
    return None


def _cure(setup: Setup) -> str:
    """For a spread that is too small, with no other cause in sight."""
    config = setup.config
    if not setup.roster.members or config.redraws:
        cure = "Raise ensemble.spread"
    else:
        cure = "Try more inflation, or ensemble.noise for an error in the model"
    local = METHODS[setup.config.method.name].square_root and not config.localization.localised
    if local and setup.roster.members <= setup.model.size:
        cure += "; or more members, or localisation"
    if config.method.energy not in (None, 1) or config.method.modes:
        cure += "; or keep more modes" * METHODS[setup.config.method.name].truncates
    return cure + (
        "." if config.twin else ". Observation errors that are stated too low look alike."
    )
