"""The six experiments of Tian and Xie (2009), with every method tuned by an equal search."""

import math
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.config.schema import Config
from hpc_e4dvar.experiment.load import load_config
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.storage.study import Figure, Study, Table
from hpc_e4dvar.studies.sweep.outcomes import Outcome, outcomes
from hpc_e4dvar.studies.sweep.points import label
from hpc_e4dvar.studies.sweep.scores import averaged, mean_and_error

SEEDS = 5
STEPS, WINDOWS, QUICK_WINDOWS = 7, 156, 12
#: By observation times a window. An offset of 0 is the window's last step.
OFFSETS = {7: list(range(7)), 4: [0, 1, 3, 5], 3: [0, 1, 4]}
INFILTRATION_ERRORS = {"perfect": 0.0, "imperfect": 0.3}
#: Settings are chosen for each model, on its experiment with this many observation times.
TUNING_TIMES = 4
ENDS = ["rmse_window_start", "rmse_window_end"]


@dataclass(frozen=True)
class Experiment:
    """A row of the paper's Table 2."""

    number: int
    model: str
    times: int


@dataclass(frozen=True)
class Contender:
    """A method, the settings to `search`, and the paper's words on each model and on cost."""

    name: str
    keys: dict[str, Any]
    search: dict[str, tuple[float, ...]]
    published: tuple[str, str]
    published_cost: int = 1
    steps: int = STEPS

    def candidates(self, quick: bool) -> list[dict[str, Any]]:
        """Every combination of `search`, or just two."""
        grid = [dict(zip(self.search, v, strict=True)) for v in product(*self.search.values())]
        return grid[3:7:3] if quick else grid

    def config(
        self, experiment: Experiment, settings: dict[str, Any], seed: int, quick: bool = False
    ) -> Config:
        """One run of `experiment`."""
        keys = {
            "seed": seed,
            "model.infiltration_error": INFILTRATION_ERRORS[experiment.model],
            "twin.every": STEPS,
            "twin.offsets": OFFSETS[experiment.times],
            "window.steps": self.steps,
            "window.count": (QUICK_WINDOWS if quick else WINDOWS) * STEPS // self.steps,
        }
        return load_config("soil", keys | self.keys | settings)


@dataclass
class Entry:
    """The runs of one method on one experiment, with one choice of settings."""

    experiment: Experiment
    contender: Contender
    settings: dict[str, Any]
    runs: list[Outcome] = field(default_factory=list)

    def series(self, name: str) -> list[np.ndarray]:
        """A score by window, for each run that reached its end."""
        return [np.array(run.kept[name]) for run in self.runs if run.kept]

    def typical_ratio(self) -> float:
        """The geometric mean of the error ratio, which the first few windows cannot dominate."""
        ratios = self.series("error_ratio")
        return math.exp(np.log(ratios).mean()) if len(ratios) == len(self.runs) else math.inf

    def cpu_seconds(self) -> float:
        """The mean over the runs."""
        return float(np.mean([run.cpu_seconds for run in self.runs]))


EXPERIMENTS = [
    Experiment(number, model, times)
    for number, (model, times) in enumerate(product(INFILTRATION_ERRORS, OFFSETS), 1)
]
_POD_SEARCH = {"ensemble.noise": (0.0, 2.5e-4, 5e-4, 1e-3), "ensemble.inflation": (1.0, 1.07, 1.15)}
_POD_PUBLISHED = "most below 0.01", "most below 0.03"
CONTENDERS = [
    Contender("POD1", {"method.snapshots": "observed"}, _POD_SEARCH, _POD_PUBLISHED),
    Contender("POD2", {"method.snapshots": "all"}, _POD_SEARCH, _POD_PUBLISHED),
    Contender(
        "SVD",
        {"method.name": "svd", "ensemble.update": "redraw", "ensemble.noise": 0.0},
        {"method.modes": (1, 2, 3, 4), "ensemble.spread": (1e-4, 1e-3, 1e-2)},
        ("most below 0.01", "most below 0.06"),
    ),
    # Seven steps of this noise, and four analyses with this inflation, are about one of POD's.
    Contender(
        "EnKF",
        {"method.name": "enkf"},
        {"ensemble.noise": (0.0, 1e-4, 2e-4, 4e-4), "ensemble.inflation": (1.0, 1.02, 1.04)},
        ("about 0.03", "most above 0.03"),
        published_cost=30,
        steps=1,
    ),
]


def reproduce(world: World, folder: Path, quick: bool, seed: int = 0) -> Study | None:
    """Tune each method, and then run every experiment on seeds that count up from `seed`."""

    def run(entries: list[Entry], seeds: range) -> list[Entry]:
        pairs = list(product(entries, seeds))
        configs = [e.contender.config(e.experiment, e.settings, s, quick) for e, s in pairs]
        found = outcomes(world, folder, configs, by_paper_window)
        for (entry, _), outcome in zip(pairs, found, strict=True):
            entry.runs.append(outcome)
        return entries

    seeds = range(seed, seed + (1 if quick else SEEDS))
    trials = [
        Entry(experiment, contender, settings)
        for experiment, contender in product(EXPERIMENTS, CONTENDERS)
        if experiment.times == TUNING_TIMES
        for settings in contender.candidates(quick)
    ]
    best: dict[tuple[str, str], Entry] = {}
    for trial in sorted(run(trials, range(seeds.stop, seeds.stop + 1)), key=Entry.typical_ratio):
        best.setdefault((trial.experiment.model, trial.contender.name), trial)
    entries = [
        Entry(experiment, contender, best[experiment.model, contender.name].settings)
        for experiment, contender in product(EXPERIMENTS, CONTENDERS)
    ]
    run(entries, seeds)
    if not world.is_root:
        return None
    tables = [_errors(entries), _costs(entries), *_tuning(trials, best), *_windows(entries)]
    title = "POD-E4DVar on a soil column (Tian and Xie 2009)"
    return Study(title, _notes(quick, seeds), tables, _figures())


def by_paper_window(config: Config, windows: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Scores over windows of seven steps. A filter's are put together from its single steps."""
    if config.window.steps == STEPS:
        return {name: windows[name] for name in ["error_ratio", *ENDS]}
    analysis, free = (windows[n].reshape(-1, STEPS) for n in ("rmse_window_end", "rmse_free"))
    return {
        "error_ratio": (analysis**2).sum(axis=1) / (free**2).sum(axis=1),
        "rmse_window_start": np.append(windows["rmse_window_start"][0], analysis[:-1, -1]),
        "rmse_window_end": analysis[:, -1],
    }


def _notes(quick: bool, seeds: range) -> list[str]:
    scope = (
        f"This is the quick mode: seed {seeds[0]} alone, and the first {QUICK_WINDOWS} windows, in "
        "which the initial error is still being removed. Do not compare it with the paper."
        if quick
        else f"Means over seeds {seeds[0]} to {seeds[-1]}, with standard errors in the columns "
        f"that end in _se. All {WINDOWS} windows count."
    )
    return [
        scope,
        "The error ratio is the paper's score: a window's squared analysis error over that of the "
        "free run. The paper shows its infiltration and initial profiles only as pictures, so ours "
        f"are our own. The imperfect model gets {INFILTRATION_ERRORS['imperfect']:.0%} too much "
        "water. Every layer is observed.",
        f"Each method tried {len(CONTENDERS[0].candidates(quick))} settings for each model, with "
        f"{TUNING_TIMES} observation times a window and seed {seeds.stop}, and kept the one with "
        "the least geometric mean of the error ratio.",
    ]


def _errors(entries: list[Entry]) -> Table:
    rows = []
    for entry in entries:
        experiment, ratios = entry.experiment, entry.series("error_ratio")
        row = {
            "experiment": experiment.number,
            "model": experiment.model,
            "times": experiment.times,
            "method": entry.contender.name,
            "published_ratio": entry.contender.published[experiment.model == "imperfect"],
            "diverged": averaged(entry.runs, [])["diverged"],
        }
        row |= mean_and_error("median_ratio", map(np.median, ratios))
        for limit in (0.01, 0.03):
            shares = [np.mean(ratio < limit) for ratio in ratios]
            row[f"below_{limit}"] = np.mean(shares) if shares else None
        for name in ENDS:
            row |= mean_and_error(name, map(np.mean, entry.series(name)))
        rows.append(row)
    caption = "below_X is the share of windows whose error ratio is below X. RMSE is in m³/m³."
    return Table("experiments", "The six experiments", rows, caption)


def _costs(entries: list[Entry]) -> Table:
    seconds = [np.mean([e.cpu_seconds() for e in entries if e.contender is c]) for c in CONTENDERS]
    rows = [
        {
            "method": contender.name,
            "cpu_seconds": own,
            "relative_cost": own / seconds[0],
            "published_relative_cost": contender.published_cost,
        }
        for contender, own in zip(CONTENDERS, seconds, strict=True)
    ]
    caption = "Processor time for one run, averaged over the experiments, and relative to POD1."
    return Table("costs", "Costs", rows, caption)


def _tuning(trials: list[Entry], best: dict[tuple[str, str], Entry]) -> list[Table]:
    def row(trial: Entry) -> dict[str, Any]:
        return {
            "model": trial.experiment.model,
            "method": trial.contender.name,
            "settings": label(trial.settings),
            "geometric_mean_ratio": trial.typical_ratio(),
        }

    chosen = [t for t in trials if t is best[t.experiment.model, t.contender.name]]
    return [
        Table("settings", "The settings that the search chose", [row(t) for t in chosen]),
        Table("tuning", "Every setting that was tried", [row(t) for t in trials], shown=False),
    ]


def _windows(entries: list[Entry]) -> list[Table]:
    tables = []
    for experiment in EXPERIMENTS:
        rows = [
            {"method": entry.contender.name, "window": number}
            | {name: values[number] for name, values in kept.items()}
            for entry in entries
            if entry.experiment is experiment and (kept := entry.runs[0].kept)
            for number in range(len(kept["error_ratio"]))
        ]
        title = f"Experiment {experiment.number} by window, first seed"
        tables.append(Table(f"windows-{experiment.number}", title, rows, shown=False))
    return tables


def _figures() -> list[Figure]:
    return [
        Figure(
            f"experiment-{e.number}",
            f"Experiment {e.number}: {e.model} model, {e.times} observation times a window",
            f"windows-{e.number}",
            "window",
            ["error_ratio"],
            group="method",
            y_label="error ratio",
            log_y=True,
            caption="The first seed.",
        )
        for e in EXPERIMENTS
    ]
