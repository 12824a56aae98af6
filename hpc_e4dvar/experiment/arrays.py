"""One analysis of members that the caller already holds."""

from __future__ import annotations

import warnings
import zlib
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from hpc_e4dvar.analysis.basis import Truncation
from hpc_e4dvar.analysis.frames import moments, state_gram
from hpc_e4dvar.analysis.localization import Localization
from hpc_e4dvar.analysis.methods import METHODS, Method
from hpc_e4dvar.cycle.solver import Neighbourhoods, Solver
from hpc_e4dvar.cycle.soundness import require_sound
from hpc_e4dvar.cycle.updates import ObservedBlock, Update
from hpc_e4dvar.errors import DivergenceError, InputError, suggest
from hpc_e4dvar.experiment.advice import single_warnings
from hpc_e4dvar.observations.causes import causes, sample
from hpc_e4dvar.observations.quality import Pool, innovation_sums
from hpc_e4dvar.parallel.connect import connect
from hpc_e4dvar.parallel.exact import ExactSum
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
    with connect(comm) as world, limited_threads():
        analysis, update, blocks = analyze_arrays(
            *(world, members, predicted, observed, error, method, energy, modes, inflation),
            weights=weights,
            localization=localization,
            seed=seed,
            overwrite=overwrite,
        )
        found = _warnings(world, method, update, blocks)
        for warning in found if world.is_root else ():
            warnings.warn(warning, RuntimeWarning, stacklevel=2)
        return replace(analysis, warnings=tuple(found))


def _warnings(world: World, method: str, update: Update, blocks: list[ObservedBlock]) -> list[str]:
    """The observations are looked at one by one only if their sums give cause."""
    parts, inflation = [], update.solution.inflation
    if update.surprising:
        own = [np.array([b.value, 1 / b.scale, *moments(b.predicted)]) for b in blocks]
        parts = [part for rank in world.gather(own) for part in rank]

    def review() -> list[str]:
        value, error, background, spread = np.hstack([np.empty((4, 0)), *parts])
        rows = {"value": value, "error": error, "background": background, "free": background}
        rows |= {
            "spread": spread,
            "line": np.arange(len(value)),
            "group": np.zeros(len(value), int),
        }
        pool = Pool(*innovation_sums(value - background, inflation * spread**2, error))
        advice = "Leave it out.", "Convert them to those of `predicted`."

        def find() -> list[str]:
            return causes(*sample([rows], len(value)), lambda _: "`observed`", "index", *advice)

        return single_warnings(method, update.basis.unused, pool, find, "")

    return world.on_root(review)


def analyze_arrays(
    world: World,
    members: ArrayLike,
    predicted: ArrayLike,
    observed: ArrayLike,
    error: ArrayLike,
    method: str,
    energy: float | None,
    modes: int | None,
    inflation: float | Literal["adaptive"],
    weights: ArrayLike | None,
    localization: Localization | None,
    seed: int,
    overwrite: bool,
) -> tuple[Analysis, Update, list[ObservedBlock]]:
    """`analyze` with no warnings. Also gives the update, and this rank's observations."""
    with np.errstate(invalid="ignore", over="ignore"):
        with world.together():
            chosen = _method(method, localization, inflation, seed)
            result, held = _members(members, overwrite)
            simulated, values, scale = _observations(predicted, observed, error, len(held))
            metric = _metric(weights, held.shape[2])
            located = localization and localization.checked(held.shape[2], len(values))
        settings = (method, energy, modes, inflation, seed, localization is None)
        layout = _agree(world, held, (values, scale), settings)
        truncation = _truncation(chosen, energy, modes, layout.total)
        state = Transposer(world, layout, held.shape[2])
        fit = Transposer(world, layout, len(values), OBSERVATION_BLOCK)

        snapshots = ExactSum((layout.total, layout.total))
        if chosen.snapshots:
            for rows, block in state.blocks(held):
                snapshots.add(state_gram(block, None if metric is None else metric[rows]))
        gram = snapshots.value() if chosen.snapshots and metric is None else None
        require_sound("members", state, held, gram=gram)
        require_sound("predicted", fit, simulated, scale=scale)
        local, by_row = None, fit.to_rows(simulated)
        blocks = [
            ObservedBlock(by_row[:, fit.rows.local(rows)], values[rows], scale[rows])
            for rows in fit.rows.blocks()
        ]
        if located:
            geometry, coords, places = located
            regions = world.allgather(geometry.region(coords[state.rows.own]))
            local = Neighbourhoods(geometry, coords.__getitem__, regions)
            for rows, part in zip(fit.rows.blocks(), blocks, strict=True):
                part.coords = places[rows]
        factor = None if inflation == "adaptive" else float(inflation)
        solver = Solver(world, chosen, layout.total, layout.total, truncation, factor, seed, local)
        try:
            update = solver.solve(snapshots, blocks)
        except DivergenceError:
            raise InputError("members and predicted are too large to square. Rescale.") from None
        update.surprising = world.broadcast(update.surprising)
        if update.surprising:  # `predicted` may be a view of the members
            for part in blocks:
                part.predicted = part.predicted.copy()
        if update.count:
            for rows, block in state.blocks(held, write=True):
                update.apply(block, rows)
        return Analysis(result, update.solution.eigenvalues, update.basis.n_modes), update, blocks


def _method(name: str, localization: object, inflation: Any, seed: Any) -> Method:
    if name not in METHODS:
        raise InputError(f"method: '{name}' is unknown. {suggest(str(name), METHODS)}")
    if localization is not None and not isinstance(localization, Localization):
        raise InputError("localization must be an hpc_e4dvar.Localization.")
    if localization is not None and not METHODS[name].variational:
        raise InputError(f"method '{name}' cannot be localised. Use pod, drp, 4denvar or etkf.")
    if inflation != "adaptive" and not (isinstance(inflation, Real) and 0 < float(inflation) < 1e6):
        raise InputError(f'inflation is {inflation!r}. Give a positive number, or "adaptive".')
    if METHODS[name].fit == "least squares" and inflation not in (1,):
        raise InputError(f"method '{name}' has no prior to inflate. Leave inflation at 1.")
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"seed is {seed!r}. Give a whole number, 0 or more.")
    return METHODS[name]


def _truncation(method: Method, energy: Any, modes: Any, members: int) -> Truncation:
    if energy is not None and modes is not None:
        raise InputError("energy and modes are both given. Choose one.")
    if energy is not None and not (isinstance(energy, Real) and 0 < float(energy) <= 1):
        raise InputError(f"energy is {energy!r}. Give a share above 0 and at most 1.")
    if modes is not None and not (isinstance(modes, Integral) and 1 <= int(modes) <= members):
        raise InputError(
            f"modes is {modes!r}. Give a whole number from 1 to the {members} members."
        )
    return method.truncation(
        None if energy is None else float(energy), None if modes is None else int(modes)
    )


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
    return np.sqrt(values)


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
