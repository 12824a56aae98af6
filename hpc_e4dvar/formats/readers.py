"""Reading the files that `[observations]` names, each in the format that its contents show."""

import contextlib
import re
from pathlib import Path
from pkgutil import resolve_name

from hpc_e4dvar.config.sources import Reading, Sources, matches
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.contents import Contents, check_count
from hpc_e4dvar.formats.mapping import check_keys, to_model
from hpc_e4dvar.formats.table import Table
from hpc_e4dvar.formats.text.decoding import read_text
from hpc_e4dvar.grid.names import listing
from hpc_e4dvar.grid.state import Grid

# A format is a pattern for the start of its files, and the reader that makes their `Contents`.
# The first match wins. Readers are imported when needed, as netCDF4 and pandas are slow to load.
#: Matched against the first bytes, and called with (path, reading, grid).
BINARY_FORMATS = {
    rb"CDF[\x01\x02\x05]|\x89HDF": "netcdf.observations:read_netcdf",
}
#: Matched against the decoded text, and called with (path, text, reading, grid).
TEXT_FORMATS = {
    r"\s*obs_sequence *\n": "dart:read_sequence",
    r"": "text.delimited:read_delimited",
}


def read_sources(sources: Sources, grid: Grid) -> list[Table]:
    """One table for each of `sources.files`, in the model's names and units."""
    check_keys(sources, grid, "observations")
    for pattern, reading in (sources.per_file or {}).items():
        section = f'observations.per_file."{pattern}"'
        if not any(matches(path, pattern) for path in sources.files):
            raise InputError(
                f"{section} matches none of observations.files "
                f"({listing(path.name for path in sources.files)}). Correct it or remove it."
            )
        check_keys(reading, grid, section)
    tables, count = [], 0
    for path in sources.files:
        reading = sources.reading(path)
        tables.append(to_model(_read(path, reading, grid), reading, grid))
        count += len(tables[-1].value)
        check_count(f"observations.files, as far as {path}", count)
    return tables


def _read(path: Path, reading: Reading, grid: Grid) -> Contents:
    start = _first_bytes(path)
    for pattern, reader in BINARY_FORMATS.items():
        if re.match(pattern, start):
            return resolve_name(f"{__package__}.{reader}")(path, reading, grid)
    text = read_text(path, reading.encoding)
    reader = next(reader for pattern, reader in TEXT_FORMATS.items() if re.match(pattern, text))
    return resolve_name(f"{__package__}.{reader}")(path, text, reading, grid)


def _first_bytes(path: Path) -> bytes:
    """Nothing for a file that cannot be read, since `read_text` then says why."""
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(256)
    return b""
