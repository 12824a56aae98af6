"""The local analysis: one small ensemble-space problem for each domain."""

from hpc_e4dvar.analysis.local.iterate import LocalIterate
from hpc_e4dvar.analysis.local.solver import LocalSolver

__all__ = ["LocalIterate", "LocalSolver"]
