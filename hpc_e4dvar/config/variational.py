"""The rules that tie the adjoint methods to the other keys."""

from __future__ import annotations

from typing import TYPE_CHECKING

from hpc_e4dvar.analysis.methods import METHODS

if TYPE_CHECKING:
    from hpc_e4dvar.config.schema import Config

#: An ensemble method solves in one iteration. A minimiser needs many.
ADJOINT_DEFAULTS = {"iterations": 200, "tolerance": 1e-3}


def variational_rules(config: Config) -> list[tuple[object, str]]:
    """Pairs of what is wrong, if it is true, and the message that says so."""
    keys, name, ensemble = config.variational, config.method.name, config.ensemble
    rules: list[tuple[object, str]] = [
        (
            keys.model_error and name != "4dvar",
            f"variational.model_error: method '{name}' has no weak constraint. Use 4dvar, or "
            "remove the key.",
        ),
        (
            keys.newton and name != "reduced-4dvar",
            f"variational.newton: method '{name}' has no reduced Hessian. Use reduced-4dvar, or "
            "remove the key.",
        ),
    ]
    if not METHODS[name].adjoint:
        return rules
    reduced, weights = METHODS[name].truncates, keys.snapshot_weights
    return [
        *rules,
        (
            config.localised,
            f"localization: method '{name}' cannot be localised, since B sets how far an "
            "observation reaches. Remove the section (--set localization=none), or use pod.",
        ),
        (
            config.parameters.estimate,
            f"parameters.estimate: method '{name}' has no derivatives by parameters. Empty the "
            "list, or use pod.",
        ),
        (
            ensemble.inflation == "adaptive",
            f"ensemble.inflation: method '{name}' cannot adapt it. Give a number, which "
            "multiplies B, as in --set ensemble.inflation=1.",
        ),
        (
            ensemble.minimum,
            f"ensemble.minimum: method '{name}' cannot drop members. Remove the key.",
        ),
        (
            ensemble.step_noise,
            f"ensemble.step_noise: method '{name}' runs the model without noise. Use 4dvar with "
            "variational.model_error, or an ensemble method.",
        ),
        (
            config.output.ensemble and not config.members,
            f"output.ensemble: method '{name}' has no members here. Remove the key, or set "
            'variational.covariance = "ensemble".',
        ),
        (
            reduced and keys.covariance == "ensemble",
            f"variational.covariance: method '{name}' cannot take B from an ensemble, which is "
            'already a reduced space. Use 4dvar, or "spread".',
        ),
        (
            reduced and keys.trajectory == "truth" and not config.twin,
            "variational.trajectory: only a twin experiment has a true run. Use "
            '"perturbed" or "background".',
        ),
        (
            reduced and weights is not None and (len(weights) != ensemble.size or not any(weights)),
            f"variational.snapshot_weights: give one for each of the ensemble.size = "
            f"{ensemble.size} snapshots, not all of them 0.",
        ),
    ]
