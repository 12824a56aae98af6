"""Reading the files that `[observations]` names, each in the format that its contents show."""

import re
from pathlib import Path
from pkgutil import resolve_name

from hpc_e4dvar.config.sources import Reading, Sources, matches
from hpc_e4dvar.errors import InputError, RunError
from hpc_e4dvar.formats.contents import Contents, check_count
from hpc_e4dvar.formats.mapping import check_keys, to_model
from hpc_e4dvar.formats.packed import on_disk
from hpc_e4dvar.formats.table import Table
from hpc_e4dvar.formats.text.decoding import check_size, first_bytes
from hpc_e4dvar.formats.text.exports import table_text
from hpc_e4dvar.grid.names import listing
from hpc_e4dvar.grid.state import Grid

#: Results store an observation's file as a 16-bit number.
MAX_FILES = 32_767

# A format is a pattern for the start of its files, and the reader that makes their `Contents`.
# The first match wins. Readers are imported when needed, as netCDF4 and pandas are slow to load.
#: Matched against the first bytes, and called with (path, reading, grid).
BINARY_FORMATS = {
    rb"CDF[\x01\x02\x05]|\x89HDF": "netcdf.observations:read_netcdf",
    rb"(\x0c\0\0\0|\0\0\0\x0c)obs_sequence": "dart.binary:read_binary",
}
#: Matched against the decoded text, and called with (path, text, reading, grid).
TEXT_FORMATS = {
    r"\s*obs_sequence *\n": "dart.text:read_sequence",
    r"": "text.delimited:read_delimited",
}


def read_sources(sources: Sources, grid: Grid) -> list[Table]:
    """One table for each of `sources.files`, in the model's names and units."""
    if len(sources.files) > MAX_FILES:
        raise InputError(
            f"observations.files has {len(sources.files):,} files, and the limit is "
            f"{MAX_FILES:,}. Join some of them."
        )
    check_keys(sources, grid, "observations")
    for pattern, reading in (sources.per_file or {}).items():
        section = f'observations.per_file."{pattern}"'
        if not any(matches(path, pattern) for path in sources.files):
            raise InputError(
                f"{section} matches none of observations.files "
                f"({listing(path.name for path in sources.files)}). Correct it or remove it."
            )
        check_keys(reading, grid, section)
    readers = [_binary_reader(path) for path in sources.files]
    tables, count, has_flags = [], 0, False
    for path, reader in zip(sources.files, readers, strict=True):
        reading = sources.reading(path)
        try:
            contents = _read(path, reader, reading, grid)
            tables.append(to_model(contents, reading, grid))
        except MemoryError:
            raise RunError(
                f"{path}: rank 0 ran out of memory while reading this file, with {count:,} "
                "observations read before it. Give it more memory, or thin or split the file."
            ) from None
        if (contents.flag is None and not contents.is_screened) and reading.accept_flags not in (
            None,
            sources.accept_flags,
        ):
            raise _no_flags(f"{path} has no")
        has_flags |= contents.flag is not None or contents.is_screened
        count += len(tables[-1].value)
        check_count(f"observations.files, as far as {path}", count)
    if sources.accept_flags and not has_flags:
        raise _no_flags("none of the files has")
    return tables


def _no_flags(subject: str) -> InputError:
    return InputError(
        f"observations.accept_flags: {subject} flags that are known as such. "
        "Name their column in observations.columns.flag."
    )


def _binary_reader(path: Path) -> str | None:
    """The reader, or None for a table. A file that is absent or too large is refused."""
    start = first_bytes(path)
    reader = next((own for mark, own in BINARY_FORMATS.items() if re.match(mark, start)), None)
    if reader is None:
        check_size(path)
    return reader


def _read(path: Path, reader: str | None, reading: Reading, grid: Grid) -> Contents:
    if reader is None:
        text = table_text(path, reading)
        reader = next(own for mark, own in TEXT_FORMATS.items() if re.match(mark, text))
        return resolve_name(f"{__package__}.{reader}")(path, text, reading, grid)
    with on_disk(path) as plain:
        contents = resolve_name(f"{__package__}.{reader}")(plain, reading, grid)
    table = contents.table
    table.source = str(path)
    table.warnings = [warning.replace(str(plain), str(path)) for warning in table.warnings]
    return contents
