"""The configuration of an offline analysis. It shares its sections with that of a run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hpc_e4dvar.analysis.methods import needs_model
from hpc_e4dvar.config.fields import FieldSection, field_paths
from hpc_e4dvar.config.sections import (
    Count,
    LocalizationSection,
    MethodSection,
    ObservationsSection,
    Positive,
    Section,
    Word,
)
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment.load import Source, observation_paths, override, read_keys, validated
from hpc_e4dvar.formats.netcdf.ensemble import find_members, members_in
from hpc_e4dvar.parallel.layout import MAX_MEMBERS


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


class MembersSection(Section):
    """A netCDF file for each member, or files whose time `records` are the members."""

    files: Annotated[list[Path], BeforeValidator(_listed)]
    variables: Annotated[list[str], Field(min_length=1), BeforeValidator(_listed)]
    records: bool = False
    mask: str | None = None
    inflation: Annotated[Positive, Field(lt=1e6)] | Annotated[Literal["adaptive"], Word] = 1.0


class Settings(Section):
    """One offline analysis."""

    seed: Count = 0
    ensemble: MembersSection
    method: MethodSection = Field(default_factory=MethodSection)
    localization: LocalizationSection = Field(default_factory=LocalizationSection)
    observations: ObservationsSection
    fields: dict[str, FieldSection] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if message := needs_model(self.method.name):
            raise ValueError(message)
        if not self.observations.files:
            raise ValueError("observations.files: name at least one file")
        if self.method.iterations > 1:
            raise ValueError(
                "method.iterations: there is no model to run again offline. Remove the key"
            )
        for name, section in self.fields.items():
            if section.correlation is not None:
                raise ValueError(
                    f"fields.{name}.correlation: nothing is perturbed offline. Remove the key"
                )
        return self


def load_settings(source: Source, overrides: Mapping[str, Any]) -> Settings:
    """The settings, with absolute paths and with every member's file named.

    Paths in a file start from its folder, and those in `overrides` from the current one.
    """
    keys, name, folder = read_keys(source)
    override(keys, overrides)
    if "model" in keys:
        raise InputError(
            f"{name}: [model] belongs to `run`. For `analyze`, name the members' files in "
            "ensemble.files instead."
        )
    return validated(Settings, keys, overrides, name, folder, _with_paths)


def _with_paths(settings: Settings, base: Any) -> Settings:
    ensemble, method = settings.ensemble, settings.method
    patterns = [base("ensemble.files") / path.expanduser() for path in ensemble.files]
    files = find_members(patterns, "ensemble.files", 1 if ensemble.records else 2)
    members = members_in(files, ensemble.variables, "ensemble", ensemble.records)
    if len(members) > MAX_MEMBERS:
        raise InputError(f"ensemble.files: {len(members):,} are over the limit of {MAX_MEMBERS:,}.")
    if message := method.conflict(
        len(members), ensemble.inflation, settings.localization.localised
    ):
        raise InputError(message)
    ensemble = ensemble.model_copy(update={"files": files})
    observations = observation_paths(settings.observations, base)
    fields = field_paths(settings.fields, base)
    return settings.model_copy(
        update={"ensemble": ensemble, "observations": observations, "fields": fields}
    )
