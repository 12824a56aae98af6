"""Draw window.png, the picture of the method, from a real analysis of a swinging value.

python docs/images/window.py
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import hpc_e4dvar

TIME = np.linspace(0, 1, 61)
OBSERVED_AT, ERROR = [12, 27, 42, 57], 0.12


def trajectories(starts: np.ndarray) -> np.ndarray:
    """(members, times) positions of an oscillator, from (members, 2) positions and speeds."""
    return starts @ np.array([np.cos(4.5 * TIME), np.sin(4.5 * TIME)])


def main(target: Path) -> None:
    random = np.random.default_rng(3)
    forecast = trajectories(random.normal([0.2, 1.0], 0.5, (16, 2)))
    observed = trajectories(np.array([0.9, 0.6]))[OBSERVED_AT] + random.normal(0, ERROR, 4)
    analysis = hpc_e4dvar.analyze(forecast, forecast[:, OBSERVED_AT], observed, ERROR).members

    figure, panels = plt.subplots(1, 2, figsize=(9, 3.3), sharey=True, layout="constrained")
    stages = [
        ("1. Run the members through the window", forecast, "background (their mean)", "#666666"),
        ("2. Combine them to fit the observations", analysis, "analysis", "#0072b2"),
    ]
    for axes, (title, members, name, colour) in zip(panels, stages, strict=True):
        axes.plot(TIME, members.T, color=colour, alpha=0.3, lw=0.8)[0].set_label("members")
        axes.plot(TIME, members.mean(axis=0), color=colour, lw=2.5, label=name)
        axes.errorbar(
            TIME[OBSERVED_AT], observed, ERROR, fmt="o", color="#d55e00", label="observations"
        )
        axes.set_title(title, loc="left")
        axes.set_xticks([0, 1], ["window's start", "window's end"])
        axes.set(yticks=[], xlabel="time", xlim=(-0.1, 1.1))
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False, loc="lower left")
    panels[0].set_ylabel("one value of the state")
    figure.savefig(target, dpi=100)


if __name__ == "__main__":
    main(Path(__file__).with_suffix(".png"))
