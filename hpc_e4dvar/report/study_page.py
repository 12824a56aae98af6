"""The page of a sweep, a reproduction or a scaling study."""

import math
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Drawn

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.report import drawing
from hpc_e4dvar.report.drawing import PALETTE, legend, panels, text
from hpc_e4dvar.report.page import Page, shown
from hpc_e4dvar.storage.study import Figure, read_study

Rows = list[dict[str, Any]]

_DASHES = ("-", "--", ":", "-.")
_MOST_PANELS, _MOST_GROUPS, _MOST_LABELS = 12, 40, 40


def study_page(folder: Path) -> Page:
    """The notes, and then each table after the figures that are drawn from it."""
    study = read_study(folder)
    known = {table.name for table in study.tables}
    for figure in study.figures:
        if figure.table not in known or figure.kind not in _KINDS or not figure.y:
            raise InputError(
                f"{folder / 'study.json'}: figure '{figure.name}' needs a table of this study, "
                "columns to draw, and a kind that this release knows. Run the study again."
            )
    page = Page(study.title)
    for note in study.notes:
        page.paragraph(note)
    for table in study.tables:
        page.section(table.title)
        for figure in study.figures:
            if figure.table != table.name:
                continue
            if any(np.isfinite(_numbers(table.rows, name)).any() for name in figure.y):
                page.figure(figure.name, _KINDS[figure.kind](figure, table.rows), figure.caption)
            else:
                page.paragraph(f"{figure.title}: there are no values to draw.")
        if table.shown:
            said = any(f.table == table.name and f.caption == table.caption for f in study.figures)
            page.table("", table.rows, "" if said else table.caption)
    return page


def _numbers(rows: Rows, name: str | None) -> np.ndarray:
    values = (row.get(name or "") for row in rows)
    return np.array([v if isinstance(v, int | float) else math.nan for v in values], float)


def _groups(figure: Figure, rows: Rows, most: int) -> dict[str, Rows]:
    groups: dict[str, Rows] = {}
    for row in rows:
        groups.setdefault(shown(row.get(figure.group)) if figure.group else "", []).append(row)
    return dict(list(groups.items())[:most])


def _series(figure: Figure, rows: Rows) -> list[tuple[str, Rows, np.ndarray, Any, int, int]]:
    """Each line's label, rows, values and errors, and the numbers of its group and column."""
    found = []
    for number, (group, own) in enumerate(_groups(figure, rows, _MOST_GROUPS).items()):
        for column, name in enumerate(figure.y):
            parts = [group] * bool(group) + [name] * (len(figure.y) > 1 or not group)
            errors = None
            if column < len(figure.errors):
                errors = np.abs(np.nan_to_num(_numbers(own, figure.errors[column])))
            if np.isfinite(values := _numbers(own, name)).any():
                found.append((text(", ".join(parts)), own, values, errors, number, column))
    return found


def _categories(axes: Axes, figure: Figure, rows: Rows) -> dict[Any, int]:
    """Put each value of `x` at a whole number."""
    values = {str(row.get(figure.x)): row.get(figure.x) for row in rows}
    labels, step = [text(shown(v), 40) for v in values.values()], -(-len(values) // _MOST_LABELS)
    slanted = len(labels) > 8 and max(map(len, labels)) * len(labels) > 110
    if not slanted:
        labels = [textwrap.fill(label, 110 // len(labels)) for label in labels]
    look: dict[str, Any] = {"rotation": 30, "ha": "right"} if slanted else {}
    axes.set_xticks(range(0, len(labels), step), labels[::step], **look)
    axes.grid(False, axis="x")
    return {name: place for place, name in enumerate(values)}


def _places(figure: Figure, rows: Rows, categories: dict[Any, int]) -> np.ndarray:
    return np.array([categories[str(row.get(figure.x))] for row in rows], float)


def _finish(figure: Figure, drawn: Drawn, axes: Axes, several: bool) -> Drawn:
    alone = figure.y[0] * (len(figure.y) == 1)
    axes.set(xlabel=text(figure.x_label or figure.x), ylabel=text(figure.y_label or alone, 45))
    if figure.log_y:
        drawing.logarithmic(axes)
    if several:
        legend(drawn)
    return drawn


def _lines(figure: Figure, rows: Rows) -> Drawn:
    drawn, (axes,) = panels(figure.title)
    numeric = not any(isinstance(row.get(figure.x), str | list | dict) for row in rows)
    categories = {} if numeric else _categories(axes, figure, rows)
    series = _series(figure, rows)
    for label, own, y, errors, group, column in series:
        x = _numbers(own, figure.x) if numeric else _places(figure, own, categories)
        order = np.argsort(x, kind="stable")
        colour, dashes = (group, column + group // len(PALETTE)) if figure.group else (column, 0)
        axes.errorbar(
            x[order],
            y[order],
            None if errors is None else errors[order],
            label=label,
            color=PALETTE[colour % len(PALETTE)],
            linestyle=_DASHES[dashes % len(_DASHES)],
            marker="o" if np.isfinite(y).sum() <= 40 else "",
            markersize=3.5,
            elinewidth=0.8,
        )
    if not figure.log_y and 0 < axes.dataLim.ymin < 0.8 * axes.dataLim.ymax:
        axes.set_ylim(0, 1.05 * axes.dataLim.ymax)
    ticks = np.unique(_numbers(rows, figure.x))
    if numeric and figure.log_x:
        drawing.logarithmic(axes, "x")
        if len(ticks) <= 14:
            axes.set_xticks(ticks[ticks > 0])
            axes.set_xticks([], minor=True)
    elif numeric and (ticks % 1 == 0).all():
        drawing.whole_numbers(axes)
    return _finish(figure, drawn, axes, len(series) > 1)


def _bars(figure: Figure, rows: Rows) -> Drawn:
    drawn, (axes,) = panels(figure.title)
    categories, series = _categories(axes, figure, rows), _series(figure, rows)
    width = 0.8 / max(len(series), 1)
    for number, (label, own, y, errors, _, _) in enumerate(series):
        x = _places(figure, own, categories) + (number + 0.5) * width - 0.4
        axes.bar(x, y, width, yerr=errors, label=label, error_kw={"elinewidth": 0.9})
    return _finish(figure, drawn, axes, len(series) > 1)


def _stacked(figure: Figure, rows: Rows) -> Drawn:
    drawn, (axes,) = panels(figure.title)
    categories = _categories(axes, figure, rows)
    x, top = _places(figure, rows, categories).astype(int), np.zeros(len(categories))
    for name in figure.y:
        heights = np.bincount(x, np.nan_to_num(_numbers(rows, name)), len(top))
        axes.bar(range(len(top)), heights, 0.7, bottom=top, label=text(name))
        top = top + heights
    return _finish(figure, drawn, axes, True)


def _maps(figure: Figure, rows: Rows) -> Drawn:
    groups, names = _groups(figure, rows, _MOST_PANELS), (figure.x, figure.y[0], figure.y[-1])
    drawn, places = panels(figure.title, len(groups), across=2, height=2.7)
    every = _numbers(rows, names[2])
    every = every[np.isfinite(every)]
    low, high = (every.min(), every.max()) if len(every) else (0.0, 1.0)
    signed, image = bool(low < 0 < high), None
    low, high = (-max(-low, high), max(-low, high)) if signed else (low, high)
    for axes, (group, own) in zip(places, groups.items(), strict=True):
        table = np.array([_numbers(own, name) for name in names])
        x, y, colour = table[:, np.isfinite(table[:2]).all(axis=0)]
        (xs, column), (ys, line) = (np.unique(v, return_inverse=True) for v in (x, y))
        if 0 < len(xs) * len(ys) <= 4 * len(x):
            grid = np.full((len(ys), len(xs)), np.nan)
            grid[line, column] = colour
            image = drawing.colour_map(axes, xs, ys, grid, signed, vmin=low, vmax=high)
        else:
            shades = "RdBu_r" if signed else None
            image = axes.scatter(x, y, c=colour, s=12, cmap=shades, vmin=low, vmax=high)
        axes.set(title=text(group), xlabel=text(figure.x_label or names[0]))
        axes.set_ylabel(text(figure.y_label or names[1], 40))
    if image:
        drawn.colorbar(image, ax=places, label=text(names[2], 40), aspect=30)
    return drawn


_KINDS = {"lines": _lines, "bars": _bars, "stacked": _stacked, "maps": _maps}
