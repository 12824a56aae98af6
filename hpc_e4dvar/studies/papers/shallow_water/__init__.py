"""The experiments on reduced-order 4D-Var."""

from hpc_e4dvar.studies.papers.shallow_water.study import reproduce

__all__ = ["reproduce"]
