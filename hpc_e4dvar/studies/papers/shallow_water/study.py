"""The twin experiments of the slides "Reduced Order 4D-Var Data Assimilation"."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.disk.files import writing
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment.load import load_config
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.storage.study import Figure, Study, Table
from hpc_e4dvar.studies.papers.shallow_water import experiments as runs
from hpc_e4dvar.studies.papers.shallow_water.experiments import Experiment

SYSTEMS = ("DAS-I", "DAS-II")
#: The slides' percentages of the variance, by the number of modes.
PUBLISHED = {1: 78.27, 5: 97.36, 10: 99.24, 15: 99.87, 20: 99.98}
FULL, LOCAL = "full 4D-Var", "localised POD-E4DVar"
REDUCED = {
    "background": "reduced 4D-Var, background's snapshots",
    "truth": "reduced 4D-Var, true snapshots (upper bound)",
}
#: The most latitudes that a map shows.
MAP_ROWS = 37

Results = list[tuple[Experiment, dict[str, Any]]]


@dataclass(frozen=True)
class Scale:
    """How large the experiments are. Hessians cost most, so they have a grid of their own."""

    resolution: float = 2.5
    hessian_resolution: float = 5.0
    modes: tuple[int, ...] = (5, 10, 15, 20)
    snapshots: int = 49
    members: int = 60
    radius: float = 3000.0
    iterations: int = 50


QUICK = Scale(15.0, 15.0, modes=(5,), snapshots=17, members=20, radius=6000.0, iterations=10)


def reproduce(
    world: World,
    folder: Path,
    quick: bool,
    seed: int = 0,
    overrides: Mapping[str, Any] | None = None,
) -> Study | None:
    """`overrides` may set the model's keys, such as model.field."""
    scale, overrides = QUICK if quick else Scale(), dict(overrides or {})
    if other := [key for key in overrides if not key.startswith("model.") or key == "model.name"]:
        raise InputError(
            f"--set {other[0]}: only the model's keys, such as model.field, can be set."
        )
    overrides.setdefault("model.resolution", scale.resolution)
    given = world.on_root(lambda: load_config("shallow-water", overrides)).model.arguments
    model: dict[str, Any] = {k: str(v) if isinstance(v, Path) else v for k, v in given.items()}
    coarse = model | {"resolution": max(model["resolution"], scale.hessian_resolution)}
    world.on_root(writing(folder / "runs")(lambda: (folder / "runs").mkdir(exist_ok=True)))

    def run(experiments: list[Experiment], keys: dict[str, Any], stem: str) -> Results:
        results = []
        for number, experiment in enumerate(experiments):
            if world.is_root:
                place = f"{stem} {number + 1} of {len(experiments)}"
                print(
                    f"{place}: {experiment.system}, {experiment.title}", file=sys.stderr, flush=True
                )
            with world.together():
                config = runs.configure(experiment, keys, seed)
            path = folder / "runs" / f"{stem}-{number:02d}.json"
            results.append((experiment, runs.measured(world, experiment, config, path)))
        return results

    results = run(_experiments(scale), model, "experiment")
    hessians = run(_reduced(scale, "background", hessian=True), coarse, "hessian")
    if not world.is_root:
        return None
    tables = [
        _comparison(results, scale),
        _variance(results),
        _modes(results),
        _conditions(hessians, coarse["resolution"]),
        *(_convergence(results, system) for system in SYSTEMS),
        _maps(results, scale),
    ]
    title = "Reduced-order 4D-Var on the global shallow-water model"
    return Study(title, _notes(model, scale, quick), tables, _figures())


def _limits(scale: Scale) -> dict[str, Any]:
    return {"method.iterations": scale.iterations, "method.tolerance": 0.01}


def _experiments(scale: Scale) -> list[Experiment]:
    local = {"method.energy": 0.999, "ensemble.size": scale.members}
    return [
        Experiment(
            "DAS-I", FULL, _limits(scale) | {"method.name": "4dvar", "method.tolerance": 0.001}
        ),
        Experiment("DAS-II", FULL, _limits(scale) | {"method.name": "4dvar"}),
        Experiment("DAS-II", LOCAL, local | {"localization.radius": scale.radius}),
        *(each for trajectory in REDUCED for each in _reduced(scale, trajectory, hessian=False)),
    ]


def _reduced(scale: Scale, trajectory: str, hessian: bool) -> list[Experiment]:
    keys = _limits(scale) | {
        "method.name": "reduced-4dvar",
        "ensemble.size": scale.snapshots,
        "variational.trajectory": trajectory,
        "variational.condition_number": hessian,
    }
    return [
        Experiment(system, REDUCED[trajectory], keys | {"method.modes": modes})
        for system in SYSTEMS
        for modes in scale.modes
    ]


def _errors(result: dict[str, Any], estimate: str = "analysis") -> dict[str, Any]:
    first, last = result[f"{estimate}_error"]
    return {"error_0h": first, "error_24h": last, "gain": result["background_error"][0] / first}


def _effort(result: dict[str, Any]) -> dict[str, Any]:
    return {"iterations": result["iterations"], "converged": "yes" if result["converged"] else "no"}


def _leading(results: Results, scale: Scale) -> Results:
    """DAS-II, with the most modes only."""
    return [
        (experiment, result)
        for experiment, result in results
        if experiment.system == "DAS-II"
        and experiment.keys.get("method.modes", scale.modes[-1]) == scale.modes[-1]
    ]


def _comparison(results: Results, scale: Scale) -> Table:
    rows = [{"method": "background", **_errors(results[0][1], "background")}]
    for experiment, result in _leading(results, scale):
        costs = ("forward_runs", "adjoint_runs", "wall_seconds", "cpu_seconds")
        spent = {name: result.get(name, 0) for name in costs}
        rows.append({"method": experiment.title, **_errors(result), **spent})
    caption = (
        "Errors are in the energy norm, in m/s. The gain is the background's initial error over "
        "the analysis's. Times leave out compilation, and include the true and the free run."
    )
    return Table("comparison", "DAS-II: every method on the same problem", rows, caption)


def _variance(results: Results) -> Table:
    spectra = {experiment.label: result["eigenvalues"] for experiment, result in results}
    shares = {
        trajectory: 100 * np.cumsum(spectra[label]) / np.sum(spectra[label])
        for trajectory, label in REDUCED.items()
    }
    rows = [
        {"modes": modes, "slides": published}
        | {trajectory: share[:modes][-1] for trajectory, share in shares.items()}
        for modes, published in PUBLISHED.items()
    ]
    caption = "Ours are for the background's run and the true run. The slides used another field."
    return Table("variance", "Percentage of the variance in the leading modes", rows, caption)


def _modes(results: Results) -> Table:
    rows = [
        {"system": system, "method": experiment.label, "modes": experiment.keys.get("method.modes")}
        | _errors(result)
        | _effort(result)
        for system in SYSTEMS
        for experiment, result in results
        if experiment.system == system and experiment.label != LOCAL
    ]
    return Table("modes", "The full space against reduced ones", rows)


def _conditions(hessians: Results, resolution: float) -> Table:
    rows = [
        {"system": experiment.system, "modes": experiment.keys["method.modes"]}
        | {"condition_number": result["condition_number"], **_effort(result)}
        for experiment, result in hessians
    ]
    caption = (
        "At the analysis, with the background's snapshots. In DAS-II the coefficients are "
        "preconditioned by their background covariance."
    )
    return Table("conditions", f"The reduced Hessian, at {resolution:g}°", rows, caption)


def _convergence(results: Results, system: str) -> Table:
    first = next(result["costs"][0] for each, result in results if each.system == system)
    rows = [
        {"method": experiment.title, "iteration": iteration, "cost": cost / first}
        for experiment, result in results
        if experiment.system == system
        for iteration, cost in enumerate(result.get("costs", ()))
    ]
    return Table(f"convergence-{system.lower()}", f"{system}: convergence", rows, shown=False)


def _maps(results: Results, scale: Scale) -> Table:
    full = results[0][1]
    maps = {"background": full["background_map"], f"DAS-I, {FULL}": full["analysis_map"]}
    maps |= {f"DAS-II, {e.label}": result["analysis_map"] for e, result in _leading(results, scale)}
    every = -(-len(full["latitude"]) // MAP_ROWS)
    rows = [
        {"estimate": name, "longitude": longitude, "latitude": latitude, "error_m": error}
        for name, errors in maps.items()
        for latitude, line in zip(full["latitude"][::every], errors[::every], strict=True)
        for longitude, error in zip(full["longitude"][::every], line[::every], strict=True)
    ]
    return Table("maps", "Initial error in height", rows, shown=False)


def _figures() -> list[Figure]:
    curves = [
        Figure(
            name=(name := f"convergence-{system.lower()}"),
            title=f"{system}: L-BFGS in the full space, and BFGS in reduced ones",
            table=name,
            x="iteration",
            y=["cost"],
            group="method",
            y_label="cost over the background's",
            log_y=True,
        )
        for system in SYSTEMS
    ]
    condition, place = ["condition_number"], ["latitude", "error_m"]
    return [
        Figure("variance", "Variance captured", "variance", "modes", ["slides", *REDUCED]),
        *curves,
        Figure("conditions", "Condition numbers", "conditions", "modes", condition, group="system"),
        Figure(
            "maps", "Initial error in height", "maps", "longitude", place, "maps", group="estimate"
        ),
    ]


def _notes(model: dict[str, Any], scale: Scale, quick: bool) -> list[str]:
    start = f"the built-in flow '{model.get('flow', 'jets')}'"
    start = Path(model["field"]).name if "field" in model else start
    return [
        f"The true run starts from {start}, at {model['resolution']:g}°. The slides' ERA-40 fields "
        "are not at hand; --set model.field=FILE starts from another. Their background is an "
        "earlier analysis. Ours is the truth plus a draw of B, a balanced error of "
        f"{runs.SPREAD:g} m in height.",
        "Observations come at 6, 12, 18 and 24 h. DAS-I has every value exactly, weighted by the "
        f"energy norm, and no background term. DAS-II has one value in {runs.STRIDE}, with errors "
        "of 1 m/s in wind and about 0.1% in height, and the background term. "
        f"POD-E4DVar draws {scale.members} members from the same B, with a radius of "
        f"{scale.radius:g} km.",
        f"The slides give no snapshot count or weights. Ours are {scale.snapshots} states of one "
        "unperturbed run, evenly spaced and equally weighted. A basis from the true run is an "
        "upper bound: no real analysis has it. The background's run is what a user would have.",
        *["This was a quick run, too coarse to compare with the slides."] * quick,
    ]
