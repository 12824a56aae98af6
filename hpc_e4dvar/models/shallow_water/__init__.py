"""The global shallow-water model. JAX is imported only when a model is made."""

from hpc_e4dvar.models.shallow_water.model import ShallowWater

__all__ = ["ShallowWater"]
