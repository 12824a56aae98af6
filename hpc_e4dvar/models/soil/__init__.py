"""Soil water in columns of ten layers."""

from hpc_e4dvar.models.soil.station import SoilStation
from hpc_e4dvar.models.soil.table import SoilTable
from hpc_e4dvar.models.soil.twin import Soil, SoilGrid

__all__ = ["Soil", "SoilGrid", "SoilStation", "SoilTable"]
