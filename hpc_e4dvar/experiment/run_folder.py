"""A run's folder as rank 0 sees it: claiming it, and its configuration and summary."""

import json
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomli_w

from hpc_e4dvar.disk.files import FORMAT_VERSION, require_known, write_text
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment.identity import input_paths, same_keys
from hpc_e4dvar.experiment.load import Source, case_names, dump_config
from hpc_e4dvar.experiment.setup import Setup
from hpc_e4dvar.storage.checkpoint import Checkpoints
from hpc_e4dvar.storage.folder import RUN_FILES, Hold, clear, protect

_RESULTS = ("result.nc", "observations.nc")


class RunFolder:
    """The held folder of `setup`, which was configured by `source`."""

    def __init__(self, hold: Hold, setup: Setup, source: Source) -> None:
        self.path, self._hold, self._setup = hold.folder, hold, setup
        self._text, self._config = dump_config(setup.config), self.path / "config.toml"
        self._inputs, file = input_paths(setup.config), _source_file(source)
        #: Whether the run is configured by the folder's own config.toml.
        self._from_own = bool(file and self._config.exists() and file.samefile(self._config))
        if file and not self._from_own:
            self._inputs.append(file)

    def start(self, overwrite: bool, resume: bool) -> None:
        """Make way for a run from window 0."""
        store = Checkpoints(self.path / "checkpoint")
        if resume:
            if any((self.path / name).exists() for name in _RESULTS):
                raise InputError(
                    f"{self.path} has results, but no checkpoint to resume from. Choose another "
                    "folder with -o, or replace the results with --overwrite."
                )
            store.tidy()  # from a run that was killed as it began
            for empty in (store.folder / "journal", store.folder):
                with suppress(OSError):
                    empty.rmdir()
        if self._from_own and not (store.windows() and self._config_is_generated()):
            self._inputs.append(self._config)
        names = [name for name in RUN_FILES if not (self._from_own and name == "config.toml")]
        protect(self.path, self._inputs)
        clear(self.path, overwrite, names=names)
        self._hold.sign()

    def protect_inputs(self) -> None:
        """Refuse to resume if an input lies under one of the run's own names."""
        protect(self.path, self._inputs)

    def carry_on(self) -> None:
        """Take the folder over from an earlier launch."""
        self._hold.sign()

    def write_config(self) -> None:
        """Store the configuration, unless that would replace the user's own file."""
        if not self._from_own or self._config_is_generated():
            write_text(self._config, self._text)

    def _config_is_generated(self) -> bool:
        """Whether config.toml has nothing that a run would not write, such as a comment."""
        with suppress(OSError, ValueError):
            text = self._config.read_text(encoding="utf-8")
            return tomli_w.dumps(tomllib.loads(text)) == text
        return False

    def finished(self) -> dict[str, Any] | None:
        """The summary, if the folder has all the results of this very configuration."""
        path = self.path / "summary.json"
        try:
            summary = dict(json.loads(path.read_bytes()))
        except (OSError, ValueError, TypeError):
            return None
        require_known(summary.get("format_version"), path)
        try:
            stored = tomllib.loads(self._config.read_text(encoding="utf-8"))
            same = same_keys(stored, summary["versions"]["hpc_e4dvar"], self._setup.config)
        except (OSError, ValueError, KeyError):
            return None
        done = summary.get("complete") and summary.get("windows") == self._setup.schedule.count
        return (
            summary if same and done and all((self.path / n).exists() for n in _RESULTS) else None
        )

    def confirm(self) -> None:
        """Raise unless the folder is still this run's."""
        self._hold.confirm()

    def withdraw_summary(self) -> None:
        """Remove summary.json, which is of fewer windows than the results."""
        with suppress(OSError):
            (self.path / "summary.json").unlink()

    def summarise(self, facts: dict[str, Any]) -> dict[str, Any]:
        """Write summary.json, with these `facts`."""
        summary = {"format_version": FORMAT_VERSION} | facts
        text = json.dumps(summary, indent=2, allow_nan=False) + "\n"
        write_text(self.path / "summary.json", text)
        return summary


def _source_file(source: Source) -> Path | None:
    if isinstance(source, Mapping) or (isinstance(source, str) and source in case_names()):
        return None
    path = Path(source).expanduser()
    return path / "config.toml" if path.is_dir() else path
