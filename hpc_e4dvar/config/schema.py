"""The configuration of a run, and the rules that tie its sections together."""

from typing import Self

from pydantic import Field, model_validator

from hpc_e4dvar.analysis.methods import METHODS
from hpc_e4dvar.config.fields import FieldSection
from hpc_e4dvar.config.sections import (
    Count,
    EnsembleSection,
    LocalizationSection,
    MethodSection,
    ModelSection,
    ObservationsSection,
    OutputSection,
    ParallelSection,
    ParametersSection,
    Section,
    TwinSection,
    VariationalSection,
    WindowSection,
)


class Config(Section):
    """One run."""

    seed: Count = 0
    model: ModelSection
    window: WindowSection
    ensemble: EnsembleSection
    method: MethodSection = Field(default_factory=MethodSection)
    variational: VariationalSection = Field(default_factory=VariationalSection)
    localization: LocalizationSection = Field(default_factory=LocalizationSection)
    parameters: ParametersSection = Field(default_factory=ParametersSection)
    observations: ObservationsSection = Field(default_factory=ObservationsSection)
    fields: dict[str, FieldSection] = Field(default_factory=dict)
    twin: TwinSection | None = None
    output: OutputSection = Field(default_factory=OutputSection)
    parallel: ParallelSection = Field(default_factory=ParallelSection)

    @property
    def shift(self) -> int:
        """The steps from one window's start to the next one's."""
        return self.window.shift or self.window.steps

    @property
    def members(self) -> int:
        """How many members are cycled. An adjoint method has them only to make its B."""
        static = METHODS[self.method.name].adjoint and self.variational.covariance != "ensemble"
        return 0 if static else self.ensemble.size

    @property
    def redraws(self) -> bool:
        """Whether each window draws new members about the analysis."""
        return (self.ensemble.update or METHODS[self.method.name].update) == "redraw"

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if message := self.method.conflict(
            self.ensemble.size, self.ensemble.inflation, self.localization.localised
        ):
            raise ValueError(message)
        rules = *_variational_rules(self), *_ensemble_rules(self), *_observation_rules(self)
        for broken, message in rules:
            if broken:
                raise ValueError(message)
        return self


def _ensemble_rules(config: Config) -> list[tuple[object, str]]:
    keys, ensemble, method = config.method, config.ensemble, METHODS[config.method.name]
    model = config.model.arguments
    stateless = model.get("diagnostics") and not model.get("variables")
    return [
        (
            ensemble.spread is None and not (model.get("members") or stateless),
            "ensemble.spread: this is required. Add it.",
        ),
        (
            config.shift > config.window.steps,
            f"window.shift: {config.shift} is longer than window.steps, {config.window.steps}, "
            "so steps would be left out. Shorten the shift.",
        ),
        (
            ensemble.step_noise
            and config.shift < config.window.steps
            and not config.window.reuse_observations,
            "ensemble.step_noise: windows that overlap would draw the noise of the shared steps "
            "again, and lose what was learnt of it. Remove window.shift, or use ensemble.noise.",
        ),
        (
            (ensemble.minimum or 0) > ensemble.size,
            f"ensemble.minimum: it is more than ensemble.size, {ensemble.size}. Lower it.",
        ),
        (
            ensemble.minimum and keys.iterations > 1,
            "ensemble.minimum: iterations need the same members throughout. Remove one of the two.",
        ),
        (
            config.parallel.insists and config.observations.operator,
            "observations.operator: it needs whole members, which parallel.ranks_per_member "
            "splits. Make it the model's observe(), which can use `comm`.",
        ),
        (
            config.output.modes and not method.truncates,
            f"output.modes: method '{keys.name}' has no modes. Use pod, svd or drp.",
        ),
    ]


def _observation_rules(config: Config) -> list[tuple[object, str]]:
    twin = config.twin
    if twin is None:
        return []
    return [
        (
            config.observations.files,
            "observations.files: [twin] makes its own observations. Remove one of the two.",
        ),
        (
            config.observations.correlation,
            "observations.correlation: a twin's errors are independent. Remove the key.",
        ),
        (
            not (twin.error or twin.relative_error),
            "twin.error: give the observations a standard deviation, or twin.relative_error.",
        ),
        (
            max(twin.offsets) >= twin.every,
            f"twin.offsets: each must be less than twin.every, {twin.every}.",
        ),
        (
            twin.indices and twin.stride > 1,
            "twin.indices: twin.stride is also set. Keep one of them.",
        ),
    ]


def _variational_rules(config: Config) -> list[tuple[object, str]]:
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
            config.parallel.insists,
            f"parallel.ranks_per_member: method '{name}' runs its adjoint on whole states. "
            "Remove the key, or use an ensemble method such as pod.",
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
