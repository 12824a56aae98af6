"""Seeing that all ranks were told the same by their own copies of a model."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from hpc_e4dvar.coupling.likeness import Likeness, likeness
from hpc_e4dvar.coupling.model import Model
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.grid.variables import Axis, Parameter, Variable
from hpc_e4dvar.parallel.world import World


def require_agreement(world: World, models: Mapping[str, Model | None]) -> None:
    """Refuse `models`, by their keys, that differ from rank to rank. Every rank calls this."""
    if world.size == 1:
        return
    with world.together():
        own = {
            f"{key}: {what}": Likeness(said) if isinstance(said, str) else said
            for key, model in models.items()
            for what, said in (statements(model) if model else ())
        }
    digest = int.from_bytes(hashlib.sha256(repr(own).encode()).digest()[:7])
    highest, negated_lowest = world.max(np.array([digest, -digest], np.int64))
    if highest == -negated_lowest:
        return
    first, unset = world.broadcast(own), likeness(None)
    with world.together():  # the lowest rank that differs speaks
        for what in first | own:
            there, here = first.get(what, unset), own.get(what, unset)
            if not there.matches(here):
                raise InputError(
                    f"{what} is {there.text} on rank 0, but {here.text} on rank {world.rank}. "
                    "Every rank must describe the whole model, in the same way and order."
                )


def _compares_starts(world: World, model: Model) -> bool:
    """A coupling's state may hold anything where there is no value, and one team has no rival."""
    return world.size > model.holding.team.size and not model.coupling


def start_digest(world: World, model: Model, first: np.ndarray) -> Likeness | None:
    """What `require_one_start` needs to know of this rank's `first` state."""
    return likeness(first) if _compares_starts(world, model) else None


def require_one_start(world: World, model: Model, digest: Likeness | None) -> None:
    """Refuse first states that differ among ranks with the same rows. Every rank calls this."""
    if not _compares_starts(world, model):
        return
    rows = model.holding.rows
    held = str(rows) if isinstance(rows, slice) else likeness(rows).text
    shares = world.gather((held, digest) if digest else None)

    def compare() -> None:
        lowest: dict[str, tuple[int, Likeness]] = {}
        for rank, (key, values) in ((r, share) for r, share in enumerate(shares) if share):
            other, expected = lowest.setdefault(key, (rank, values))
            if not values.matches(expected):
                raise InputError(
                    f"model: initial_state() gives other values on rank {rank} than on rank "
                    f"{other}, for the same rows. If it draws random numbers, give them a seed."
                )

    world.on_root(compare)


def statements(model: Model) -> Iterator[tuple[str, Likeness | str]]:
    """What all ranks rely on, each with something short that changes when it does."""
    grid, seen = model.grid, dict[int, tuple[Any, Likeness]]()

    def shown(value: Any) -> Likeness:
        if id(value) not in seen:  # variables often share their arrays
            seen[id(value)] = value, likeness(value)
        return seen[id(value)][1]

    def parts(
        owner: str, described: Axis | Parameter | Variable
    ) -> Iterator[tuple[str, Likeness | str]]:
        for name in (field.name for field in fields(described) if field.name != "long_name"):
            value = getattr(described, name)
            if name == "axes":
                yield f"`axes` of {owner}", str([axis.name for axis in value])
                for axis in value:
                    yield from parts(f"axis '{axis.name}' of {owner}", axis)
            elif name == "outline" and value is not None:
                for number, part in enumerate(value):
                    yield f"`outline[{number}]` of {owner}", shown(part)
            else:
                yield f"`{name}` of {owner}", shown(value)

    yield "`size`", str(model.size)
    yield "the list of `variables`", str(list(grid.variables) if grid.named else "unset")
    for name, parameter in model.parameters.items():
        yield from parts(f"parameter '{name}'", parameter)
    for name, variable in model.augmented.variables.items():
        kind = "parameter" if name in model.parameters else "variable"
        for what, text in parts(f"{kind} '{name}'", variable):
            yield f"{what}{' as it is estimated' * (kind == 'parameter')}", text
    for name, level in sorted(grid.asides.levels.items()):
        yield from parts(f"the level of variable '{name}'", level)
    yield "`coordinates`", shown(grid.coordinates)
    if clock := model.clock:
        yield "`start_time`", str(clock.start)
        yield "`step_seconds`", str(clock.step_seconds)
        yield "`calendar`", clock.calendar
    yield "`last_step`", shown(model.last_step)
    yield "`member_count`", shown(model.member_count)
    for name in model.functions:
        yield f"`{name}`", "a function"
