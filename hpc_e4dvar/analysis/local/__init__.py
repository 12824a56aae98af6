"""The local analysis: one small ensemble-space problem for each domain."""

from hpc_e4dvar.analysis.local.batches import KEEP, TRANSFORM, UNDO
from hpc_e4dvar.analysis.local.solver import LocalSolver

__all__ = ["KEEP", "TRANSFORM", "UNDO", "LocalSolver"]
