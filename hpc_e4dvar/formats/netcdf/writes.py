"""One write to a netCDF variable, and the proof that the file holds it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_e4dvar.disk.advice import NotStored
from hpc_e4dvar.formats.netcdf.dataset import is_numeric
from hpc_e4dvar.formats.netcdf.packing import Packing

#: Storage is too coarse when its rounding is more than this share of what it should convey.
COARSE_SHARE = 0.1
#: Changes below this share of a value are the round-off of an analysis, and no loss.
_ROUND_OFF = 1e-12
#: A larger variable's rounding is judged from an even sample of about this many values.
_SAMPLE = 100_000
#: As long as "_FillValue", so that the header keeps its length.
_ASIDE = "FillValue_"


@dataclass(frozen=True)
class Write:
    """The numbers `stored` at `selection` of the variable `name`."""

    name: str
    selection: Any
    stored: np.ndarray

    def make(self, dataset: Any) -> None:
        """Hand the numbers to the library."""
        variable, stored = dataset.variables[self.name], self.stored
        attributes = set(variable.ncattrs())
        packed = attributes & {"scale_factor", "add_offset"}
        if "least_significant_digit" in attributes and not packed:
            # The library rounds what is written to such a variable, even an unmasked fill value.
            variable.set_auto_maskandscale(True)
            stored = np.ma.masked_where(np.isnan(Packing(variable).unpack(stored)), stored)
        # The library writes nothing to a classic variable whose fill value has another type.
        odd = dataset.data_model.startswith("NETCDF3") and is_numeric(variable)
        if odd := odd and "_FillValue" in attributes and not _has_own_fill(variable):
            variable.renameAttribute("_FillValue", _ASIDE)
        variable[self.selection] = stored
        if odd:
            variable.renameAttribute(_ASIDE, "_FillValue")
        variable.set_auto_maskandscale(False)

    def confirm(self, dataset: Any) -> None:
        """Raise unless `dataset`, opened afresh, has them, to the digits that it says it keeps."""
        variable = dataset.variables[self.name]
        variable.set_auto_chartostring(False)
        found = np.asarray(variable[self.selection])
        if np.array_equal(found, self.stored):
            return
        wrong = self.stored.size
        if found.shape == self.stored.shape and is_numeric(variable):
            packing = Packing(variable)
            meant, read = packing.unpack(self.stored), packing.unpack(found)
            close = np.abs(read - meant) <= packing.quantum(meant)
            wrong = int(np.count_nonzero(~(close | (np.isnan(meant) & np.isnan(read)))))
        if wrong:
            raise NotStored(
                f"'{self.name}' does not read back as it was written, at {wrong:,} of "
                f"{self.stored.size:,} points. Store it as plain floats, with no lossy filter."
            )


def _has_own_fill(variable: Any) -> bool:
    fill = np.asarray(variable.getncattr("_FillValue"))
    return fill.size == 1 and fill.dtype.char == variable.dtype.char


def lost_step(packing: Packing, stored: np.ndarray, new: np.ndarray) -> float:
    """The storage's step, if it spoils the change from the flat `stored` to `new`. Else 0."""
    stride = len(new) // _SAMPLE | 1
    old, new = packing.unpack(stored[::stride]), new[::stride]
    with np.errstate(invalid="ignore", over="ignore"):
        change = np.abs(new - old)
        changed = change > _ROUND_OFF * np.abs(old)
        if not changed.any():
            return 0.0
        change, steps = change[changed], packing.steps(new[changed])
        # Rounding to a step h has the deviation h/√12, and takes no more than the whole change.
        loss = np.minimum(steps / np.sqrt(12), change)
        spoilt = np.linalg.norm(loss) > COARSE_SHARE * np.linalg.norm(change)
    return float(steps.max()) if spoilt else 0.0


def too_coarse(name: str, step: float, what: str) -> str:
    """The warning that the storage of `name` spoils `what`."""
    return (
        f"'{name}' is stored in steps of {step:.3g}, and rounding to them spoils {what}. "
        "Store it as floats with more digits, or with a smaller scale_factor."
    )
