"""Calling a user's function, and checking what comes back."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hpc_e4dvar.boundary.calls import Inside
from hpc_e4dvar.errors import Error, InputError, RunError, locate_cause


def called(
    name: str,
    function: Callable,
    shape: tuple[int, ...],
    *arguments: Any,
    steps: tuple[int, ...] = (),
    copy: bool = True,
) -> np.ndarray:
    """The result of `function`, which unless told otherwise gets copies and so may work in place.

    `steps` is the call's step and count of steps, where it has them, for messages.
    """
    given = [item.copy() if copy and isinstance(item, np.ndarray) else item for item in arguments]
    with Inside(f"{name}()", *steps):
        try:
            result = function(*given)
        except (Error, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            raise RunError(f"{name}() failed: {locate_cause(error)}") from error
    if np.shape(result) != shape:
        got = "None" if result is None else f"shape {np.shape(result)}"
        raise InputError(f"{name}() returned {got}. Return an array of shape {shape}.")
    return np.array(unmasked(result), dtype=float)


def unmasked(values: Any) -> Any:
    """What lies under a mask is no value, so it becomes NaN."""
    return np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else values
