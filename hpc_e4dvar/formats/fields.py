"""Describing variables: by their own file, and then by `[fields]`, which overrides it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_e4dvar.config.fields import FieldSection, field_keys, giver, matches, split_reference
from hpc_e4dvar.errors import InputError, suggest
from hpc_e4dvar.formats.netcdf.coordinates import is_dated, stated_zone
from hpc_e4dvar.formats.netcdf.dataset import attribute
from hpc_e4dvar.formats.netcdf.heights import at_level, own_heights, raised, scalar_level
from hpc_e4dvar.formats.netcdf.places import PLANE, on_mesh, own_places, placed
from hpc_e4dvar.formats.netcdf.source import Source
from hpc_e4dvar.formats.stated import ANGLES, Misfit, Stated
from hpc_e4dvar.grid.state import Asides
from hpc_e4dvar.grid.variables import Variable

if TYPE_CHECKING:
    from hpc_e4dvar.formats.references import References

_PLAIN = ("lower", "upper", "missing", "transform", "correlation")


class Fields:
    """The `sections` of `[fields]`, for one model or one set of members.

    `describe` each variable once, and then `confirm` that every section was of use.
    """

    def __init__(self, sections: Mapping[str, FieldSection] | None = None) -> None:
        self.sections = sections or {}
        self.warnings: list[str] = []
        self.asides = Asides()
        #: By pattern and key, why it passed over a variable, or None once it has fitted one.
        self._passed: dict[tuple[str, str], str | None] = {}

    def keys(self, name: str) -> FieldSection:
        """The keys that hold for the variable `name`."""
        return field_keys(self.sections, name)

    def describe(
        self,
        variables: Iterable[Variable],
        file: Path | None = None,
        record: int = 0,
        *,
        parameters: bool = False,
        maskable: bool = False,
    ) -> list[Variable]:
        """`variables` with all that is said of them. Their own `file` is read at `record`.

        Only `maskable` parameters, whose coupling can leave some values alone, take a mask.
        """
        from hpc_e4dvar.formats.references import References  # and every format of arrays

        with References(record, self.warnings) as files:
            cf = file if file and files.format(file) == "netcdf" else None
            found = [self._by_file(own, files, cf) if cf else own for own in variables]
            found = [self._by_keys(own, files, file, parameters, maskable) for own in found]
            return [self._levelled(own, found, files, cf) if cf else own for own in found]

    def confirm(self, names: Sequence[str]) -> None:
        """Raise if a section stands for none of `names`, or a reference fitted none."""
        for pattern in self.sections:
            is_constant = self.sections[pattern].value is not None  # which a coupling sets
            if not (is_constant or any(matches(name, pattern) for name in names)):
                raise InputError(
                    f"fields.{pattern}: no variable, diagnostic or estimated parameter has such a "
                    f"name. {suggest(pattern, names)}"
                )
        for (pattern, key), why in self._passed.items():
            if why:
                raise InputError(f"fields.{pattern}.{key}: this suits no variable. {why}.")

    def _in_file(
        self,
        describe: Callable[[Source, Variable], Variable],
        variable: Variable,
        files: "References",
        file: Path,
    ) -> Variable:
        """What `describe` makes of `variable`, by its name and group in its own file."""
        group, name = _inside(self.keys(variable.name), variable)
        found = describe(files.source(file, group), replace(variable, name=name))
        return replace(found, name=variable.name)

    def _levelled(
        self, variable: Variable, others: list[Variable], files: "References", file: Path
    ) -> Variable:
        """`variable`, at the one level that its file gives it if it has no other."""
        if variable.vertical is not None or any(a.kind == "vertical" for a in variable.axes):
            return variable
        group, name = _inside(self.keys(variable.name), variable)
        if (level := scalar_level(files.source(file, group), name)) is None:
            return variable
        self.asides.levels[variable.name] = level
        return at_level(variable, level, others)

    def _by_file(self, variable: Variable, files: "References", file: Path) -> Variable:
        keys, source = self.keys(variable.name), files.source(file)
        for given, describe, what, fix in (
            (keys.longitude or keys.x or keys.mesh, own_places, "longitude and latitude", "mesh"),
            (isinstance(keys.vertical, str), own_heights, "vertical positions", "vertical"),
        ):
            try:
                variable = variable if given else self._in_file(describe, variable, files, file)
            except InputError as error:
                fix = "longitude and latitude, or mesh," if fix == "mesh" else fix
                doubt = (
                    f"'{variable.name}' has no {what}, because {str(error).rstrip('.')}. So it "
                    f"goes by its axes. Set {fix} in [fields.{variable.name}]."
                )
                source.warn(doubt)
                self.asides.doubts.setdefault(variable.name, []).append(doubt)
        if zone := source.once("zone", lambda: _unknown_zone(source)):
            source.warn(f"its time_zone '{zone}' is unknown, so its times are taken to be in UTC.")
        return variable

    def _by_keys(
        self,
        variable: Variable,
        files: "References",
        file: Path | None,
        parameter: bool,
        maskable: bool,
    ) -> Variable:
        name, keys = variable.name, self.keys(variable.name)
        for key in ("longitude", "x", "mesh", "vertical", "positive", "mask", "missing"):
            if getattr(keys, key) is None:
                continue
            pattern = giver(self.sections, name, key)
            try:
                if parameter and key in ("mask", "missing") and not maskable:
                    raise Misfit("a parameter has a value everywhere")
                variable = _Keys(keys, files, file).applied(variable, key, pattern != name)
                self._passed[pattern, key] = None
            except InputError as error:
                why = f"For '{name}', {str(error).rstrip('.')}"
                meant = isinstance(error, Misfit) and pattern != name
                if not (meant and _lacks_room(variable, key, parameter)):
                    fix = f" Give it its own key in [fields.{name}]." * meant
                    stop = "" if why.endswith("?") else "."
                    raise InputError(f"fields.{pattern}.{key}: f{why[1:]}{stop}{fix}") from None
                self._passed.setdefault((pattern, key), why)
        plain = {key: value for key, value in keys if key in _PLAIN and value is not None}
        if parameter:
            plain.pop("missing", None)
        variable = replace(variable, **plain) if plain else variable
        if plain and np.any(np.greater(variable.lower, variable.upper)):
            raise InputError(f"fields: the lower bound of '{name}' is above its upper bound.")
        return variable


def _unknown_zone(source: Source) -> str:
    zones = (stated_zone(own) for own in source.variables.values() if is_dated(own))
    return next((text for text, known in zones if text and not known), "")


def _inside(keys: FieldSection, variable: Variable) -> tuple[str, str]:
    """The group and the name of `variable` in its own file."""
    group, _, name = (keys.path or variable.name).rpartition("/")
    return group, name


def _lacks_room(variable: Variable, key: str, parameter: bool) -> bool:
    """Whether a pattern's `key`, which does not fit, is clearly not meant for `variable`."""
    upright = [axis.kind == "vertical" for axis in variable.axes if len(axis.points) > 1]
    if key in ("vertical", "positive"):
        return isinstance(variable.vertical, float) or (not any(upright) and len(upright) < 3)
    return all(upright) or (parameter and key in ("mask", "missing"))


class _Keys:
    """The `keys` of one variable, whose own `file` their bare references name."""

    def __init__(self, keys: FieldSection, files: "References", file: Path | None) -> None:
        self._keys, self._files, self._file = keys, files, file

    def applied(self, variable: Variable, key: str, by_pattern: bool) -> Variable:
        """`variable` as `key`, with its partner if it has one, describes it."""
        value = getattr(self._keys, key)
        for pair in (ANGLES, PLANE):
            if key == pair[0]:
                return placed(variable, {own: self._read(own, variable) for own in pair})
        if key == "mesh":
            return self._on_mesh(variable)
        if key == "mask":
            return replace(variable, mask=self._mask(variable))
        upright = [axis for axis in variable.axes if axis.kind == "vertical"]
        if key == "vertical" and isinstance(value, str):
            return raised(variable, self._read(key, variable))
        if key == "vertical":
            if np.size(np.asarray(variable.vertical)) > 1 or any(
                len(axis.points) > 1 for axis in upright
            ):
                if by_pattern:
                    return variable
                raise InputError("one level cannot be given, since it has several. Name an array")
            return replace(variable, vertical=value, vertical_units="")
        if key == "positive":
            if not upright and variable.vertical is None:
                raise Misfit("there is nothing vertical to give a direction")
            own = variable.vertical is None
            axes = [
                replace(a, positive=value) if own and a in upright else a for a in variable.axes
            ]
            return replace(variable, axes=axes, positive=value)
        return variable

    def _read(self, key: str, variable: Variable) -> Stated:
        path, name = split_reference(key, getattr(self._keys, key))
        assert name is not None
        if path:
            return self._files.read(path, name, key)
        if self._file and self._files.format(self._file) not in ("raw", "text"):
            return self._files.read(self._file, name, key, _inside(self._keys, variable)[0])
        for axis in variable.axes:
            if axis.name == name:
                return Stated(name, axis.points, [axis], axis.units, axis.positive)
        raise Misfit(f"there is no axis '{name}', and no file of its own. Write \"file:{name}\"")

    def _on_mesh(self, variable: Variable) -> Variable:
        path, name = split_reference("mesh", self._keys.mesh or "")
        if not (path := path or self._file):
            raise InputError(f'there is no file of its own. Write "file:{name}"')
        stored: Any = None
        group, inside = _inside(self._keys, variable)
        if self._file and self._files.format(self._file) == "netcdf":
            stored = self._files.source(self._file, group).variable(inside)
        source = self._files.source(path, group if path == self._file else "")
        stated = attribute(stored, "mesh")
        name = name or (stated if stated in source.variables else None)
        return on_mesh(source, name, variable, attribute(stored, "location"))

    def _mask(self, variable: Variable) -> np.ndarray:
        stated = self._read("mask", variable)
        sea = replace(stated, values=np.nan_to_num(stated.values) != 0)
        if not sea.values.any():
            raise InputError(f"'{sea.name}' is 0 everywhere, and 0 marks what is left out")
        try:
            return sea.on(variable.axes)
        except Misfit:
            upright = [n for n, axis in enumerate(sea.axes) if axis.kind == "vertical"]
            if not upright and len(sea.axes) < 3:
                raise
        # A surface field has a value wherever some level has.
        level = upright[0] if upright else 0
        axes = [axis for number, axis in enumerate(sea.axes) if number != level]
        if not axes or any(a.kind == "vertical" and len(a.points) > 1 for a in variable.axes):
            return sea.on(variable.axes)
        return replace(sea, values=np.asarray(sea.values.any(axis=level)), axes=axes).on(
            variable.axes
        )
