"""Which files of a run hold which fields, and where those files are in the template."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hpc_e4dvar.config.fields import FieldSection
from hpc_e4dvar.coupling.external.carry import Carry
from hpc_e4dvar.coupling.external.holders import Holder, Layout, Netcdf, Stored
from hpc_e4dvar.coupling.external.names import captures, fill, inside
from hpc_e4dvar.coupling.external.state import Exchange
from hpc_e4dvar.coupling.external.template import Template
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.arrays.choice import FORMATS, format_of, store_for
from hpc_e4dvar.formats.arrays.raw import RawStore
from hpc_e4dvar.formats.fields import Fields

#: In place of a file's name, for fields that a user's layout finds in the run's folder.
FOLDER = "."
INPUT, OUTPUT = "input.nc", "output.nc"


class Files:
    """Fields are in `input` and `output`, or with the `hook`, unless they have their own.

    The outputs hold the `variables` and `diagnostics`, at every step if there is a `history`.
    """

    def __init__(
        self,
        template: Template,
        input: str,
        output: str,
        hook: Any,
        carry: Carry,
        fields: Fields,
        *,
        variables: Sequence[str],
        diagnostics: Sequence[str],
        history: bool,
    ) -> None:
        self._variables, self._diagnostics, self._history = variables, diagnostics, history
        self._template, self._hook, self._carry, self._fields = template, hook, carry, fields
        self.input, self._output = inside("model.input", input), inside("model.output", output)

    def names(self, name: str, *, written: bool = True) -> tuple[str, str]:
        """The input and the output of the field `name`."""
        keys = self._fields.keys(name)
        if self._hook and not (keys.input or keys.output or keys.format):
            return FOLDER, FOLDER
        input = inside(f"fields.{name}.input", keys.input) if keys.input else self.input
        if keys.output:
            return input, inside(f"fields.{name}.output", keys.output)
        if keys.input and written:
            sources = [own for own, target in self._carry.pairs.items() if target == input]
            is_netcdf = (keys.format or format_of(Path(input), keys)) == "netcdf"
            if sources or not (is_netcdf or self._output != OUTPUT):
                return input, next(iter(sources), input)
        return input, self._output

    def example(self, input: str, first: Mapping[str, Any], key: str = "model.input") -> Path:
        """The template's file for `input`, in a launch with the placeholders `first`."""
        if input == FOLDER:
            return self._template.folder
        if (name := self.among(self._template.files, input, first)) is None:
            raise self._template.lacks(key, fill(input, first))
        return self._template.files[name]

    def among(self, files: Mapping[str, Path], input: str, first: Mapping[str, Any]) -> str | None:
        """Which of `files` is `input` at step 0: the run's own, or else that of any run."""
        if (own := fill(input, first)) in files:
            return own
        for pattern in (own, fill(input, {**first, "run": "*"})):
            found = [name for name in files if captures(pattern, name) is not None]
            if len(found) > 1 and "*" in input:
                raise InputError(
                    f"model: the input '{input}' must match once, and there are {found[0]} and "
                    f"{found[1]}. Narrow it, or remove one."
                )
            if found:
                return found[0]
        return None

    def inputs(self, names: Sequence[str], key: str, first: Mapping[str, Any]) -> list[Exchange]:
        """The exchanges of the fields `names`, each with its `example` from the template."""
        paths = {}
        for name in names:
            own = f"fields.{name}.input" if self._fields.keys(name).input else "model.input"
            paths[name] = self.example(self.names(name)[0], first, own)
        return self.exchanges(paths, key, written=True)

    def exchanges(self, paths: Mapping[str, Path], key: str, *, written: bool) -> list[Exchange]:
        """The exchanges of the fields that the examples `paths` hold, yet to be described."""
        groups: dict[tuple[str, ...], list[str]] = {}
        every = {name: self._keys(name, path, written) for name, path in paths.items()}
        for name, path in paths.items():
            keys, files = every[name], self.names(name, written=written)
            kind = FOLDER if files[1] == FOLDER else keys.format or format_of(path, keys)
            if kind != FOLDER:
                store_for(name, keys, path)  # which refuses keys that the format has no use for
            group = (keys.path or "").rpartition("/")[0].strip("/")
            shares = kind in (FOLDER, "netcdf")
            groups.setdefault((*files, kind, group if shares else name), []).append(name)
        found = []
        for (input, output, kind, group), names in groups.items():
            keys, path = every[names[0]], paths[names[0]]
            holder: Holder
            if kind == FOLDER:
                holder = Layout(names, key, self._hook, stacked=self._history and not written)
            elif kind == "netcdf":
                own = [(every[name].path or name).rpartition("/")[2] for name in names]
                holder = Netcdf(names, key, own, group)
            else:
                holder = self._stored(names[0], kind, keys, key, is_input=written)
            found.append(exchange := Exchange(holder, input, output, path))
            if isinstance(holder, Stored) and names[0] in self._variables:
                given = self._fields.keys(names[0])
                kind = kind if keys.dtype == given.dtype else "raw"
                exchange.reader = self._stored(names[0], kind, given, key, is_input=False)
        return found

    def _stored(self, name: str, kind: str, keys: FieldSection, key: str, is_input: bool) -> Stored:
        """What holds `name` in its input or else its output, which is of this `kind`."""
        if self._history and keys.record and not is_input:
            input, output = self.names(name)
            is_restart = input in (output, self._carry.pairs.get(output))
            if keys.record != -1 and (is_restart or name in self._diagnostics):
                raise InputError(
                    f"fields.{name}.record: with a history, {output} must have '{name}' at every "
                    "step, and not in one record. Give the field an output of its own."
                )
            keys = keys.model_copy(update={"record": None})
        others = self._beside(name, is_input)
        offsets = [self._fields.keys(other).offset or 0 for other in others]
        end = min((own for own in offsets if own > (keys.offset or 0)), default=None)
        store = RawStore(name, keys, end) if kind == "raw" else FORMATS[kind][0](name, keys)
        doubt = None if self._history else self._warn
        if is_input or ((any(offsets) or keys.offset) and others and not self._history):
            doubt = _refuse
        return Stored(store, key, refers=kind in ("table", "hdf5") and not keys.mesh, doubt=doubt)

    def _beside(self, name: str, is_input: bool) -> list[str]:
        """The other fields in the input or else the output of `name`."""
        files = {own: self.names(own)[not is_input] for own in self._variables}
        if is_input:  # any other section is that of a parameter
            sections = self._fields.sections.items()
            named = {
                name,
                *(own for own, keys in sections if keys.value is None and "*" not in own),
            }
            files |= {own: self.names(own)[0] for own in named.difference(self._diagnostics)}
        else:
            files |= {own: self.names(own, written=False)[1] for own in self._diagnostics}
        return [own for own, file in files.items() if own != name and file == files[name]]

    def _warn(self, doubt: str) -> None:
        text = f"{doubt} Meanwhile the last is taken."
        if not any(own.endswith(text.partition(", which")[2]) for own in self._fields.warnings):
            self._fields.warnings.append(text)

    def _keys(self, name: str, path: Path, written: bool) -> FieldSection:
        """The keys for the example `path`. Those of a raw output do not apply to a text input."""
        keys = self._fields.keys(name)
        input, output = self.names(name)
        if not (written and keys.dtype and input != output and keys.format in (None, "raw")):
            return keys
        plain = keys.model_copy(update=dict.fromkeys(("format", "dtype", "header", "offset")))
        is_text = path.suffix.lower() not in FORMATS["raw"][1] and format_of(path, plain) == "text"
        return plain if is_text else keys


def _refuse(doubt: str) -> None:
    raise InputError(doubt)
