"""Putting a cycle together from its parts, each with the settings that concern it."""

from typing import TYPE_CHECKING

import numpy as np

from hpc_e4dvar.analysis.methods import METHODS
from hpc_e4dvar.config.schema import Config
from hpc_e4dvar.config.sections import MethodSection
from hpc_e4dvar.coupling.model import Model
from hpc_e4dvar.coupling.runs import Needs
from hpc_e4dvar.cycle.ensemble import Ensemble
from hpc_e4dvar.cycle.forecast import Forecaster
from hpc_e4dvar.cycle.innovations import Innovations
from hpc_e4dvar.cycle.loop import Cycle
from hpc_e4dvar.cycle.neighbourhoods import Neighbourhoods
from hpc_e4dvar.cycle.noise import Noise, Sizes
from hpc_e4dvar.cycle.partial_sums import PartialSums
from hpc_e4dvar.cycle.perturb import Perturber
from hpc_e4dvar.cycle.reconstruct import Reconstructor
from hpc_e4dvar.cycle.record import Recorder
from hpc_e4dvar.cycle.red_noise import RedNoise
from hpc_e4dvar.cycle.solver import Solver
from hpc_e4dvar.cycle.step_noise import StepNoise
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment.setup import Setup, positions_of
from hpc_e4dvar.grid.bounds import Bounds
from hpc_e4dvar.grid.positions import Positions
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.parallel.transpose import Transposer

if TYPE_CHECKING:  # loaded only by the runs that use them
    from hpc_e4dvar.variational.covariance import Root
    from hpc_e4dvar.variational.cycle import AdjointCycle


class Spreads:
    """The `noise` of `config`, with its sizes: at first, after a window and after a step."""

    def __init__(self, config: Config, model: Model) -> None:
        keys, twin = config.ensemble, config.twin
        self.noise = noise = Noise(model, keys.correlation, config.seed)
        has_state = not all(own.diagnostic for own in model.grid.variables.values())
        #: Whether there is anything that each window draws anew.
        self.redraws = config.redraws and has_state
        use = _use_of_spread(config, model) if has_state else None
        if use and keys.spread is None:
            raise InputError(f"ensemble.spread: this is required, {use}. Add it.")
        spread = 0.0 if keys.spread is None else keys.spread
        self.first = noise.sizes("ensemble.spread", spread, complete=bool(use))
        #: The size of each variable's errors, even where it is not perturbed.
        self.scales = noise.stated("ensemble.spread", spread)
        self.window = noise.sizes("ensemble.noise", keys.noise)
        self.step = noise.sizes("ensemble.step_noise", keys.step_noise)
        self.true_step = noise.sizes("twin.step_noise", twin.step_noise if twin else 0.0)
        self.model_error = noise.sizes("variational.model_error", config.variational.model_error)
        # A program that is launched, and windows that overlap, have red noise between windows.
        between = (model.coupling and model.coupling.launches) or config.shift < config.window.steps
        scales = config.parameters.time_scale
        self.red_by_window = RedNoise(model, scales if between else {}, config.shift)
        self.red_by_step = RedNoise(model, {} if between else scales, 1)
        self.each_step = any(
            any(s.values()) for s in (self.step, self.true_step, self.red_by_step.sizes)
        )
        drawn = config.redraws or not model.member_count
        #: The largest that the members are given.
        self.largest = {
            n: max(s * drawn, self.window[n], self.step[n]) for n, s in self.scales.items()
        }


def _use_of_spread(config: Config, model: Model) -> str | None:
    keys = config.ensemble
    uses = {
        "for the error of the first guess": not (model.member_count and config.members),
        "since each window draws new members": config.redraws,
        "for the members that replace those that fail": (keys.minimum or keys.size) < keys.size,
        'for method.metric = "spread"': config.method.metric == "spread",
    }
    return next((use for use, holds in uses.items() if holds), None)


def needs_of(setup: Setup) -> Needs:
    """What the experiment will ask of a model's runs."""
    config, schedule = setup.config, setup.schedule
    keys, overlaps = config.ensemble, config.shift < config.window.steps
    return Needs(
        returns="method.iterations" if config.method.iterations > 1 else "window.shift" * overlaps,
        saves="output.checkpoint_every" * (config.output.checkpoint_every != 0),
        replaces="ensemble.minimum" * ((keys.minimum or keys.size) < keys.size),
        interrupts="ensemble.step_noise"
        if keys.step_noise
        else "twin.step_noise" * bool(config.twin and config.twin.step_noise),
        continues="window.count" * (schedule.count > 1),
        overlaps="window.shift" * overlaps,
        varies="parameters.time_scale" * bool(config.parameters.time_scale),
        varied=tuple(config.parameters.time_scale),
        last_step=schedule[schedule.count - 1].end,
        window_steps=config.window.steps,
    )


def metric_of(kind: str, grid: Grid, spread: Sizes, rows: slice) -> np.ndarray | None:
    """The weight of each of `rows` under `method.metric`, or None if every weight is 1."""
    if kind == "spread":
        return grid.per_row(
            {n: spread.get(n, 0.0) and spread[n] ** -2 for n in grid.variables}, rows
        )
    weights = {name: variable.weight for name, variable in grid.variables.items()}
    uniform = all(np.all(np.equal(weight, 1)) for weight in weights.values())
    return None if uniform else grid.per_row(weights, rows)


def build_solver(
    transposer: Transposer,
    members: int,
    keys: MethodSection,
    inflation: float | str,
    seed: int,
    positions: Positions | None,
) -> Solver:
    """The solver for observations that lie with their rows. Every rank calls this."""
    world, rows = transposer.world, transposer.rows
    local = (
        Neighbourhoods(world, positions.taper, positions, rows, positions.placeless)
        if positions
        else None
    )
    factor = None if inflation == "adaptive" else float(inflation)
    settings = keys.truncation, factor, seed, local, keys.iterations, keys.tolerance
    return Solver(world, METHODS[keys.name], members, *settings, owners=rows.owners)


def start_cycle(setup: Setup) -> "Cycle | AdjointCycle":
    """The runs at step 0, ready for the first window. Every rank calls this."""
    config, roster, transposer = setup.config, setup.roster, setup.transposer
    world, keys, adjoint = transposer.world, config.ensemble, METHODS[config.method.name].adjoint
    method = MethodSection(name="4denvar") if adjoint else config.method  # for the members
    with world.together():
        spreads, grid = Spreads(config, setup.model), setup.model.augmented
        positions = positions_of(grid, config.localization)
        metric = metric_of(config.method.metric, grid, spreads.scales, transposer.rows.own)
        ensemble = Ensemble(
            roster, transposer, setup.model, setup.truth, needs_of(setup), not adjoint
        )
    noise, each_step = spreads.noise, None
    if spreads.each_step:
        each_step = StepNoise(
            ensemble,
            noise,
            spreads.step,
            spreads.true_step,
            spreads.red_by_step,
            method.iterations > 1,
        )
    perturber = Perturber(
        ensemble,
        noise,
        spreads.first,
        spreads.window,
        config.parameters.drift,
        spreads.red_by_window,
        spreads.redraws,
    )
    with world.timer.phase("perturbation"):
        clipped = perturber.start(config.twin)
    sums = None
    if setup.supply.has_intervals:
        sums = PartialSums(setup.supply, roster, config.window.reuse_observations, spreads.redraws)
    cycle = Cycle(
        ensemble,
        setup.stops,
        lambda window: Innovations(
            setup.supply, window.observed, roster, config.observations, positions
        ),
        Forecaster(
            ensemble,
            setup.supply,
            setup.observer,
            metric,
            keys.minimum,
            spreads.largest,
            each_step,
            sums,
        ),
        build_solver(transposer, roster.members, method, keys.inflation, config.seed, positions),
        Reconstructor(ensemble, keys, config.output, config.seed),
        perturber,
        Recorder(
            ensemble, metric, config.shift < config.window.steps, config.method.iterations > 1
        ),
        clipped,
    )
    return _with_adjoint(setup, cycle, spreads) if adjoint else cycle


def _with_adjoint(setup: Setup, cycle: Cycle, spreads: Spreads) -> "AdjointCycle":
    from hpc_e4dvar.variational.background import EnsembleBackground, StaticBackground
    from hpc_e4dvar.variational.covariance import Correlated
    from hpc_e4dvar.variational.cycle import AdjointCycle
    from hpc_e4dvar.variational.dynamics import Dynamics
    from hpc_e4dvar.variational.misfit import RowOperator
    from hpc_e4dvar.variational.snapshots import Snapshots

    config, keys = setup.config, setup.config.variational
    world, noise = cycle.ensemble.world, spreads.noise
    with world.together():
        operator, snapshots = RowOperator(setup.observer), None
        error = (
            Correlated(noise, spreads.model_error) if any(spreads.model_error.values()) else None
        )
        if METHODS[config.method.name].truncates:
            snapshots = Snapshots(
                *(world, cycle.ensemble.rows, cycle.recorder.metric),
                Dynamics(cycle.ensemble.truth if keys.trajectory == "truth" else setup.model),
                Bounds(setup.model.grid),
                keys.snapshot_weights or [1.0] * config.ensemble.size,
                config.method.truncation,
                Correlated(noise, spreads.first) if keys.trajectory == "perturbed" else None,
                config.seed,
            )
    background = (
        EnsembleBackground(cycle, -1 if config.method.name == "3dvar" else 0)
        if config.members
        else StaticBackground(cycle, _static_root(setup, spreads), operator)
    )
    correlation = config.observations.correlation or 0.0
    return AdjointCycle(
        cycle, config.method, keys, background, operator, correlation, error, snapshots
    )


def _static_root(setup: Setup, spreads: Spreads) -> "Root":
    from hpc_e4dvar.variational.covariance import Correlated, Dense, climatology, preconditioner

    config, world = setup.config, setup.transposer.world
    kind, factor = config.variational.covariance, float(config.ensemble.inflation)
    if kind == "climatology":
        return world.on_root(lambda: Dense(factor * climatology(setup.model)))
    with world.together():
        root = Correlated(spreads.noise, spreads.first, factor**0.5)
    return preconditioner(root, setup.model.grid, config.method.metric) if kind == "none" else root
