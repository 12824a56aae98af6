"""The configuration's sections and keys, and the rules that tie them together."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from hpc_e4dvar.analysis.basis import Truncation
from hpc_e4dvar.analysis.methods import METHODS
from hpc_e4dvar.config.sources import Sources
from hpc_e4dvar.config.variational import ADJOINT_DEFAULTS, variational_rules
from hpc_e4dvar.errors import suggest
from hpc_e4dvar.parallel.layout import MAX_MEMBERS

MAX_STEPS = 10**6
MAX_WINDOWS = 10**9


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _function_name(name: str) -> str:
    if not all(name.rpartition(":")):
        raise ValueError('name a function as "file.py:function" or "package.module:function"')
    return name


Word = BeforeValidator(_lower)
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Count = Annotated[Whole, Field(ge=0)]
Natural = Annotated[Whole, Field(ge=1)]
Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_not_boolean)]
Positive = Annotated[Number, Field(gt=0)]
Amount = Annotated[Number, Field(ge=0)]


class Section(BaseModel):
    """A table of keys. Unknown ones are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class ModelSection(Section):
    """The model's `name`. Its other keys go to the constructor."""

    model_config = ConfigDict(extra="allow")

    name: str

    @property
    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return dict(self.model_extra or {})


class WindowSection(Section):
    """How time is cut up. With no `count`, windows go on while there is forcing or data."""

    steps: Annotated[Natural, Field(le=MAX_STEPS)]
    count: Annotated[Natural, Field(le=MAX_WINDOWS)] | None = None
    shift: Natural | None = None
    reuse_observations: bool = False
    spin_up: Count = 0


class EnsembleSection(Section):
    """The members, and how their spread is made and kept."""

    size: Annotated[Whole, Field(ge=2, le=MAX_MEMBERS)] = 40
    spread: Amount | dict[str, Amount]
    correlation: Amount | dict[str, Amount] = 0.0
    update: Annotated[Literal["transform", "redraw"], Word] | None = None
    inflation: Annotated[Positive, Field(le=1e6)] | Annotated[Literal["adaptive"], Word] = 1.0
    relaxation: Annotated[Amount, Field(le=1)] = 0.0
    noise: Amount | dict[str, Amount] = 0.0
    step_noise: Amount | dict[str, Amount] = 0.0
    rotate: bool = False
    minimum: Annotated[Whole, Field(ge=2)] | None = None


class MethodSection(Section):
    """The analysis. Methods that keep every direction ignore `energy` and `modes`."""

    name: Annotated[str, Word] = "pod"
    energy: Annotated[Positive, Field(le=1)] | None = None
    modes: Natural | None = None
    snapshots: Annotated[Literal["all", "observed"], Word] = "all"
    metric: Annotated[Literal["model", "spread"], Word] = "model"
    iterations: Annotated[Natural, Field(le=10_000)] = 1
    tolerance: Amount = 0.01

    @property
    def truncation(self) -> Truncation:
        """Which modes the method keeps."""
        return METHODS[self.name].truncation(self.energy, self.modes)

    @model_validator(mode="before")
    @classmethod
    def _default_limits(cls, keys: Any) -> Any:
        method = METHODS.get(str(_lower(keys.get("name")))) if isinstance(keys, dict) else None
        return ADJOINT_DEFAULTS | keys if method and method.adjoint else keys


class VariationalSection(Section):
    """The adjoint methods: their B and Q, and the snapshots and Hessian of the reduced one."""

    covariance: Annotated[Literal["spread", "ensemble", "climatology", "none"], Word] = "spread"
    model_error: Amount | dict[str, Amount] = 0.0
    trajectory: Annotated[Literal["perturbed", "background", "truth"], Word] = "perturbed"
    snapshot_weights: list[Amount] | None = None
    newton: bool = False
    condition_number: bool = True


class LocalizationSection(Section):
    """Where the taper reaches zero. With neither radius the analysis is global."""

    radius: Positive | None = None
    vertical_radius: Positive | None = None


class ParametersSection(Section):
    """Which of the model's parameters to estimate along with the state."""

    estimate: list[str] = Field(default_factory=list)
    spread: dict[str, Positive] = Field(default_factory=dict)
    drift: Amount = 0.0


class ObservationsSection(Sources):
    """The files, how they are simulated, and quality control."""

    background_check: Positive | None = None
    correlation: Annotated[Amount, Field(lt=1)] | None = None
    operator: Annotated[str, AfterValidator(_function_name)] | None = None


class TwinSection(Section):
    """Observations drawn from a true run, whose constructor arguments `model` replaces."""

    model: dict[str, Any] = Field(default_factory=dict)
    error: Amount = 0.0
    relative_error: Amount = 0.0
    every: Natural = 1
    offsets: Annotated[list[Count], Field(min_length=1)] = [0]
    stride: Natural = 1
    indices: Annotated[list[Count], Field(min_length=1)] | None = None
    bias: Number = 0.0
    initial_error: Amount = 0.0
    step_noise: Amount | dict[str, Amount] = 0.0


class OutputSection(Section):
    """What is stored."""

    every: Count | None = None
    modes: bool = False
    ensemble: bool = False
    checkpoint_every: Count | None = None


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
    twin: TwinSection | None = None
    output: OutputSection = Field(default_factory=OutputSection)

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

    @property
    def localised(self) -> bool:
        """Whether each domain has its own analysis."""
        return bool(self.localization.radius or self.localization.vertical_radius)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.method.name not in METHODS:
            hint = suggest(self.method.name, METHODS)
            raise ValueError(f"method.name: '{self.method.name}' is unknown. {hint}")
        rules = *variational_rules(self), *_method_rules(self), *_observation_rules(self)
        for broken, message in rules:
            if broken:
                raise ValueError(message)
        return self


def _method_rules(config: Config) -> list[tuple[object, str]]:
    keys, ensemble, method = config.method, config.ensemble, METHODS[config.method.name]
    instead = "Use pod, drp, 4denvar or etkf"
    return [
        (
            keys.energy and keys.modes,
            "method.modes: method.energy is also set. Keep one of them.",
        ),
        (
            method.truncates and (keys.modes or 0) > ensemble.size,
            f"method.modes: {keys.modes} modes cannot come from {ensemble.size} members. "
            "Lower it, or raise ensemble.size.",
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
            config.localised and not method.variational,
            f"localization: method '{keys.name}' cannot be localised. {instead}.",
        ),
        (
            keys.iterations > 1 and not (method.variational or method.adjoint),
            f"method.iterations: method '{keys.name}' cannot iterate. {instead}.",
        ),
        (
            method.fit == "least squares" and ensemble.inflation != 1,
            f"ensemble.inflation: method '{keys.name}' has no prior to inflate. Set it to 1.",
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
