"""What a model offers, found once. No other package looks into a user's object.

A model needs `size`, `initial_state()` and `advance(states, step, count)`, and no base class.
The manual's page on Python models describes the optional attributes that are read here.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any, Self

import numpy as np

from hpc_e4dvar.boundary.calls import Inside
from hpc_e4dvar.config.fields import COUPLING_KEYS, FieldSection
from hpc_e4dvar.coupling.calls import called, unmasked
from hpc_e4dvar.coupling.declarations import (
    as_table,
    checked_clock,
    chosen_parameters,
    coupled_parameters,
)
from hpc_e4dvar.coupling.grids import grids_of
from hpc_e4dvar.coupling.observer import Observer
from hpc_e4dvar.coupling.registry import build_model, comm_of, find_class, wants_fields
from hpc_e4dvar.coupling.roster import Run
from hpc_e4dvar.coupling.runs import Batch, Coupling, Needs, Runs
from hpc_e4dvar.coupling.spanning import Order, SharedBatch, SharedObserver
from hpc_e4dvar.errors import InputError, RunError
from hpc_e4dvar.formats.fields import Fields
from hpc_e4dvar.formats.table import Table
from hpc_e4dvar.formats.times import on_calendar
from hpc_e4dvar.grid.bounds import Bounds
from hpc_e4dvar.grid.translation import Translation, needs, transformed, untransformed
from hpc_e4dvar.models.autodiff import Derivatives, load_jax
from hpc_e4dvar.parallel.layout import Holding
from hpc_e4dvar.parallel.world import World

_FUNCTIONS = (
    "initial_members",
    "own_observations",
    "tangent",
    "adjoint",
    "second_adjoint",
    "jax_step",
    "close",
)
_OF_ONE_RANK = ("own_observations", "close")


class Model:
    """The object `given`, with the parameters to `estimate`. `spreads` replaces their priors.

    `grid` is the model's own state of `size` rows. `augmented` adds rows for the parameters,
    transformed where they ask for that. A function that the model lacks is None.

    Its members span the ranks of `team`, which all make each call. States are this rank's
    `holding` of them.
    """

    def __init__(
        self,
        given: Any,
        estimate: Sequence[str] = (),
        spreads: Mapping[str, float] | None = None,
        fields: Fields | None = None,
        team: World | None = None,
    ) -> None:
        self._given, self.title, offer = given, type(given).__name__, self._offer
        self._fields = fields or Fields()
        self._takes_comm = team is not None
        #: What it or its files state that cannot be used.
        self.warnings = self._fields.warnings
        self.coupling = given if isinstance(given, Coupling) else None
        self._advance: Any = offer("advance") or (offer("jax_step") and self._by_jax.advance)
        for name, found in (
            ("size", offer("size")),
            ("initial_state", offer("initial_state")),
            ("advance", self._advance or self.coupling),
        ):
            if found is None:
                raise InputError(
                    f"model: {self.title} has no '{name}'. A model needs size, initial_state() "
                    "and advance(states, step, count)."
                )
        if not isinstance(given.size, Integral) or int(given.size) < 1:
            raise InputError(f"model: size is {given.size!r}, not a positive whole number.")
        self.size = int(given.size)
        coupled = [self.coupling.parameter(name) for name in estimate] if self.coupling else []
        declared = coupled_parameters(coupled, spreads or {}) or offer("parameters")
        self.parameters = chosen_parameters(declared, estimate, spreads or {})
        described = [replace(variable, weight=0.0) for variable, _ in coupled]
        self.grid, self.augmented = grids_of(given, self.parameters, described, self._fields)
        self._order = order = self._rows(team := team or World())
        self.holding = Holding(team, order.rows, self.size, self.augmented.size)
        self.translation = Translation(self.grid, order.rows)
        self._first_state: np.ndarray | None = None
        self.clock = checked_clock(offer("start_time"), offer("step_seconds"))
        if self.clock and isinstance(named := offer("calendar"), str):
            self.clock = on_calendar(self.clock, named, self.warnings)
        self.last_step: int | None = offer("last_step")
        #: How many members it has of its own, in place of perturbations.
        self.member_count: int | None = offer("member_count") if offer("initial_members") else None
        if offer("initial_members") and not self.member_count:
            raise InputError("model: initial_members() needs `member_count`, how many there are.")
        self.correlate: Callable | None = order.wrapped(offer("correlate"))
        self.correlate_adjoint: Callable | None = offer("correlate_adjoint")
        #: Whether it wants its rows in another order than that of their numbers.
        self.reordered = order.places is not None
        self.differentiable = bool(offer("adjoint") or offer("jax_step")) and not self.reordered

    def _rows(self, team: World) -> Order:
        rows = self._offer("rows")
        if team.size > 1 and rows is None:
            raise InputError(
                f"model: {self.title} has no 'rows'. With parallel.ranks_per_member, it must say "
                "which rows of the state this rank holds."
            )
        # Any other model may mean something else by the word.
        if team.size == 1 and (rows is None or np.isscalar(rows) or not self._takes_comm):
            rows = slice(None)
        return Order(rows, self.size, team.size)

    def _offer(self, name: str) -> Any:
        """An attribute, or None. Where a function is meant, any other is the model's own affair."""
        found = getattr(self._given, name, None)
        return found if callable(found) or name not in _FUNCTIONS else None

    @classmethod
    def build(
        cls,
        name: str,
        arguments: Mapping[str, Any],
        estimate: Sequence[str] = (),
        spreads: Mapping[str, float] | None = None,
        sections: Mapping[str, FieldSection] | None = None,
        team: World | None = None,
    ) -> Self:
        """The model of the resolved `name`. One that is written in JAX gets 64-bit floats."""
        constructor, fields = find_class(name), Fields(sections)
        if hasattr(constructor, "jax_step"):
            load_jax()
        for pattern, keys in fields.sections.items() if not wants_fields(constructor) else ():
            if key := next((key for key in COUPLING_KEYS if getattr(keys, key) is not None), None):
                raise InputError(
                    f"fields.{pattern}.{key}: this is for external and bmi models only."
                )
        if wants_fields(constructor):
            arguments = {**arguments, "fields": fields}
        given = build_model(name, arguments, team)
        team = (team or World()) if comm_of(constructor) else None
        return cls(given, estimate, spreads, fields, team)

    @cached_property
    def _by_jax(self) -> Derivatives:
        return Derivatives(self._offer("jax_step"))

    @cached_property
    def derivatives(self) -> dict[str, Callable]:
        """Those of `tangent`, `adjoint` and `second_adjoint` that it has, or that JAX derives."""
        derived = self._offer("jax_step") and not self._offer("adjoint")
        find = partial(getattr, self._by_jax) if derived else self._offer
        return {name: find(name) for name in ("tangent", "adjoint", "second_adjoint") if find(name)}

    @cached_property
    def observer(self) -> Observer | None:
        """Its own observation operator."""
        if (observe := self._offer("observe")) is None:
            return None
        if not callable(observe):
            raise InputError("the model: `observe` must be a function of (states, step, index).")
        if self.holding.spans or self.reordered:
            return SharedObserver("observe", observe, holding=self.holding, order=self._order)
        return Observer("observe", observe, self._offer("observe_adjoint"))

    @property
    def functions(self) -> list[str]:
        """Which it has of the optional functions that any rank may need."""
        names = "observe", "observe_adjoint", "correlate", "correlate_adjoint", *_FUNCTIONS
        return [n for n in names if callable(self._offer(n)) and n not in _OF_ONE_RANK]

    @property
    def notes(self) -> list[str]:
        """Its sentences for the run's summary."""
        notes = self._offer("notes")
        if isinstance(notes, str):
            return [notes]
        return [str(note) for note in notes] if isinstance(notes, Iterable) else []

    def tables(self) -> list[Table]:
        """Its own observations."""
        if (own := self._offer("own_observations")) is None:
            return []
        try:
            with Inside("the model's own_observations()"):
                return [as_table(**{"source": self.title, **own()})]
        except (TypeError, ValueError) as error:
            raise InputError(f"model: own_observations() gives no table: {error}") from error

    def initial_state(self) -> np.ndarray:
        """The first guess, with the parameters' rows. Only a team's first call is collective."""
        if self._first_state is not None:
            return self._first_state.copy()
        state = self._first("initial_state", (self.holding.count,))
        if (bad := np.isinf(self.translation.forward(state))).any():
            where = self.fault(state, int(bad.argmax()))
            raise InputError(f"model: initial_state() is not finite or usable: it is {where}.")
        state = np.concatenate([state, *self.first_parameters().values()])
        self._first_state = state.copy() if self.holding.spans else None
        return state

    def first_parameters(self) -> dict[str, np.ndarray]:
        """The rows of each estimated parameter in the first guess."""
        parts = {}
        for name, parameter in self.parameters.items():
            variable = self.augmented.variables[name]
            try:
                value = np.broadcast_to(parameter.value, variable.shape)
            except ValueError:
                raise InputError(
                    f"model: the value of parameter '{name}' must fit its axes, {variable.shape}."
                ) from None
            parts[name] = transformed(variable, value.ravel())
            if not np.isfinite(parts[name]).all():
                raise InputError(f"model: parameter '{name}' cannot be used{needs(variable)}.")
        return parts

    def initial_members(self, numbers: range) -> np.ndarray:
        """(len(numbers), rows): those of its own members."""
        return self._first("initial_members", (len(numbers), self.holding.count), numbers)

    def _first(self, name: str, shape: tuple[int, ...], *arguments: Any) -> np.ndarray:
        try:
            values = called(f"the model's {name}", self._offer(name), shape, *arguments)
        except RunError as error:  # nothing has run yet
            raise InputError(str(error)) from error.__cause__
        return self._order.ascending(values)

    def shift(self, states: np.ndarray, change: np.ndarray | float) -> None:
        """Add `change` to `states` as they are analysed, within bounds and outside any holes."""
        values = self.translation.forward(states) + change
        Bounds(self.augmented, self.holding.numbers).clip(values)
        self.translation.write(states, values)

    def start(self, runs: Sequence[Run], values: np.ndarray, needs: Needs) -> Runs:
        """The `runs` at step 0, whose (runs, augmented rows) `values` are filled in afterwards."""
        if self.coupling:
            return self.coupling.start(runs, values, needs, self.decode)
        if self.holding.spans:
            return SharedBatch(runs, values, self.advance, self.holding.team)
        return Batch(runs, values, self.advance)

    def advance(self, states: np.ndarray, step: int, count: int) -> None:
        """Take (runs, rows) forward in place. Parameters with no rows keep their first guess."""
        held, order, keywords = states[:, : self.holding.count], self._order, {}
        own = held if order.places is None else order.declared(held)
        if states.shape[1] > held.shape[1]:
            keywords["parameters"] = self.decode(states)
        with Inside("the model's advance()", step, count):
            try:
                result = self._advance(own, step, count, **keywords)
            except SystemExit as error:  # one member's failure, like any other exception
                failure = RuntimeError(f"it called sys.exit({error.code!r})")
                raise failure.with_traceback(error.__traceback__) from None
        if result is not own:
            if np.shape(result) != own.shape:
                got = "None" if result is None else f"shape {np.shape(result)}"
                raise InputError(f"model: advance() returned {got}. Return the {own.shape} states.")
            own[...] = unmasked(result)
        if own is not held:
            held[...] = order.ascending(own)

    def decode(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """The estimated parameters of (runs, rows) `states`, as (runs, *shape) in their units."""
        found = {}
        for name in self.parameters:
            variable = self.augmented.variables[name]
            values = states[:, self.holding.within(self.augmented.rows[name])]
            found[name] = untransformed(variable, values.copy()).reshape(-1, *variable.shape)
        return found

    def place(self, row: int) -> str:
        """What to call a row in a message."""
        named = self.grid.named or row >= self.size
        return f"{self.augmented.place(row)} (row {row})" if named else f"row {row}"

    def fault(self, state: np.ndarray, place: int) -> str:
        """The unsound value at `place` in `state`, and where that lies, for a message."""
        row, value = self.holding.number(place), state[place]
        why = needs(self.augmented.variables[self.augmented.variable_at(row)])
        return f"{value:g} in {self.place(row)}{why if np.isfinite(value) else ''}"

    def close(self) -> None:
        """Let it clean up."""
        if close := self._offer("close"):
            with Inside("the model's close()"):
                close()
