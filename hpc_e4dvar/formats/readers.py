"""Reading the files that `[observations]` names, each in the format that its contents show."""

import contextlib
from pathlib import Path

from hpc_e4dvar.config.sources import Reading, Sources, matches
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.contents import Contents, check_count
from hpc_e4dvar.formats.dart import is_sequence, read_sequence
from hpc_e4dvar.formats.mapping import check_keys, to_model
from hpc_e4dvar.formats.table import Table
from hpc_e4dvar.formats.text.decoding import read_text
from hpc_e4dvar.grid.names import listing
from hpc_e4dvar.grid.state import Grid

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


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
    # netCDF4 and pandas are slow to import on many ranks, so each waits until it is needed.
    start = _first_bytes(path)
    if start.startswith(_NETCDF):
        from hpc_e4dvar.formats.netcdf.observations import read_netcdf

        return read_netcdf(path, reading, grid)
    if start[4:16] == b"obs_sequence" and b"\0" in start[:4]:
        raise InputError(
            f"{path}: this is a binary observation sequence. Convert it with DART's "
            "obs_sequence_tool and write_binary_obs_sequence = .false."
        )
    text = read_text(path, reading.encoding)
    if is_sequence(text):
        return read_sequence(path, text, reading)
    from hpc_e4dvar.formats.text.delimited import read_delimited

    return read_delimited(path, text, reading, grid)


def _first_bytes(path: Path) -> bytes:
    """Nothing for a file that cannot be read, since `read_text` then says why."""
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(16)
    return b""
