"""The user's folder: its template, and the files that may matter."""

import os
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.studies.start.page import Page

_MOST_FILES = 2000
_DEEPEST = 2


class Folder:
    """`root`, whose template is its folder of that name if it has one, and else itself.

    `inputs` are the template's files, and `files` those and the others in `root`.
    """

    def __init__(self, root: Path) -> None:
        self.root = root = Path(os.path.abspath(root))
        #: What could not be read, and why.
        self.troubles: list[str] = []
        beside = list(islice(self._under(root, 0), _MOST_FILES))
        apart = os.path.isdir(root / "template") or not beside
        self.template = root / "template" if apart else root
        self.inputs = list(islice(self._under(self.template, _DEEPEST), _MOST_FILES))
        self.files = list(dict.fromkeys([*self.inputs, *beside]))

    def _under(self, folder: Path, depth: int) -> Iterator[Path]:
        try:
            paths = sorted(own for own in folder.iterdir() if not own.name.startswith((".", "__")))
        except FileNotFoundError:
            return
        except OSError as error:
            self.unread(folder, error.strerror)
            return
        yield from filter(os.path.isfile, paths)
        for path in filter(os.path.isdir, paths if depth else ()):
            yield from self._under(path, depth - 1)

    def name(self, path: Path) -> str:
        """What the configuration calls `path`."""
        return str(path.relative_to(self.root) if path.is_relative_to(self.root) else path)

    def inside(self, path: Path) -> str:
        """What a run calls the template's file `path`."""
        return os.path.relpath(path, self.template)

    def head(self, path: Path, length: int) -> bytes:
        """The first bytes of `path`, or none if it cannot be read."""
        try:
            with open(path, "rb") as file:
                return file.read(length)
        except OSError as error:
            self.unread(path, error.strerror)
            return b""

    def unread(self, path: Path, why: object) -> None:
        """Note `why` nothing was learnt from `path`."""
        cause = str(why).removeprefix(f"{path}: ").rstrip(".")
        if (text := f"{self.name(path)} could not be read: {cause}.") not in self.troubles:
            self.troubles.append(text)

    def find(self, name: str) -> Path | None:
        """The file that a flag names, from the template, from `root` or from where we are."""
        places = (own / os.path.expanduser(name) for own in (self.template, self.root, Path.cwd()))
        return next((Path(os.path.abspath(own)) for own in places if os.path.isfile(own)), None)

    def input(self, name: str) -> Path:
        """The template's file that `--input` names."""
        if not ((path := self.find(name)) and path.is_relative_to(self.template)):
            raise InputError(f"--input: {self.template} has no file '{name}'. Put it there.")
        return path

    def write_template(self, page: Page, *, needed: bool = True) -> None:
        """The key `template`."""
        why, absent = "each run works in its own copy of this folder", not self.inputs
        if absent:
            why = "make this folder, with the model's input files; each run gets a copy"
        elif self.template == self.root:
            why = (
                "Each run works in a copy of this whole folder. So keep results elsewhere, with "
                "`run -o`, or move the model's input files into a folder and name that here."
            )
        page.key("template", self.name(self.template), why, off=absent and not needed)
