"""Ensemble 4D-Var under MPI, for models with no adjoint.

The names here are the public interface. Every other module is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hpc_e4dvar.errors import Error, InputError, RunError, StoppedEarly
from hpc_e4dvar.version import VERSION as __version__

if TYPE_CHECKING:
    from hpc_e4dvar.analysis.localization import Localization
    from hpc_e4dvar.experiment.arrays import Analysis, analyze
    from hpc_e4dvar.experiment.run import Result, run
    from hpc_e4dvar.grid.variables import Axis, Parameter, Variable
    from hpc_e4dvar.storage.pieces import read_ensemble, read_modes

__all__ = [
    "Analysis",
    "Axis",
    "Error",
    "InputError",
    "Localization",
    "Parameter",
    "Result",
    "RunError",
    "StoppedEarly",
    "Variable",
    "__version__",
    "analyze",
    "read_ensemble",
    "read_modes",
    "run",
]

# Loaded on first use, so that the command line can set BLAS threads before NumPy starts.
_HOMES = {
    "analysis.localization": ("Localization",),
    "experiment.run": ("Result", "run"),
    "experiment.arrays": ("Analysis", "analyze"),
    "grid.variables": ("Axis", "Parameter", "Variable"),
    "storage.pieces": ("read_ensemble", "read_modes"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
