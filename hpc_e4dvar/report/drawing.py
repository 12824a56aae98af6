"""What the plots share: their style, and text that is never read as mathematics."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

#: Okabe and Ito's colours, which colour-blind readers can tell apart, and then some more.
PALETTE = (
    *("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#222222", "#f0e442"),
    *("#7f7f7f", "#8c564b", "#5e3c99", "#b2df8a", "#d9d9d9", "#fb9a99"),
)
COLOURS = {
    "analysis": "#0072b2",
    "background": "#e69f00",
    "free": "#8a8a8a",
    "truth": "#111111",
    "spread": "#009e73",
    "assimilated": "#111111",
    "withheld": "#d55e00",
}
NAMES = {"free": "free run"}
MOST_POINTS = 600
_ROUND = [1, 2, 5, 10]
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "figure.dpi": 120,
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(color=PALETTE),
    "grid.color": "#e6e9ed",
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "date.converter": "concise",
}


@contextmanager
def styled() -> Iterator[None]:
    """Draw in one style whatever the user's settings, and quietly where values are missing."""
    with style.context(["default", _STYLE]), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        warnings.filterwarnings("ignore", "(Mean of empty|All-NaN) slice")
        yield


def text(name: object, length: int = 60) -> str:
    """`name` as one printable line. A legend would hide it if it began with an underscore."""
    line = "".join(c if c.isprintable() else " " for c in str(name))
    line = line if len(line) <= length else line[: length - 1] + "…"
    return " " * line.startswith("_") + line


def panels(
    title: str, count: int = 1, across: int = 1, height: float = 3.2, **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A figure of the page's width with `count` panels, each `height` inches high."""
    across = min(across, count)
    down = math.ceil(count / across)
    figure = Figure(figsize=(9.6, 0.6 + height * down), layout="constrained")
    figure.suptitle(text(title, 105), x=0.005, ha="left", fontsize=11, fontweight="bold")
    axes = list(figure.subplots(down, across, squeeze=False, **shared).flat)
    for unused in axes[count:]:
        unused.remove()
    return figure, axes[:count]


def legend(figure: Figure) -> None:
    """One legend below the panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if names := list(entries)[:40]:
        across = min(max(130 // (max(map(len, names)) + 8), 1), 7, len(names))
        figure.set_figheight(figure.get_figheight() + 0.2 * math.ceil(len(names) / across))
        figure.legend([entries[n] for n in names], names, loc="outside lower center", ncols=across)


def logarithmic(axes: Axes, side: str = "y") -> None:
    """A logarithmic axis with plain numbers, if anything drawn is positive."""
    low, high = getattr(axes.dataLim, f"minpos{side}"), getattr(axes.dataLim, f"{side}max")
    if not 0 < low <= high < math.inf:
        return
    getattr(axes, f"set_{side}scale")("log")
    axis = getattr(axes, f"{side}axis")
    if high < 4 * low:
        axis.set_major_locator(MaxNLocator(6, steps=_ROUND))
    elif high < 300 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def whole_numbers(axes: Axes) -> None:
    """Put the ticks of the x axis at whole numbers."""
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=_ROUND))


def over_windows(axes: Axes, values: np.ndarray, label: str, **look: Any) -> None:
    """Draw a value for each window, averaging neighbours where there are too many to see."""
    group = math.ceil(len(values) / MOST_POINTS)
    starts, known = np.arange(0, len(values), group), np.isfinite(values)
    counts = np.add.reduceat(known.astype(int), starts)
    means = np.add.reduceat(np.where(known, values, 0.0), starts)[counts > 0] / counts[counts > 0]
    if len(means):
        axes.plot(starts[counts > 0], means, label=label, marker="." * (len(means) < 30), **look)
    axes.set_xlabel("window")
    whole_numbers(axes)


def colour_map(
    axes: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, signed: bool = False, **look: Any
) -> Any:
    """(y, x) `values` as colours. `signed` ones get a scale that is white at 0."""
    if signed:
        reach = float(np.abs(values[np.isfinite(values)]).max(initial=0.0)) or 1.0
        look = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} | look
    axes.grid(False)
    return axes.pcolormesh(x, y, np.ma.masked_invalid(values), shading="nearest", **look)
