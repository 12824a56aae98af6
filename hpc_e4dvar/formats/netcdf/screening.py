"""Rejecting the observations that any of a netCDF variable's quality flags condemns."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hpc_e4dvar.config.sources import Reading
from hpc_e4dvar.formats.contents import Contents
from hpc_e4dvar.formats.flags import rejected
from hpc_e4dvar.formats.netcdf.quality import good_flags, meanings_of, unclear_flags
from hpc_e4dvar.formats.netcdf.roles import Observed
from hpc_e4dvar.formats.shares import anywhere, pooled_extent
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.grid.names import listing


def apply_flags(
    contents: Contents, observed: Observed, reading: Reading, read: Callable[[Any], np.ndarray]
) -> None:
    """Set the fates in `contents`, from the flags as `read` gives them, one for each value.

    Each variable of flags has a scale of its own. The user's keys are for that of the first.
    """
    table, first = contents.table, observed.flag
    pairs = [(own, Reading()) for own in observed.place_flags]
    if first is not None:
        for own in (*observed.other_flags, first):
            pairs.append((own, reading if meanings_of(own) == meanings_of(first) else Reading()))
    present = ~np.isnan(table.value)
    for variable, keys in pairs:
        flags = read(variable)
        scale = replace(contents, good_flags=good_flags(variable))
        table.fate[rejected(scale, flags, keys)] = Fate.FLAGGED_BY_SOURCE
        if keys.max_flag is not None or keys.accept_flags is not None:
            continue
        unclear = [
            meaning
            for flag, meaning in unclear_flags(variable).items()
            if anywhere(not rejected(replace(scale, good_flags=[flag]), flags, keys)[present].all())
        ]
        if unclear:
            table.warnings.append(
                f"{table.source}: values of '{observed.name}' were rejected where "
                f"'{variable.name}' says {listing(unclear)}. To choose otherwise, set "
                "observations.accept_flags."
            )
        if observed.zero_passes and flags.dtype.kind == "f":
            used = flags[(flags > 0) & (table.fate <= Fate.WITHHELD) & present]
            if extent := pooled_extent(used):
                count, least, most = extent
                table.warnings.append(
                    f"{table.source}: {count:,} values of '{observed.name}' have quality "
                    f"flags from {least:g} to {most:g}, and are used. "
                    "Many IODA files pass only 0: set observations.max_flag to 0 for those, "
                    "or to 3 for the marks of PREPBUFR."
                )
