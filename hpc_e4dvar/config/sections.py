"""The configuration's sections and their keys."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from hpc_e4dvar.analysis.basis import Truncation
from hpc_e4dvar.analysis.methods import METHODS, conflict
from hpc_e4dvar.config.sources import Sources
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.parallel.layout import MAX_MEMBERS

MAX_STEPS = 10**6
MAX_WINDOWS = 10**9
#: An ensemble method solves in one iteration. A minimiser needs many.
ADJOINT_DEFAULTS = {"iterations": 200, "tolerance": 1e-3}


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

    model_config = ConfigDict(
        extra="forbid", frozen=True, defer_build=True, ser_json_inf_nan="constants"
    )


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
    spread: Amount | dict[str, Amount] | None = None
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

    def conflict(self, members: int, inflation: float | str, localised: bool) -> str | None:
        """Why the method cannot work with these settings, if it cannot."""
        return conflict(
            self.name, self.energy, self.modes, members, inflation, localised, self.iterations
        )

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

    @property
    def localised(self) -> bool:
        """Whether each domain has its own analysis."""
        return bool(self.radius or self.vertical_radius)


class ParametersSection(Section):
    """Which of the model's parameters to estimate along with the state."""

    estimate: list[str] = Field(default_factory=list)
    spread: dict[str, Positive] = Field(default_factory=dict)
    time_scale: dict[str, Positive] = Field(default_factory=dict)
    drift: Amount = 0.0


class ThinningSection(Section):
    """One observation for each box of `distance`, or with 0 for each grid point."""

    method: Annotated[Literal["select", "average"], Word] = "select"
    distance: Amount = 0.0
    correlation: Annotated[Amount, Field(le=1)] = 0.0

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.correlation and self.method == "select":
            raise ValueError('thinning.correlation is for method = "average". Remove one of them')
        return self


class ObservationsSection(Sources):
    """The files, how they are simulated, and quality control."""

    background_check: Positive | None = None
    thinning: ThinningSection | None = None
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


class ParallelSection(Section):
    """How the work is shared among the ranks. It never changes a result."""

    #: "auto" is all ranks. Where members cannot span ranks, loading makes it 1.
    ranks_per_member: Natural | Annotated[Literal["auto"], Word] = 1

    @property
    def insists(self) -> bool:
        """Whether members must span several ranks, however many there are."""
        return self.ranks_per_member not in (1, "auto")

    def span(self, ranks: int) -> int:
        """How many of so many `ranks` share each member."""
        return ranks if self.ranks_per_member == "auto" else int(self.ranks_per_member)

    def require_divides(self, ranks: int) -> None:
        """Refuse a number of `ranks` that cannot be shared out in this way."""
        if ranks % (span := self.span(ranks)):
            raise InputError(
                f"parallel.ranks_per_member: {span} does not divide the number of ranks, {ranks}. "
                f"Use a multiple of {span} ranks, or change the key."
            )


class OutputSection(Section):
    """What is stored."""

    every: Count | None = None
    modes: bool = False
    ensemble: bool = False
    checkpoint_every: Count | None = None
