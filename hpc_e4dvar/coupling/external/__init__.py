"""A user's executable as the model, coupled through its own files."""

from hpc_e4dvar.coupling.external.model import External

__all__ = ["External"]
