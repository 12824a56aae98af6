"""The rows that a model declares: how many there are, and their variables and places."""

from collections.abc import Mapping
from typing import Any

from hpc_e4dvar.boundary.calls import Inside
from hpc_e4dvar.config.fields import FieldSection
from hpc_e4dvar.coupling.declarations import as_variable, check_variables, checked_coordinates
from hpc_e4dvar.coupling.registry import build_model, find_class, wants_fields
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.fields import Fields
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Axis, Parameter, Variable


def grids_of(
    given: Any, parameters: Mapping[str, Parameter], coupled: list[Variable], fields: Fields
) -> tuple[Grid, Grid]:
    """The model's state, and that with its `parameters`, which a coupling gives as `coupled`."""
    declared: Any = getattr(given, "variables", None)
    stated, coordinates = int(given.size), getattr(given, "coordinates", None)
    named = declared is not None
    own = list(declared) if named else [Variable("state", [Axis("index", range(stated))])]
    everything = own + (coupled or [as_variable(p, own) for p in parameters.values()])
    check_variables(everything)
    if (size := sum(variable.size for variable in own)) != stated:
        raise InputError(f"model: size is {stated}, but its variables hold {size} values.")
    places = checked_coordinates(coordinates, stated)
    if fields.sections:
        own = own if wants_fields(type(given)) else fields.describe(own)
        placed = (as_variable(parameter, own) for parameter in parameters.values())
        estimated = coupled or fields.describe(placed, parameters=True)
        fields.confirm([variable.name for variable in everything])
        check_variables(everything := own + estimated)
        if all(v.longitude is not None or v.x is not None for v in own):
            places, named = None, True
    described = places, named, fields.asides
    return Grid(own, *described), Grid(everything, *described)


def declared_size(
    name: str, arguments: Mapping[str, Any], sections: Mapping[str, FieldSection]
) -> object:
    """A model's `size`, unchecked. Unlike `Model`, this allocates nothing of that size."""
    if wants_fields(find_class(name)):
        arguments = {**arguments, "fields": Fields(sections)}
    given = build_model(name, arguments)
    size = getattr(given, "size", None)
    if callable(close := getattr(given, "close", None)):
        with Inside("the model's close()"):
            close()
    return size
