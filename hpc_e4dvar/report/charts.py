"""Maps of a variable: on two of its axes, or by the true positions of its values."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.grid.variables import Axis
from hpc_e4dvar.report import drawing
from hpc_e4dvar.report.drawing import COLOURS, legend, panels, text
from hpc_e4dvar.report.raster import Raster
from hpc_e4dvar.report.run_files import Field, Run, attribute, dimensions, point
from hpc_e4dvar.report.view import View, view_of

#: Points that are drawn along a line, and along each side of a map on axes.
ALONG, ACROSS = 200, 360
_MOST_LEVELS = 100


class Panel(NamedTuple):
    """One map. Those of one `scale` share their colours, which are white at 0 if `signed`."""

    title: str
    values: np.ndarray
    units: str
    scale: str
    signed: bool = False


def label(axis: Axis) -> str:
    """An axis's name and units."""
    return text(axis.name, 40) + f" ({text(axis.units, 20)})" * bool(axis.units)


class Chart(ABC):
    """How to draw `array[selection]` of a variable."""

    selection: list[Any]
    #: The columns of observations.nc that give places across and up the map.
    columns: tuple[str, str]
    #: The map's height over its width.
    tallness = 0.6

    @abstractmethod
    def paint(self, axes: Axes, values: np.ndarray, **look: Any) -> Any:
        """Draw `values`, and return what a colour bar needs."""

    @abstractmethod
    def project(self, east: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where places lie on the map."""

    def where(self, field: Field) -> str:
        """The points at which further axes are held, for a title."""
        held = zip(field.axes, self.selection, field.shape, strict=True)
        return "".join(f", {point(a, i)}" for a, i, n in held if isinstance(i, int) and n > 1)

    def figure(
        self, title: str, shown: list[Panel], across: int, places: dict[Fate, np.ndarray]
    ) -> Figure:
        """The panels, with the (2, observations) `places` on the first signed one."""
        height = 0.5 + min(max(self.tallness, 0.3), 0.85) * (9.6 / across - 1.4)
        figure, cells = panels(title, len(shown), across, height)
        figure.set_layout_engine("compressed")
        marked = next((panel for panel in shown if panel.signed), None)
        for axes, panel in zip(cells, shown, strict=True):
            alike = np.concatenate([p.values.ravel() for p in shown if p.scale == panel.scale])
            alike = alike[np.isfinite(alike)]
            low, high = (alike.min(), alike.max()) if len(alike) else (0.0, 1.0)
            look: dict[str, Any] = {"vmin": low, "vmax": high}
            if panel.signed:
                reach = max(-low, high) or 1.0
                look = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
            image = self.paint(axes, panel.values, **look)
            figure.colorbar(
                image,
                axes.inset_axes((1.03, 0, 0.04, 1)),
                label=text(panel.units, 20) * (panel.units != "1"),
            )
            axes.set(title=panel.title, facecolor="#cfd2d6")
            axes.set_autoscale_on(False)
            for fate, found in places.items() if panel is marked else ():
                name, size = fate.name.lower(), min(max(30 / math.sqrt(found.shape[1]), 0.6), 4)
                dots = {
                    "ms": size,
                    "mew": min(size / 4, 0.8),
                    "mfc": "white" if size > 2 else "none",
                    "color": COLOURS[name],
                }
                axes.plot(*self.project(*found), "o", label=f"{name} observations", **dots)  # type: ignore[arg-type]
        legend(figure)
        return figure


class _OnAxes(Chart):
    def __init__(self, view: View) -> None:
        self._view, self.selection = view, list(view.selection)
        up, across = (a.name if a.kind in ("horizontal", "other") else a.kind for a in view.axes)
        self.columns = across, up

    def paint(self, axes: Axes, values: np.ndarray, **look: Any) -> Any:
        y, x = self._view.axes
        values = values.T if self._view.transposed else values
        axes.set(xlabel=label(x), ylabel=label(y))
        image = drawing.colour_map(axes, x.points, y.points, values, **look)
        axes.yaxis.set_inverted(y.positive == "down")
        return image

    def project(self, east: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = self._view.axes[1]
        west = x.points.min() - abs(x.points[-1] - x.points[0]) / max(len(x.points) - 1, 1) / 2
        return ((east - west) % 360 + west if x.kind == "longitude" else east), north


class _Placed(Chart):
    """`pair` holds the positions, along some of the dimensions of the array `stored`."""

    def __init__(self, run: Run, field: Field, stored: Any, pair: dict[str, Any]) -> None:
        along, (east, north) = [axis.name for axis in field.axes], pair
        used = [name for name in along if any(name in dimensions(v) for v in pair.values())]
        self.selection = [slice(None) if name in used else 0 for name in along]
        self.columns, self._units = (east, north), [attribute(v, "units") for v in pair.values()]
        key = (*(position.name for position in pair.values()), mesh := attribute(stored, "mesh"))
        if key not in run.rasters:
            cells, first = None, (0,) * (stored.ndim - len(along))
            if mesh:
                cells = run.variables[attribute(run.variables[mesh], "face_node_connectivity")][:]
            x, y = np.broadcast_arrays(*(_spread_over(used, v) for v in pair.values()))
            wanted = np.isfinite(stored[(*first, *self.selection)])
            run.rasters[key] = Raster(x, y, east == "longitude", wanted, cells)
        self._raster: Raster = run.rasters[key]
        left, right, low, high = self._raster.extent
        self.tallness = self._raster.aspect * (high - low) / (right - left)

    def paint(self, axes: Axes, values: np.ndarray, **look: Any) -> Any:
        raster, projection = self._raster, self._raster.projection
        frame: dict[str, Any] = {
            "extent": raster.extent,
            "aspect": raster.aspect,
            "origin": "lower",
        }
        image = axes.imshow(raster.image(values), interpolation="nearest", **frame, **look)
        axes.grid(False)
        axes.set_autoscale_on(False)
        if projection.pole:
            self._graticule(axes)
        elif projection.spherical:
            axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: _degrees(x, "E", "W")))
            axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: _degrees(y, "N", "S")))
            axes.locator_params(nbins=4, steps=[1, 2, 3, 5, 6, 10])
        else:
            x, y = (label(Axis(n, (), u)) for n, u in zip(self.columns, self._units, strict=True))
            axes.set(xlabel=x, ylabel=y)
        return image

    def _graticule(self, axes: Axes) -> None:
        pole, reach = self._raster.projection.pole, np.abs(self._raster.extent).min()
        gap = next((gap for gap in (30, 20, 10, 5, 2) if reach > 2 * gap), 1)
        line: dict[str, Any] = {"color": "#555555", "linewidth": 0.3}
        words: dict[str, Any] = {"fontsize": 6.5, "ha": "center", "va": "center", "clip_on": True}
        for north in pole * (90.0 - gap * np.arange(1, 4)):
            axes.plot(*self.project(np.linspace(0, 360, 121), np.full(121, north)), **line)
            axes.text(*self.project(np.array(45.0), north), _degrees(north, "N", "S"), **words)  # type: ignore[arg-type]
        for east in range(0, 360, 90):
            x, y = self.project(np.full(3, east), pole * (90 - reach * np.array([0, 0.85, 2])))
            axes.plot(x, y, **line)
            axes.text(x[1], y[1], _degrees(east, "E", "W"), **words)
        axes.set(xticks=[], yticks=[])

    def project(self, east: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._raster.projection.forward(east, north)


def _spread_over(along: list[str], stored: Any) -> np.ndarray:
    own = dimensions(stored)
    return stored[...][tuple(slice(None) if name in own else None for name in along)]


def _degrees(angle: float, ahead: str, behind: str) -> str:
    angle = round((angle + 180) % 360 - 180, 6)
    return f"{abs(angle):g}°" + (ahead if angle > 0 else behind) * (abs(angle) not in (0, 180))


def chart_of(run: Run, field: Field, stored: Any) -> Chart | None:
    """The map for `stored`, an array of `field`. None if that is a line or a single value."""
    for kinds in (("longitude", "latitude"), ("x", "y")):
        if all(kind in field.positions for kind in kinds):
            pair = {kind: field.positions[kind] for kind in kinds}
            if any(position.ndim for position in pair.values()):
                return _Placed(run, field, stored, pair)
    view = view_of(field.axes, ALONG, ACROSS)
    return _OnAxes(view) if len(view.axes) == 2 else None


def hold_where_most_changed(chart: Chart, field: Field, before: Any, after: Any) -> None:
    """Hold each further axis where the last records of `before` and `after` differ most."""
    for along, length in enumerate(field.shape):
        if isinstance(chart.selection[along], int) and length > 1:
            changes = {}
            for level in range(0, length, math.ceil(length / _MOST_LEVELS)):
                chart.selection[along] = level
                index = (-1, *chart.selection)
                changes[level] = np.nansum(np.square(after[index] - before[index]))
            chart.selection[along] = max(changes, key=changes.__getitem__)
