"""Reading the files that `[observations]` names, each in the format that its contents show."""

import heapq
import re
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from pkgutil import resolve_name
from typing import Self, TypeVar

from hpc_e4dvar.config.sources import Reading, Sources, matches
from hpc_e4dvar.errors import Error, InputError, RunError
from hpc_e4dvar.formats import contents
from hpc_e4dvar.formats.contents import Contents
from hpc_e4dvar.formats.mapping import check_keys, to_model
from hpc_e4dvar.formats.packed import is_packed, on_disk
from hpc_e4dvar.formats.shares import Indivisible, counted, in_shares, is_shared, pooled
from hpc_e4dvar.formats.table import Table
from hpc_e4dvar.formats.text.decoding import check_file, check_size, first_bytes
from hpc_e4dvar.formats.text.exports import table_text
from hpc_e4dvar.grid.names import listing
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.parallel.layout import even_shares
from hpc_e4dvar.parallel.world import World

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
#: The readers that keep the rules of `shares.py`. One of text then gets a piece as well.
DIVISIBLE = ("netcdf.observations:read_netcdf", "text.delimited:read_delimited")

#: A file is read in shares only if it has this many bytes, and this many for each rank.
SMALLEST_SHARED, SMALLEST_SHARE = 2**18, 2**12

T = TypeVar("T")


@dataclass
class Report:
    """What every rank knows of a table, whoever read it: its `count` of observations, and more."""

    source: str
    count: int
    warnings: list[str]
    has_groups: bool
    has_flags: bool = False

    @classmethod
    def of(cls, table: Table, has_flags: bool = False) -> Self:
        """For the whole of `table`, which may be a share."""
        count = counted(len(table.value))[1]
        return cls(table.source, count, table.warnings, table.group is not None, has_flags)


def read_sources(sources: Sources, grid: Grid) -> list[Table]:
    """One table for each of `sources.files`, in the model's names and units, in one process."""
    return read_shares(World(), sources, grid, lambda _, table: table)[1]


def read_shares(
    world: World,
    sources: Sources,
    grid: Grid,
    use: Callable[[int, Table], T],
    alone: Callable[[], AbstractContextManager[None]] = nullcontext,
) -> tuple[list[Report], list[T]]:
    """A report on each of `sources.files`, and what `use` makes of the tables that this rank reads.

    Large files are read in shares, and each of the rest by one rank, in the context `alone`. `use`
    gets the file's number, and keeps the rules of `shares.py`. Every rank calls this, and all raise
    the first fault of the first file that has one.
    """
    paths, made = sources.files, {}
    with world.together():
        _check_sources(sources, grid)
        start, end = even_shares(len(paths), world.size)[world.rank : world.rank + 2]
        own = [(_binary_reader(path), check_file(path)) for path in paths[start:end]]
    kinds = list(chain(*world.allgather(own)))
    sizes = [size for _, size in kinds]

    def read(number: int) -> tuple[Report, T]:
        table, has_flags = _table(paths[number], *kinds[number], sources, grid)
        result, report = use(number, table), Report.of(table, has_flags)
        if any(other != report for other in pooled(report)):
            raise Indivisible
        return report, result

    reports: dict[int, Report | Error] = {}
    least = max(SMALLEST_SHARED, SMALLEST_SHARE * world.size, sum(sizes) / (4 * world.size))
    for number, size in enumerate(sizes):
        if world.size > 1 and size > least and (found := in_shares(world, partial(read, number))):
            reports[number], made[number] = found
    mine = _allotted({n: size for n, size in enumerate(sizes) if n not in reports}, world)
    whole: dict[int, Report | Error] = {}
    number, count = 0, 0
    try:
        with alone() if mine else nullcontext():
            for number in mine:
                report, made[number] = read(number)
                whole[number], count = report, count + report.count
                if count > contents.MAX_OBSERVATIONS:
                    break
    except MemoryError:
        whole[number] = RunError(
            f"{paths[number]}: rank {world.rank} ran out of memory while reading this file, "
            f"with {count:,} observations read before it. Give it more memory, or thin or split "
            "the file."
        )
    except Error as error:  # it waits for its turn, however long the other ranks take
        whole[number] = error
    for others in world.allgather(whole):
        reports |= others
    with world.together():
        return _reviewed(reports, sources), [made[number] for number in sorted(made)]


def _allotted(sizes: dict[int, int], world: World) -> list[int]:
    """This rank's files, ascending. Each in turn, from the largest, goes to the emptiest rank."""
    loads, own = [(0, -rank) for rank in reversed(range(world.size))], []
    for number in sorted(sizes, key=lambda number: -sizes[number]):
        load, negated = loads[0]
        heapq.heapreplace(loads, (load + sizes[number] + SMALLEST_SHARE, negated))
        own += [number] * (-negated == world.rank)
    return sorted(own)


def _reviewed(reports: dict[int, Report | Error], sources: Sources) -> list[Report]:
    found, count = [], 0
    for number, path in enumerate(sources.files):
        if isinstance(report := reports[number], Error):
            raise report
        found.append(report)
        count += report.count
        contents.check_count(f"observations.files, as far as {path}", count)
    if found and sources.accept_flags and not any(report.has_flags for report in found):
        raise _no_flags("none of the files has")
    return found


def _check_sources(sources: Sources, grid: Grid) -> None:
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


def _table(
    path: Path, reader: str | None, size: int, sources: Sources, grid: Grid
) -> tuple[Table, bool]:
    """The table in `path`, or this rank's share of it, and whether it has flags."""
    reading = sources.reading(path)
    found = _read(path, reader, size, reading, grid)
    table, has_flags = to_model(found, reading, grid), found.flag is not None or found.is_screened
    if not has_flags and reading.accept_flags not in (None, sources.accept_flags):
        raise _no_flags(f"{path} has no")
    return table, has_flags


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


def _read(path: Path, reader: str | None, size: int, reading: Reading, grid: Grid) -> Contents:
    if is_shared() and (reader not in (None, *DIVISIBLE) or is_packed(path)):
        raise Indivisible
    if reader is None:
        if is_shared():
            from hpc_e4dvar.formats.text.pieces import read_piece

            text, *piece = read_piece(path, size, reading.encoding)
        else:
            text, piece = table_text(path, reading), []
        reader = next(own for mark, own in TEXT_FORMATS.items() if re.match(mark, text))
        if piece and reader not in DIVISIBLE:
            raise Indivisible
        return resolve_name(f"{__package__}.{reader}")(path, text, reading, grid, *piece)
    with on_disk(path) as plain:
        found = resolve_name(f"{__package__}.{reader}")(plain, reading, grid)
    table = found.table
    table.source = str(path)
    table.warnings = [warning.replace(str(plain), str(path)) for warning in table.warnings]
    return found
