"""The counts that decide what a run costs, found without allocating its state."""

import math
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Self

from hpc_e4dvar.config.schema import Config
from hpc_e4dvar.coupling.model import declared_size
from hpc_e4dvar.cycle.forecast import BATCH_VALUES
from hpc_e4dvar.cycle.windows import Schedule
from hpc_e4dvar.experiment.setup import planner_of, roster_of
from hpc_e4dvar.parallel.layout import RowLayout
from hpc_e4dvar.parallel.transpose import CHUNK_VALUES

_SOIL_LAYERS = 10
#: Models whose size is known from their keys, and can be anything.
SIZED_BY_KEYS = ("lorenz96", "soil-grid")


@dataclass(frozen=True)
class Share:
    """The most `runs`, `rows` and `observations` of a window that any one rank holds.

    `holders` ranks have runs and `owners` have rows. A level is transposed in `chunks`, through
    buffers of `buffer` values. A rank holds `held` rows of each of its runs.
    """

    runs: int
    rows: int
    observations: float
    holders: int
    owners: int
    chunks: int
    buffer: int
    held: int


@dataclass(frozen=True)
class Shape:
    """One window of `config` on `size` values, with `runs` runs and that many `observations`.

    Of its levels, `visited` are transposed, `summed` enter the Gram matrix, `kept` stay in memory
    until the analysis, and `stored` go to the results.
    """

    config: Config
    size: int
    runs: int
    observations: float
    visited: int
    summed: int
    kept: int
    stored: int

    @property
    def streamed(self) -> bool:
        """Whether the last level stays in the working states, and is not copied."""
        return 2 * self.runs * self.size > BATCH_VALUES

    @property
    def output_bytes(self) -> float:
        """What rank 0 gathers in a window: the stored states, and each observation's record."""
        fields = (4 + (self.config.twin is not None)) * self.stored
        fields += self.config.shift < self.config.window.steps
        return 8 * fields * self.size + 77 * self.observations

    def resized(self, size: int) -> Self:
        """A later window of the same run on `size` values, observed as densely."""
        return replace(self, size=size, observations=self.observations * size / self.size).at(1)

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
        levels = map(len, (stops.all, stops.summed, stops.kept, window.stored))
        return type(self)(config, self.size, self.runs, count, *levels)

    def share(self, ranks: int) -> Share:
        """What falls to the busiest of `ranks` ranks, with observations spread evenly."""
        block = RowLayout(min(self.size, 1 << 40), 1, 0).block
        span = min(self.config.parallel.span(ranks), ranks)
        blocks, runs = -(-self.size // block), -(-self.runs // (ranks // span))
        rows, owners = min(-(-blocks // ranks) * block, self.size), min(blocks, ranks)
        width = min(max(CHUNK_VALUES // (self.runs * block), 1) * block, rows)
        return Share(
            runs=runs,
            rows=rows,
            observations=self.observations * rows / self.size,
            holders=min(self.runs * span, ranks),
            owners=owners,
            chunks=-(-rows // width),
            buffer=self.runs * width * (ranks > 1),
            held=-(-self.size // span),
        )


def shape_of(config: Config, size: int | None = None, observations: float = 0.0) -> Shape:
    """The shape of the first window. `observations` in it count only where there is no twin."""
    size = size or state_size(config)
    return Shape(config, size, roster_of(config).total, observations, 0, 0, 0, 0).at(0)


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
