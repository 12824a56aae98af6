"""Experiments 1 to 5 of the DRP-4DVar paper, Atmosphere 2017, 8, 146."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.config.schema import Config
from hpc_e4dvar.experiment.load import load_config
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.storage.study import Figure, Study, Table
from hpc_e4dvar.studies.sweep.outcomes import Outcome, outcomes
from hpc_e4dvar.studies.sweep.scores import averaged

SEEDS, CURVE_SEEDS = 5, 1
QUICK = {"window.count": 80, "window.spin_up": 60}
ENDS = ["rmse_window_start", "rmse_window_end"]
#: The time series show every so many windows.
THINNING = 5


@dataclass(frozen=True)
class Setup:
    """Changes to a case. `published` is the paper's RMSE, which is ours at `scored_at`."""

    label: str
    keys: dict[str, Any] = field(default_factory=dict)
    published: float | None = None
    scored_at: str = "start"
    case: str = "lorenz96"

    def config(self, seed: int, quick: bool = False) -> Config:
        """The run with this seed."""
        return load_config(self.case, {**self.keys, **(QUICK if quick else {}), "seed": seed})


@dataclass(frozen=True)
class Curve:
    """The errors of `base` as `key` takes each of `values`."""

    name: str
    title: str
    base: Setup
    key: str
    values: Sequence[float]
    quick_values: Sequence[float]
    caption: str

    def points(self, quick: bool) -> list[Setup]:
        """A set-up for each value."""
        values = self.quick_values if quick else self.values
        return [Setup(f"{self.key}={v}", {**self.base.keys, self.key: v}) for v in values]


FILTER = {
    "method.name": "etkf",
    "ensemble.size": 100,
    "ensemble.inflation": 1.3,
    "window.steps": 1,
    "window.reuse_observations": False,
}
ETKF = Setup("ETKF", FILTER, 0.386, scored_at="end")
ENVAR = Setup("4DEnVar", {"method.name": "4denvar"}, 0.310)
DRP = Setup("DRP, 30 modes", {"method.modes": 30}, 0.253)
DRP_75 = Setup("DRP, 75 modes", {"method.modes": 75}, 0.300)
ADAPTIVE = Setup("Not in the paper: lorenz96-adaptive", case="lorenz96-adaptive")
METHODS = [ETKF, ENVAR, DRP, DRP_75, ADAPTIVE]

CURVES = [
    Curve(
        "modes",
        "Experiment 2: DRP by number of modes",
        DRP,
        "method.modes",
        range(5, 80, 5),
        (5, 30, 75),
        "Published: a steep fall to the least error at 30 modes, and then a slow rise.",
    ),
    Curve(
        "members",
        "Experiment 3: DRP by ensemble size",
        DRP,
        "ensemble.size",
        range(35, 105, 5),
        (35, 80),
        "Published: the error falls ever more slowly, and is level beyond 75 members.",
    ),
    Curve(
        "steps",
        "Experiment 4: DRP by window length",
        DRP,
        "window.steps",
        range(1, 10),
        (1, 6),
        "A step is 6 hours. Published: the shortest windows fail, with errors above 1, and those "
        "of more than 4 steps beat 4DEnVar. The paper also tries 0 steps.",
    ),
    Curve(
        "spread",
        "Experiment 5: DRP by spread of the perturbations",
        DRP,
        "ensemble.spread",
        (0.01, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35),
        (0.01, 0.1),
        "Published: failure at 0.01, with an error of 5.046, a steep fall, and then a slow rise.",
    ),
    Curve(
        "inflation",
        "Tuning the baseline: ETKF by inflation of the covariance",
        ETKF,
        "ensemble.inflation",
        (1.1, 1.15, 1.2, 1.25, 1.3, 1.35, 1.4),
        (1.1, 1.3),
        "Published: 1.3 is the best of these. A filter's analysis is at the window's end.",
    ),
]


def reproduce(world: World, folder: Path, quick: bool, seed: int = 0) -> Study | None:
    """Run every experiment, on seeds that count up from `seed`."""
    counts = [(setup, 1 if quick else SEEDS) for setup in METHODS]
    counts += [(p, 1 if quick else CURVE_SEEDS) for curve in CURVES for p in curve.points(quick)]
    labels = [setup.label for setup, count in counts for _ in range(count)]
    configs = [setup.config(seed + n, quick) for setup, count in counts for n in range(count)]
    found: dict[str, list[Outcome]] = {}
    for label, outcome in zip(labels, outcomes(world, folder, configs, _keep), strict=True):
        found.setdefault(label, []).append(outcome)
    if not world.is_root:
        return None
    study = Study("DRP-4DVar on Lorenz-96 (Atmosphere 2017, 8, 146)", _notes(quick, seed))
    _add_methods(study, found)
    for curve in CURVES:
        _add_curve(study, curve, found, quick)
    _add_spectrum(study, found[DRP_75.label], DRP_75.config(seed))
    return study


def _keep(config: Config, windows: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    values = windows["eigenvalues"][config.window.spin_up :]
    shares = values / values.sum(axis=1, keepdims=True)
    series = {name: windows[name][::THINNING] for name in [*ENDS, "rms_spread"]}
    return series | {"shares": shares.mean(axis=0)}


def _notes(quick: bool, seed: int) -> list[str]:
    window = DRP.config(seed, quick).window
    scope = (
        f"This is the quick mode, with seed {seed} alone. Its runs are too short to compare with "
        "the published values."
        if quick
        else f"Seeds count up from {seed}: {SEEDS} for Experiment 1, and {CURVE_SEEDS} for each "
        "point of a curve."
    )
    return [
        f"{scope} Errors are the RMSE against the truth, averaged over windows {window.spin_up} "
        f"to {window.count}. Columns that end in _se are standard errors over seeds.",
        "The paper scores the 4D methods at the window's start, where they have seen six later "
        "steps, and the filter at the time of its latest observation. To compare like with like, "
        "read the window's end. The ETKF's window is one step long.",
    ]


def _add_methods(study: Study, found: dict[str, list[Outcome]]) -> None:
    rows = [
        {"method": setup.label, "published": setup.published}
        | {"published_at": setup.published and f"window {setup.scored_at}"}
        | averaged(found[setup.label], ENDS)
        for setup in METHODS
    ]
    caption = (
        "The last row estimates the model's forcing, adapts its inflation and uses each "
        "observation once. The paper's methods do none of these."
    )
    title = "Experiment 1: the methods"
    study.tables.append(Table("methods", title, rows, caption))
    errors = [f"{name}_se" for name in ENDS]
    study.figures.append(
        Figure("methods", title, "methods", "method", ENDS, "bars", errors, y_label="RMSE")
    )
    series = [
        {"method": setup.label, "window": THINNING * number}
        | {name: kept[name][number] for name in [*ENDS, "rms_spread"]}
        for setup in METHODS
        if (kept := found[setup.label][0].kept)
        for number in range(len(kept["rms_spread"]))
    ]
    study.tables.append(Table("windows", "Errors over time, first seed", series, shown=False))
    for name, end in zip(ENDS, ("start", "end"), strict=True):
        title = f"Experiment 1: error at the window's {end}, first seed"
        study.figures.append(
            Figure(
                name, title, "windows", "window", [name], group="method", y_label="RMSE", log_y=True
            )
        )


def _add_curve(study: Study, curve: Curve, found: dict[str, list[Outcome]], quick: bool) -> None:
    rows = [
        {curve.key: point.keys[curve.key]}
        | averaged(found[point.label], [*ENDS, "rmse_background", "spread"])
        for point in curve.points(quick)
    ]
    errors = [f"{name}_se" for name in ENDS] if rows[0]["runs"] > 1 else []
    if not errors:
        rows = [{name: row[name] for name in row if not name.endswith("_se")} for row in rows]
    study.tables.append(Table(curve.name, curve.title, rows, curve.caption))
    study.figures.append(
        Figure(
            curve.name,
            curve.title,
            curve.name,
            curve.key,
            ENDS,
            errors=errors,
            y_label="RMSE",
            log_y=True,
            caption=curve.caption,
        )
    )


def _add_spectrum(study: Study, runs: list[Outcome], config: Config) -> None:
    spectra = [run.kept["shares"] for run in runs if run.kept]
    if not spectra:
        return
    shares = np.mean(spectra, axis=0)[: config.method.modes]
    errors = shares * np.sqrt(2 / config.ensemble.size)
    rows = [
        {"mode": n + 1, "share": shares[n], "share_error": errors[n], "cumulative": total}
        for n, total in enumerate(np.cumsum(shares))
    ]
    title = "Experiment 2: the spectrum of the simulated observations"
    study.tables.append(Table("spectrum", title, rows, shown=False))
    study.figures += [
        Figure(
            "spectrum",
            title,
            "spectrum",
            "mode",
            ["share"],
            errors=["share_error"],
            y_label="share of the variance",
            log_y=True,
            caption="The mean over windows and seeds. Bars are North's rule of thumb, λ√(2/N) for "
            "N members. Modes whose bars overlap cannot be told apart.",
        ),
        Figure(
            "cumulative",
            "Experiment 2: the variance in the leading modes",
            "spectrum",
            "mode",
            ["cumulative"],
            y_label="share of the variance",
            caption="Published: over 90% in 15 modes, and almost all in 35.",
        ),
    ]
