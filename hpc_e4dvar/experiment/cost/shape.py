"""The counts that decide what a run costs, found without allocating its state."""

import math
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Self

from hpc_e4dvar.config.schema import Config
from hpc_e4dvar.config.sections import ParallelSection
from hpc_e4dvar.coupling.grids import declared_size
from hpc_e4dvar.cycle.forecast import BATCH_VALUES
from hpc_e4dvar.cycle.windows import Schedule
from hpc_e4dvar.experiment.cost.geometry import Extent
from hpc_e4dvar.experiment.setup import planner_of, roster_of
from hpc_e4dvar.parallel.layout import RowLayout
from hpc_e4dvar.parallel.transpose import CHUNK_VALUES

_SOIL_LAYERS = 10
#: What an observation takes in observations.nc.
RECORD_BYTES = 77
#: Models whose size is known from their keys, and can be anything.
SIZED_BY_KEYS = ("lorenz96", "soil-grid")


@dataclass(frozen=True)
class Share:
    """The most `runs`, `rows` and `observations` of a window that any one rank holds.

    It holds `held` rows of each of its runs, which `span` ranks share. To transpose a level it
    sends or receives `moved` values in so many `messages`, through a `buffer` of so many values.
    `owners` ranks have rows.
    """

    runs: int
    rows: int
    observations: float
    span: int
    held: int
    owners: int
    moved: float
    messages: int
    buffer: int


@dataclass(frozen=True)
class Shape:
    """One window of `config` on `size` values, with `runs` runs and that many `observations`.

    Of its levels, `ahead` come after its start, `visited` are transposed, `summed` enter the Gram
    matrix, `kept` stay in memory until the analysis, and `stored` go to the results. The whole run
    reads a `table` of so many rows. The grid's `extent` is known once the model is built.
    """

    config: Config
    size: int
    runs: int
    observations: float
    table: float
    extent: Extent | None
    ahead: int = 0
    visited: int = 0
    summed: int = 0
    kept: int = 0
    stored: int = 0

    @property
    def renews(self) -> bool:
        """Whether noise is drawn for the members in every window."""
        return bool(self.config.redraws or self.config.ensemble.noise)

    @property
    def streamed(self) -> bool:
        """Whether the last level stays in the working states, and is not copied."""
        return 2 * self.runs * self.size > BATCH_VALUES

    def written(self, ranks: int) -> float:
        """The most bytes that a rank writes: its rows of the states, and its even share of the
        observations' records."""
        fields = (4 + (self.config.twin is not None)) * self.stored
        fields += self.config.shift < self.config.window.steps
        return 8 * fields * self.share(ranks).rows + RECORD_BYTES * self.observations / ranks

    def resized(self, size: int) -> Self:
        """A later window of the same run on `size` values, observed as densely."""
        growth = size / self.size
        more = self.observations * growth, self.table * growth
        return replace(self, size=size, observations=more[0], table=more[1], extent=None).at(1)

    def spanning(self, ranks: int) -> Self:
        """The same window, with so many `ranks` for each member."""
        parallel = ParallelSection(ranks_per_member=ranks)
        return replace(self, config=self.config.model_copy(update={"parallel": parallel}))

    def at(self, number: int) -> Self:
        """The shape of window `number`. The first differs, since it also has step 0."""
        config, twin = self.config, self.config.twin
        count = self.observations
        window = Schedule(config.window, config.output.every, self.size, None, config.window.steps)[
            number
        ]
        observed = list(window.observed)
        if twin:
            observed = [step for step in observed if step % twin.every in twin.offsets]
            places = len(set(twin.indices)) if twin.indices else -(-self.size // twin.stride)
            count = len(observed) * places
        stops = planner_of(config).stops(window, observed, observed)
        return replace(
            self,
            observations=count,
            ahead=len(stops.all) - 1,
            visited=len(stops.all) - stops.idle,
            summed=len(stops.summed),
            kept=len(stops.kept),
            stored=len(window.stored),
        )

    def share(self, ranks: int) -> Share:
        """What falls to the busiest of `ranks` ranks.

        Observations are spread evenly, and a team's ranks hold even stretches of rows, in order.
        """
        block = RowLayout(min(self.size, 1 << 40), 1, 0).block
        span = min(self.config.parallel.span(ranks), ranks)
        blocks, teams, held = -(-self.size // block), ranks // span, -(-self.size // span)
        runs, owners = -(-self.runs // teams), min(blocks, ranks)
        rows = min(-(-blocks // ranks) * block, self.size)
        width = min(max(CHUNK_VALUES // (self.runs * block), 1) * block, rows)
        if teams == 1 and (blocks > ranks or ranks == 1):
            # Only the rows between its own ends and the nearest edges of blocks change hands.
            ends = min(ranks - 1, 2) * bool(self.size % (ranks * block))
            moved, messages = self.runs * ends * block / 2, ends
        else:
            moved = (1 - 1 / ranks) * max(runs * held, self.runs * rows)
            senders = min(teams, self.runs) * -(-width // held)
            messages = -(-rows // width) * max(-(-owners // span), senders)
        return Share(
            runs=runs,
            rows=rows,
            observations=self.observations * rows / self.size,
            span=span,
            held=held,
            owners=owners,
            moved=moved,
            messages=messages,
            buffer=self.runs * width * (moved > 0),
        )


def shape_of(
    config: Config,
    size: int | None = None,
    observations: float = 0.0,
    table: float = 0.0,
    extent: Extent | None = None,
) -> Shape:
    """The shape of the first window. `observations` and `table` count only without a twin."""
    size, table = size or state_size(config), 0.0 if config.twin else table
    runs = roster_of(config).total
    return Shape(config, size, runs, observations, table, extent).at(0)


def state_size(config: Config) -> int:
    """The model's size: from its keys where they tell, and otherwise by building it."""
    name, keys = config.model.name, config.model.arguments
    size: object
    if name == "lorenz96":
        size = keys["size"]
    elif name == "soil-grid":
        columns = keys["columns"]
        size = _SOIL_LAYERS * (columns if isinstance(columns, int) else math.prod(columns))
    elif name in ("soil", "soil-station"):
        size = _SOIL_LAYERS
    else:
        size = declared_size(name, keys, config.fields)
    # A size that makes no sense is reported when the model is built.
    return max(int(size), 1) if isinstance(size, Integral) else 1
