"""Turning row blocks of the background into the analysis, globally or domain by domain."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from hpc_e4dvar.analysis.basis import Basis
from hpc_e4dvar.analysis.frames import combine, frame, on_frame, transform
from hpc_e4dvar.analysis.solve import Solution
from hpc_e4dvar.grid.taper import Taper, domains
from hpc_e4dvar.parallel.world import World

if TYPE_CHECKING:  # compiling or loading it takes a while, so only local analyses do
    from hpc_e4dvar.analysis.local import LocalIterate


@dataclass(frozen=True)
class Neighbourhoods:
    """What localisation needs: `coords` of rows, and the `regions` that the ranks' rows cover."""

    taper: Taper
    coords: Callable[[slice], np.ndarray]
    regions: list[Any]

    @classmethod
    def around(
        cls, world: World, taper: Taper, coords: Callable[[slice], np.ndarray], rows: slice
    ) -> Self:
        """For this rank's `rows`. Rank 0 compiles the solver, and the rest load its cache."""
        world.root_first(lambda: import_module("hpc_e4dvar.analysis.local").__name__)
        return cls(taper, coords, world.allgather(taper.region(coords(rows))))


@dataclass
class ObservedBlock:
    """Observations that are summed together. How they are grouped never depends on the ranks.

    `predicted` is (runs, observations). `scale` is 1/error, or 0 for one that is not assimilated.
    `coords` are there under localisation. `anchors` are the rows nearest to them, counted from
    the start of their row block.
    """

    predicted: np.ndarray
    value: np.ndarray
    scale: np.ndarray
    coords: np.ndarray | None = None
    anchors: np.ndarray | None = None
    original: np.ndarray | None = None

    @property
    def simulated(self) -> np.ndarray:
        """The predictions in their own units: the `original`, if errors were decorrelated."""
        return self.predicted if self.original is None else self.original


class Update(ABC):
    """The outcome of one iteration on `count` observations, to be applied to each row block."""

    def __init__(self, basis: Basis, solution: Solution, count: int, iteration: int) -> None:
        self.basis = basis
        self.solution = solution
        self.count = count
        self.iteration = iteration
        #: J at the window's background.
        self.first_cost = solution.cost[0]
        self.converged = False
        #: Whether no iteration follows.
        self.last = True
        #: Whether the innovations may be larger than the spread and the errors explain.
        self.surprising = False

    @abstractmethod
    def apply(
        self, block: np.ndarray, rows: slice, observed: ObservedBlock | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Analyse (runs, levels, rows) in place.

        Returns the analysis at the block's `observed`, and each inflation factor that was used.
        """


class GlobalUpdate(Update):
    """One matrix for every row."""

    def apply(
        self, block: np.ndarray, rows: slice, observed: ObservedBlock | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        matrix, centre = self.solution.matrix, self.basis.centre
        if matrix is not None:
            transform(block, matrix)
        inflation = np.array([self.solution.inflation])
        if observed is None:
            return np.empty(0), inflation
        weights = on_frame(centre, 1.0) if matrix is None else centre @ matrix
        return combine(observed.simulated, weights), inflation


class Bystander(GlobalUpdate):
    """The update on a rank with no rows, which needs to know only whether it is the `last`."""

    def __init__(self, iteration: int) -> None:
        nothing = np.empty(0)
        basis, solution = Basis(nothing, nothing, nothing, 0), Solution(nothing, (0.0, 0.0))
        super().__init__(basis, solution, 0, iteration)


class LocalUpdate(Update):
    """Coefficients for each domain, from the observations near it.

    An iteration reruns the analysed members. Undoing the previous transform of each row's or
    observation's own domain gives the prior, linearised about that analysis. The transform and
    the shift are found again from the previous problem, so no coefficients are stored.
    """

    iterate: LocalIterate | None = None
    _before: LocalIterate | None = None

    def prepare(
        self,
        local: Neighbourhoods,
        world: World,
        observed: list[ObservedBlock],
        before: Update | None,
        **prior: Any,
    ) -> None:
        """Send this rank's observations to the ranks whose rows they reach.

        `prior` has the inflation and the number of members.
        """
        from hpc_e4dvar.analysis.local import LocalIterate

        taper, self._coords = local.taper, local.coords
        self._before = before.iterate if isinstance(before, LocalUpdate) else None
        self._encode = on_frame(self.basis.encode, 0.0).T
        self._whole = on_frame(self.basis.whole, 0.0).T
        self._dropped = len(self._whole.T) - len(self._encode.T)
        own = _join([self._whitened(block) for block in observed if block.scale.any()])
        outgoing: list[tuple[np.ndarray, ...] | None] = [own]
        if world.size > 1:
            outgoing = [None] * world.size
            for rank, region in enumerate(local.regions[: world.size]):
                if rank == world.rank:  # sorting out the far ones would cost more than it saves
                    outgoing[rank] = own
                elif own and (near := taper.near(region, own[0])).any():
                    outgoing[rank] = tuple(column[near] for column in own)
        nearby = _join(world.exchange(outgoing))
        if nearby and len(self.basis.encode):
            self.iterate = LocalIterate(
                taper,
                *nearby,
                last=self.last,
                dropped=self._dropped,
                **prior,
            )

    def _whitened(self, block: ObservedBlock) -> tuple[np.ndarray, ...]:
        """Coordinates, responses and innovations of the observations to assimilate."""
        assert block.coords is not None
        used = slice(None) if block.scale.all() else block.scale > 0
        framed, coords, scale = (
            frame(block.predicted[:, used]),
            block.coords[used],
            block.scale[used],
        )
        responses = framed.T @ self._whole
        innovation = block.value[used] - framed[-1] - on_frame(self.basis.centre, 0.0) @ framed
        if self._before:
            innovation += self._before.undo(*domains(coords), responses[:, self._dropped :])
        responses *= scale[:, None]
        return coords, responses, innovation * scale

    def apply(
        self, block: np.ndarray, rows: slice, observed: ObservedBlock | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        runs, levels, _ = block.shape
        predicted = np.empty((runs, 0)) if observed is None else observed.simulated
        analysis = combine(predicted, on_frame(self.basis.centre, 1.0))
        if self.iterate is None:
            return analysis, np.empty(0)
        coords, of_row = domains(self._coords(rows))
        domain, count = np.tile(of_row, levels), block[0].size
        vectors = np.empty((count + len(analysis), self._encode.shape[1]))
        np.matmul(frame(block).reshape(runs, -1).T, self._encode, out=vectors[:count])
        if observed is not None:
            np.matmul(frame(predicted).T, self._encode, out=vectors[count:])
            domain = np.concatenate([domain, of_row[observed.anchors]])
        rerun = vectors[:count].copy()
        done = self._before and self._before.undo(coords, domain, vectors)
        shift, inflation = self.iterate.apply(coords, domain, vectors)
        if done is not None:
            shift -= done
        change = self.basis.decode @ np.subtract(vectors[:count], rerun, out=rerun).T
        change += shift[:count]
        block += change.reshape(block.shape)
        return analysis + shift[count:], inflation[np.isfinite(inflation)]


def _join(parts: list[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...] | None:
    if len(parts) < 2:
        return parts[0] if parts else None
    return tuple(np.concatenate(columns) for columns in zip(*parts, strict=True))
