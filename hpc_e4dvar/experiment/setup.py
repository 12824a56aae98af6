"""The parts of a run that are the same in every window. Building them finds most bad input."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial

from hpc_e4dvar.analysis.methods import METHODS
from hpc_e4dvar.config.schema import Config
from hpc_e4dvar.config.sections import LocalizationSection, ObservationsSection
from hpc_e4dvar.coupling.agreement import require_agreement
from hpc_e4dvar.coupling.model import Model
from hpc_e4dvar.coupling.observer import Observer, configured_observer
from hpc_e4dvar.coupling.roster import Roster
from hpc_e4dvar.cycle.windows import Planner, Schedule, Stops, Window
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment.stopping import stopping_at_once
from hpc_e4dvar.formats.readers import Report, read_shares
from hpc_e4dvar.formats.table import Table
from hpc_e4dvar.grid.correlation import correlation_warnings
from hpc_e4dvar.grid.positions import Positions
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.observations.locate import Placed, place, settle
from hpc_e4dvar.observations.located import Located
from hpc_e4dvar.observations.plausible import question_sums, reject_impossible
from hpc_e4dvar.observations.supply import Supply, TwinSupply, too_early
from hpc_e4dvar.observations.table_supply import TableSupply
from hpc_e4dvar.parallel.spanning import spanning
from hpc_e4dvar.parallel.transpose import Transposer
from hpc_e4dvar.parallel.world import World


@dataclass(frozen=True)
class Setup:
    """What `config` comes to on these ranks. The layers below are given only the parts they need.

    There is a model for the `truth` only where a twin's differs from `model`.
    """

    config: Config
    roster: Roster
    transposer: Transposer
    model: Model
    truth: Model | None
    observer: Observer | None
    supply: Supply
    schedule: Schedule

    def stops(self, window: Window) -> Stops:
        """Where the forecast of `window` stops."""
        supply, fresh, whole = self.supply, window.observed, range(window.start, window.end + 1)
        observed = supply.steps(fresh, withheld=True) + supply.spanned(whole, withheld=True)
        used = sorted(
            {*supply.steps(fresh, withheld=False), *supply.spanned(fresh, withheld=False)}
        )
        return self._planner.stops(window, observed, used)

    @cached_property
    def _planner(self) -> Planner:
        return planner_of(self.config)


def planner_of(config: Config) -> Planner:
    """What decides which levels of a window are needed."""
    overlaps = config.shift < config.window.steps
    return Planner(config.method, config.output, overlaps, config.twin is not None)


def roster_of(config: Config) -> Roster:
    """The runs that `config` needs."""
    control = METHODS[config.method.name].control
    return Roster(config.members, control=control, free=True, truth=config.twin is not None)


def distance_warnings(grid: Grid, config: Config) -> list[str]:
    """Why the radii and correlation lengths of a run may not mean what its user expects."""
    positions = positions_of(grid, config.localization)
    found = correlation_warnings(grid, config.ensemble.correlation)
    return positions.warnings + found if positions else found


def positions_of(grid: Grid, keys: LocalizationSection) -> Positions | None:
    """Where the rows lie, if the analysis is localised."""
    return Positions(grid, keys.radius, keys.vertical_radius) if keys.localised else None


@contextmanager
def set_up(config: Config, world: World) -> Iterator[Setup]:
    """The models are closed when the block ends. Every rank calls this."""
    with ExitStack() as held:
        model, truth, observer = _models_on(world, config, held)
        require_agreement(world, {"model": model, "twin.model": truth})
        roster = roster_of(config)
        transposer = spanning(world, roster.total, model.holding)
        rows, keys = transposer.rows, config.observations
        supply: Supply
        if config.twin:
            with world.together():
                supply = TwinSupply(config.twin, config.seed, model.grid, rows)
        else:
            hint = "They must fit the model and [window]."
            supply = TableSupply(
                world, rows, partial(_read, world, keys, model), keys, model.grid, hint
            )
        if supply.has_intervals and METHODS[config.method.name].adjoint:
            raise InputError(
                f"method.name: '{config.method.name}' cannot assimilate means or sums over "
                "intervals. Use pod, or take them as instants with "
                'observations.interval.statistic = "point".'
            )
        if config.window.count is None and model.last_step is None:
            supply.review_end(config.window.shift or config.window.steps)
        with world.together():
            ends = model.last_step, supply.last_step
            schedule = Schedule(config.window, config.output.every, model.size, *ends)
        supply.warnings[:0] = model.warnings
        supply.close_at(schedule[schedule.count - 1].end)
        yield Setup(config, roster, transposer, model, truth, observer, supply, schedule)


def _models_on(
    world: World, config: Config, held: ExitStack
) -> tuple[Model, Model | None, Observer | None]:
    if (span := config.parallel.span(world.size)) == 1:
        return world.root_first(lambda: _models(config, held, World()))
    world.on_root(lambda: config.parallel.require_divides(world.size))
    team = world.team(span)
    with world.together():
        models = _models(config, held, team)
    held.enter_context(world.together())  # close() may be collective, so no rank reaches it alone
    return models


def _models(
    config: Config, held: ExitStack, team: World
) -> tuple[Model, Model | None, Observer | None]:
    def build(changes: dict[str, object]) -> Model:
        arguments, keys = config.model.arguments | changes, config.parameters
        with team.together():  # so that no rank goes on to the true model alone
            model = Model.build(
                config.model.name, arguments, keys.estimate, keys.spread, config.fields, team
            )
            held.enter_context(closing(model))
        return model

    model = build({})
    truth = build(config.twin.model) if config.twin and config.twin.model else None
    if truth and truth.augmented.size != model.augmented.size:
        raise InputError("twin.model: the true model must have the same size as the model.")
    if truth and not truth.holding.matches(model.holding):
        raise InputError("twin.model: the true model must have the same `rows` as the model.")
    if METHODS[config.method.name].adjoint and model.reordered:
        raise InputError(
            f"method.name: '{config.method.name}' needs a model whose `rows` ascend. Use pod."
        )
    if METHODS[config.method.name].adjoint and not model.differentiable:
        raise InputError(
            f"method.name: '{config.method.name}' needs an adjoint, and {model.title} has none. "
            "Give it adjoint(state, sensitivity, step, count), or write its step in JAX as "
            "jax_step(state, step). Or use pod, which needs neither."
        )
    if METHODS[config.method.name].adjoint and (
        model.translation.transforms or model.translation.codes
    ):
        raise InputError(
            f"method.name: '{config.method.name}' has no derivatives through a variable's "
            "transform or missing code. Remove those, or use pod."
        )
    if model.member_count is not None and config.members not in (0, model.member_count):
        raise InputError(
            f"ensemble.size: the model starts from {model.member_count} members of its own. "
            "Set the size to that."
        )
    return model, truth, configured_observer(config.observations.operator) or model.observer


def _read(world: World, keys: ObservationsSection, model: Model) -> tuple[list[Report], Located]:
    grid = model.grid
    parts: list[Placed] = []

    def models_own() -> list[Report]:
        with stopping_at_once():
            tables = model.tables()
        parts.extend(place(source, table, grid, model.clock) for source, table in enumerate(tables))
        return [Report.of(table) for table in tables]

    def placed(number: int, table: Table) -> Placed:
        return place(first + number, table, grid, model.clock)

    tables = world.on_root(models_own)
    first = len(tables)
    if keys.files:
        reports, more = read_shares(world, keys, grid, placed, stopping_at_once)
        tables += reports
        parts += more
        more.clear()
    if not tables:
        raise InputError("there are no observations. Set observations.files, or add [twin].")
    located = settle(world, parts, grid, bool(keys.correlation))
    too_early(located, grid)
    question_sums(world, tables, located)
    if not (keys.operator or model.observer):
        reject_impossible(world, tables, located, grid)
    return tables, located
