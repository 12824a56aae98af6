"""MODFLOW 6, whose BMI leaves out its clock, its cells' places and whether a change is heeded.

All of these are in its memory, under the names that its source gives them.
"""

import ctypes
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.coupling.bmi.clock import Timing
from hpc_e4dvar.coupling.bmi.conductance import CONDUCTIVITY, Barriers, follows, obstacle
from hpc_e4dvar.coupling.bmi.grids import counted, padded
from hpc_e4dvar.coupling.bmi.library import Library
from hpc_e4dvar.errors import ModelFailure
from hpc_e4dvar.grid.variables import Axis, Variable

DRY = -1e30
#: By the codes ITMUNI and LENUNI.
_SECONDS = None, 1.0, 60.0, 3600.0, 86400.0, 365.25 * 86400
_LENGTHS = "", "ft", "m", "cm"


def is_modflow(code: ctypes.CDLL) -> bool:
    """Whether `code` is libmf6."""
    return all(hasattr(code, name) for name in ("ISTDOUTTOFILE", "get_var_address", "solve"))


def _start() -> datetime | None:
    """START_DATE_TIME, which MODFLOW does not keep in its memory, from the TDIS file."""

    def entry(file: str, key: str) -> str:
        pattern = rf"""(?im)^\s*{key}\s+(?:'(.+?)'|"(.+?)"|(\S+))"""
        found = re.search(pattern, Path(file).read_text(errors="replace"))
        return found[found.lastindex or 0] if found else ""

    with suppress(OSError, ValueError):
        text = entry(entry("mfsim.nam", "TDIS6"), "START_DATE_TIME")
        return datetime.fromisoformat(text.upper())
    return None


class Modflow(Library):
    """Arrays over the cells have the whole grid's layout, even where IDOMAIN removes some.

    The unknowns that packages such as MAW add after the cells' are left out, as hidden state.
    """

    def __init__(self, code: ctypes.CDLL, register: str, sizes: Mapping[str, int]) -> None:
        super().__init__(code, register, sizes)
        self._scalars: dict[str, np.ndarray] = {}
        self._layouts: dict[tuple[str, int], tuple[int, np.ndarray | None]] = {}
        self._ratios: dict[str, np.ndarray] = {}
        self._solutions: list[np.ndarray] = []
        #: The models whose K has been set since the last step.
        self._new_k: set[str] = set()

    def _memory(self, path: str) -> np.ndarray:
        return super().get_value_ptr(path)

    def _number(self, path: str) -> Any:
        if path not in self._scalars:  # unlike its arrays, these never move
            self._scalars[path] = self._memory(path)
        return self._scalars[path][0].item()

    def _cells(self, path: str) -> tuple[np.ndarray, np.ndarray | None]:
        """The memory at `path`, and the cells that it covers if it leaves out some."""
        own = self._memory(path)
        if (layout := self._layouts.get((path, own.size))) is None:
            (model, _, name), size, active = path.partition("/"), own.size, None
            with suppress(ModelFailure):
                nodes = self._number(f"{model}/DIS/NODES")
                if name in ("X", "XOLD", "RHS", "IBOUND"):
                    size = min(size, nodes)
                if size == nodes < self._number(f"{model}/DIS/NODESUSER"):
                    active = self._memory(f"{model}/DIS/NODEREDUCED") > 0
            layout = self._layouts[path, own.size] = size, active
        return own[: layout[0]], layout[1]

    def get_value_ptr(self, path: str) -> np.ndarray:
        own, active = self._cells(path.upper())
        if active is None:
            return own
        whole = np.full(active.size, own.max())  # a value that suits any bound or transform
        whole[active] = own
        return whole

    def set_value(self, path: str, values: np.ndarray) -> None:
        own, active = self._cells(path := path.upper())
        values = values if active is None else values[active]
        if CONDUCTIVITY.fullmatch(path):
            package, _, name = path.rpartition("/")
            for other in ("K22", "K33") if name == "K11" else ():
                if follows(self._memory, package, other):
                    follower = self._memory(f"{package}/{other}")
                    follower[:] = values * self._ratios.setdefault(package + other, follower / own)
            self._new_k.add(path.partition("/")[0])
        own[:] = values

    def obstacle(self, path: str, paths: Sequence[str]) -> str:
        """Why `path`, one of the `paths` that are set, would not act as it does in the input."""
        width = ctypes.c_int.in_dll(self._code, "BMI_LENVARADDRESS").value
        text = ctypes.create_string_buffer(width * self._answer("get_input_item_count"))
        self.call("get_input_var_names", text)
        packed = np.frombuffer(text.raw, f"S{width}").tolist()
        names = dict.fromkeys(own.partition(b"\0")[0].decode(errors="replace") for own in packed)
        if (path := path.upper()) not in names:
            return ""
        return obstacle(self._memory, names, path, [own.upper() for own in paths])

    def _solve_with_new_k(self) -> None:
        barriers = []
        for model in self._new_k:
            # Conductances are worked out again only for the cells and the step that these name.
            self._memory(f"{model}/NPF/NODEKCHANGE")[:] = 1
            self._memory(f"{model}/NPF/KCHANGEPER")[:] = self._number("TDIS/KPER")
            self._memory(f"{model}/NPF/KCHANGESTP")[:] = self._number("TDIS/KSTP")
            if self._number(f"{model}/INHFB") and not self._number(f"{model}/NPF/IXT3D"):
                barriers.append((self._number(f"{model}/IDSOLN"), Barriers(self._memory, model)))
        self._new_k.clear()
        if not barriers:
            self.call("do_time_step")
            return
        if self._answer("get_subcomponent_count") != len(self._solutions):
            raise ModelFailure("K cannot be set with both HFB and a solution that is not IMS.")
        # The step in its parts, since the barriers must go in between the first two.
        for number in range(1, len(self._solutions) + 1):
            self.call("prepare_solve", number)
            for solution, own in barriers:
                if solution == number:
                    own.put_back()
            converged = ctypes.c_int()
            for _ in range(self._number(f"SLN_{number}/MXITER")):
                self.call("solve", number, ctypes.byref(converged))
                if converged.value:
                    break
            if not converged.value:
                return
            self.call("finalize_solve", number)

    def update(self) -> None:
        self._begun = False
        if not self._solutions:
            with suppress(ModelFailure):
                for number in count(1):
                    self._solutions.append(self._memory(f"SLN_{number}/ICNVG"))
        if self._new_k:
            self._solve_with_new_k()
        else:
            self.call("do_time_step")
        if not all(flag[0] for flag in self._solutions):
            period, step = self._number("TDIS/KPER"), self._number("TDIS/KSTP")
            raise ModelFailure(
                f"MODFLOW did not converge in time step {step} of stress period {period}. Allow "
                "its solver more iterations, or try a smaller spread."
            )
        self.call("finalize_time_step")

    def timing(self) -> Timing:
        """The clock of the TDIS package."""
        if self._number("TDIS/INATS"):
            raise ModelFailure("ATS gives each run time steps of its own. Remove it from TDIS.")
        lengths, steps, growth = (self._memory(f"TDIS/{n}") for n in ("PERLEN", "NSTP", "TSMULT"))
        each, unit = lengths / steps, _SECONDS[self._number("TDIS/ITMUNI")]
        if not (np.allclose(each, each[0], 1e-9, 0) and (growth[steps > 1] == 1).all()):
            return Timing(last_step=int(steps.sum()), uneven=True)
        return Timing(_start() if unit else None, unit and unit * float(each[0]), int(steps.sum()))

    def describe(self, name: str, path: str, size: int) -> Variable:
        """The variable at `path`, on the cells of its model or of one layer if it fits them."""
        grid = f"{(path := path.upper()).partition('/')[0]}/DIS"
        try:
            shape = self._memory(f"{grid}/MSHAPE").tolist()
        except ModelFailure:
            return counted(name, (size,))
        layers, plane = (shape[0], shape[1:]) if len(shape) > 1 else (1, shape)
        whole = size == layers * np.prod(plane)
        if not whole and size != np.prod(plane):
            return counted(name, (size,))
        units = _LENGTHS[self._number(f"{grid}/LENUNI")]
        variable = self._plane(name, grid, plane, units)
        if whole and layers > 1:
            layer = Axis("layer", np.arange(layers) + 1, "", "vertical", positive="down")
            variable = replace(variable, axes=[layer, *variable.axes])
        if (active := self._cells(path)[1]) is not None:
            variable = replace(variable, mask=active.reshape(variable.shape))
        if re.fullmatch("[^/]+/X", path):
            with suppress(ModelFailure):  # only a flow model's X is a head
                dries = self._memory(path[:-1] + "NPF/ICELLTYPE").any()
                variable = replace(variable, units=units, missing=DRY if dries else None)
        return variable

    def _plane(self, name: str, grid: str, shape: list[int], units: str) -> Variable:
        """A variable on one layer, in the map's coordinates."""
        east, north, degrees = (
            self._number(f"{grid}/{n}") for n in ("XORIGIN", "YORIGIN", "ANGROT")
        )
        cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))

        def mapped(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return east + cos * x - sin * y, north + sin * x + cos * y

        if len(shape) == 2:
            x, y = self._memory(f"{grid}/CELLX"), self._memory(f"{grid}/CELLY")
            if not degrees:
                return Variable(name, [Axis("y", north + y, units), Axis("x", east + x, units)])
            x, y = mapped(*np.meshgrid(x, y))
            axes = [
                Axis(own, np.arange(length) + 1, index=True)
                for own, length in zip(("row", "column"), shape, strict=True)
            ]
            return Variable(name, axes, x=x, y=y, horizontal_units=units)
        variable = Variable(name, [Axis("cell", np.arange(shape[0]) + 1, index=True)])
        with suppress(ModelFailure, ValueError):  # DISU need not have places
            x, y = mapped(*self._memory(f"{grid}/CELLXY").reshape(shape[0], 2).T)
            if np.ptp(x) + np.ptp(y) > 0:
                variable = replace(variable, x=x, y=y, horizontal_units=units)
                starts, corners = (self._memory(f"{grid}/{n}") - 1 for n in ("IAVERT", "JAVERT"))
                # Each cell's list ends with its first vertex again.
                cells = padded(np.delete(corners, starts[1:] - 1), np.diff(starts) - 1)
                nodes = mapped(*self._memory(f"{grid}/VERTICES").reshape(-1, 2).T)
                variable = replace(variable, outline=(*nodes, cells))
        return variable
