"""One analysis of members that the caller already holds."""

from __future__ import annotations

import re
import warnings
import zlib
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from hpc_e4dvar.analysis.frames import moments
from hpc_e4dvar.analysis.localization import Localization
from hpc_e4dvar.analysis.methods import METHODS, conflict, needs_model
from hpc_e4dvar.analysis.outliers import OVER_VALUES
from hpc_e4dvar.cycle.given import Given
from hpc_e4dvar.cycle.levels import Levels
from hpc_e4dvar.cycle.neighbourhoods import Neighbourhoods
from hpc_e4dvar.cycle.pipeline import assimilate
from hpc_e4dvar.cycle.solver import Share, Solver
from hpc_e4dvar.cycle.soundness import Part, first_unsound
from hpc_e4dvar.cycle.updates import ObservedBlock, Update
from hpc_e4dvar.errors import DivergenceError, InputError
from hpc_e4dvar.experiment.advice import single_warnings
from hpc_e4dvar.observations.causes import causes, sample
from hpc_e4dvar.observations.quality import Pool, innovation_sums
from hpc_e4dvar.parallel.connect import connect
from hpc_e4dvar.parallel.launch import limited_threads
from hpc_e4dvar.parallel.layout import MAX_MEMBERS, MemberLayout
from hpc_e4dvar.parallel.transpose import Transposer
from hpc_e4dvar.parallel.world import World

#: Each block ends in an exact sum, which costs as much as the products of 400 observations.
OBSERVATION_BLOCK = 4096


@dataclass(frozen=True, eq=False)
class Analysis:
    """What `analyze` returns.

    `members` are this rank's analysed members, shaped as given. `eigenvalues`, (all members,)
    and descending, are those of AᵀA for "pod" and "svd", and of YᵀR⁻¹Y for the other methods.
    `warnings` say why the analysis may not be what it should. Rank 0 also issues them.
    """

    members: np.ndarray
    eigenvalues: np.ndarray
    n_modes: int
    warnings: tuple[str, ...] = ()


def analyze(
    members: ArrayLike,
    predicted: ArrayLike,
    observed: ArrayLike,
    error: ArrayLike,
    *,
    method: str = "pod",
    energy: float | None = None,
    modes: int | None = None,
    inflation: float | Literal["adaptive"] = 1.0,
    weights: ArrayLike | None = None,
    localization: Localization | None = None,
    seed: int = 0,
    comm: Any = None,
    overwrite: bool = False,
) -> Analysis:
    """Analyse one window. Every rank calls this, with its own members and the same settings.

    members: (this rank's members, levels, size), or (this rank's members, size).
    predicted: (this rank's members, observations), each member's simulated observations.
    observed, error: (observations,) values and standard deviations; `error` may be one number.
    method: "pod", "svd", "drp", "4denvar", "etkf" or "enkf".
    energy, modes: the share of the spectrum to keep, or a number of modes. By default "pod"
        keeps every mode, and "svd" and "drp" a share of 0.99.
    inflation: multiplies the background covariance.
    weights: (size,), the diagonal metric in which modes are orthogonal.
    seed: for the perturbed observations of "enkf".
    comm: an mpi4py communicator; by default all ranks that were launched.
    overwrite: work in `members` itself, if it is a writable float64 array. Bad input is refused
        before anything is changed.
    """
    with connect(comm) as world, limited_threads(), np.errstate(invalid="ignore", over="ignore"):
        with world.together():
            result, held = _members(members, overwrite)
            simulated, values, scale = _observations(predicted, observed, error, len(held))
            metric = _metric(weights, held.shape[2])
            _check_types(energy, modes, inflation, seed, localization)
            located = localization and localization.checked(held.shape[2], len(values))
        settings = (method, energy, modes, inflation, seed, localization is None)
        layout = _agree(world, held, (values, scale), settings)
        if message := needs_model(method) or conflict(
            method, energy, modes, layout.total, inflation, bool(located)
        ):
            raise InputError(re.sub(r"method\.(?!name)|\.name|ensemble\.", "", message))
        chosen, local = METHODS[method], None
        state = Transposer(world, layout, held.shape[2])
        fit = Transposer(world, layout, len(values), OBSERVATION_BLOCK)
        if located:
            local = Neighbourhoods(world, located[0], located[1].__getitem__, state.rows)
        blocks: list[ObservedBlock] = []

        def forecast() -> Share:
            steps, own = (
                list(range(held.shape[1])),
                None if metric is None else metric[state.rows.own],
            )
            levels = Levels(state, layout.total, own, steps if chosen.snapshots else [])
            levels.take(held, steps)
            gram = levels.gram.value() if chosen.snapshots and metric is None else None
            try:
                _require_sound("members", state, result, gram=gram)
            except InputError:
                # Predictions far below their errors show a floor, above which lie sound values.
                floor = ((simulated > 0) & (simulated * scale < 1e-6)).any(axis=0)
                upper = max(world.allgather((OVER_VALUES / scale[floor]).max(initial=0.0)))
                _require_sound("members", state, result, upper, gram=gram)
            _require_sound("predicted", fit, simulated, scale=scale)
            by_row = fit.to_rows(
                simulated.copy() if np.may_share_memory(simulated, held) else simulated
            )
            for rows in fit.rows.blocks():
                places = located[2][rows] if located else None
                blocks.append(
                    ObservedBlock(
                        by_row[:, fit.rows.local(rows)], values[rows], scale[rows], places
                    )
                )
            return Share(levels.gram, blocks)

        factor = None if inflation == "adaptive" else float(inflation)
        solver = Solver(
            world, chosen, layout.total, chosen.truncation(energy, modes), factor, seed, local
        )
        try:
            update = assimilate(Given(state, held, forecast), solver)
        except DivergenceError:
            raise InputError("members and predicted are too large to square. Rescale.") from None
        found = _warnings(world, method, update, blocks)
        for warning in found if world.is_root else ():
            warnings.warn(warning, RuntimeWarning, stacklevel=2)
        return Analysis(result, update.solution.eigenvalues, update.basis.n_modes, tuple(found))


def _warnings(world: World, method: str, update: Update, blocks: list[ObservedBlock]) -> list[str]:
    """The observations are looked at one by one only if their sums give cause."""
    parts, inflation = [], update.solution.inflation
    if world.broadcast(update.surprising):
        own = [np.array([b.value, 1 / b.scale, *moments(b.predicted)]) for b in blocks]
        parts = [part for rank in world.gather(own) for part in rank]

    def review() -> list[str]:
        value, error, background, spread = np.hstack([np.empty((4, 0)), *parts])
        rows = {"value": value, "error": error, "background": background, "free": background}
        rows |= {
            "spread": spread,
            "line": np.arange(len(value)),
            "index": np.arange(len(value)),
            "group": np.zeros(len(value), int),
        }
        pool = Pool(*innovation_sums(value - background, inflation * spread**2, error))
        advice = "Leave it out.", "Convert them to those of `predicted`."

        def find() -> list[str]:
            return causes(*sample([rows], len(value)), lambda _: "`observed`", "index", *advice)

        return single_warnings(method, update.basis.unused, pool, find, "")

    return world.on_root(review)


def _require_sound(
    name: str,
    transposer: Transposer,
    values: np.ndarray,
    upper: float = np.inf,
    **known: np.ndarray | None,
) -> None:
    held = values if values.ndim == 3 else values[:, None]
    part = Part(
        slice(0, held.shape[2]), spread=float("scale" in known), mixed=True, bounds=(-np.inf, upper)
    )
    if bad := first_unsound(transposer, held, [part], transposer.members.total, **known):
        place = (bad.level, bad.row) if values.ndim == 3 else (bad.row,)
        raise InputError(
            f"{name}: member {bad.run} is {bad.value:g} at {place}{bad.remark}. "
            "Remove that member, or leave masked points out of the state."
        )


def _check_types(energy: Any, modes: Any, inflation: Any, seed: Any, localization: Any) -> None:
    if localization is not None and not isinstance(localization, Localization):
        raise InputError("localization must be an hpc_e4dvar.Localization.")
    if inflation != "adaptive" and not (isinstance(inflation, Real) and 0 < float(inflation) < 1e6):
        raise InputError(f'inflation is {inflation!r}. Give a positive number, or "adaptive".')
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"seed is {seed!r}. Give a whole number, 0 or more.")
    if energy is not None and not (isinstance(energy, Real) and 0 < float(energy) <= 1):
        raise InputError(f"energy is {energy!r}. Give a share above 0 and at most 1.")
    if modes is not None and not (isinstance(modes, Integral) and int(modes) >= 1):
        raise InputError(f"modes is {modes!r}. Give a whole number, 1 or more.")


def _floats(name: str, values: ArrayLike) -> np.ndarray:
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked values. Leave them out, or fill them.")
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of real numbers: {error}") from None


def _members(members: ArrayLike, overwrite: bool) -> tuple[np.ndarray, np.ndarray]:
    """The array to return, and a view of it with three axes."""
    result = _floats("members", members)
    if result.ndim not in (2, 3) or 0 in result.shape[1:]:
        raise InputError(f"members has shape {result.shape}. Give (members, levels, size).")
    if not (overwrite and result.flags.writeable):
        result = result.copy()
    return result, result if result.ndim == 3 else result[:, None]


def _observations(
    predicted: ArrayLike, observed: ArrayLike, error: ArrayLike, members: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The predictions, the values, and 1/error."""
    simulated, values = _floats("predicted", predicted), _floats("observed", observed)
    errors = _floats("error", error)
    if values.ndim != 1 or errors.shape not in ((), values.shape):
        raise InputError(
            f"observed has shape {values.shape} and error {errors.shape}. "
            "Give both as (observations,)."
        )
    if simulated.shape != (members, len(values)):
        raise InputError(
            f"predicted has shape {simulated.shape}. With this rank's {members} members and "
            f"{len(values)} observations it must be {(members, len(values))}."
        )
    errors = np.broadcast_to(errors, values.shape)
    for name, array, good, fix in (
        ("observed", values, np.isfinite(values), "Leave missing observations out"),
        ("error", errors, np.isfinite(errors) & (errors > 0), "Give a positive standard deviation"),
    ):
        if not good.all():
            raise InputError(f"{name}[{good.argmin()}] is {array[good.argmin()]}. {fix}.")
    return simulated, np.ascontiguousarray(values), 1 / errors


def _metric(weights: ArrayLike | None, size: int) -> np.ndarray | None:
    if weights is None:
        return None
    values = _floats("weights", weights)
    if values.shape != (size,) or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"weights must be {size} finite numbers, none of them negative.")
    return values


def _agree(
    world: World, held: np.ndarray, shared: tuple[np.ndarray, ...], settings: tuple[object, ...]
) -> MemberLayout:
    """Where the members are, once it is clear that all ranks have the same problem."""
    sums = [zlib.crc32(array.data) for array in shared] if world.size > 1 else []
    claims = world.allgather((len(held), (held.shape[1:], sums, settings)))
    for rank, (_, claim) in enumerate(claims):
        names = ("shape of a member", "observed values or errors", "settings")
        for name, theirs, first in zip(names, claim, claims[0][1], strict=True):
            if theirs != first:
                raise InputError(f"ranks 0 and {rank} differ in their {name}. They must agree.")
    layout = MemberLayout([count for count, _ in claims], world.rank)
    if not 2 <= layout.total <= MAX_MEMBERS:
        raise InputError(
            f"members: there are {layout.total} on all ranks together. Give 2 to {MAX_MEMBERS}, "
            "along the first axis."
        )
    return layout
