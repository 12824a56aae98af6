"""Workbooks and Parquet files as delimited text, so that one reader gives all tables meaning."""

import csv
import datetime
import importlib
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from hpc_e4dvar.config.sources import Reading
from hpc_e4dvar.errors import Error, InputError
from hpc_e4dvar.formats.contents import check_count
from hpc_e4dvar.formats.packed import check_unpacked, on_disk
from hpc_e4dvar.formats.text.decoding import first_bytes, read_text
from hpc_e4dvar.grid.names import find, listing

_PERCENT = re.compile(r"%|percent|pct", re.IGNORECASE)


def table_text(path: Path, reading: Reading) -> str:
    """The text of `path`. A workbook's rows keep their numbers as lines."""
    start = first_bytes(path)
    if not start.startswith((b"PK\x03\x04", b"PAR1\x15")):
        return read_text(path, reading.encoding)
    is_zip = start.startswith(b"PK")
    with on_disk(path) as plain:
        try:
            text = _workbook(plain, reading) if is_zip else _parquet(plain, reading)
        except (Error, MemoryError):
            raise
        except Exception as error:  # neither library has one type for a damaged file
            kind = "an .xlsx workbook" if is_zip else "Parquet"
            raise InputError(
                f"{path}: this cannot be read as {kind} ({error}). Export it as CSV"
                f"{', or unpack it if it is a zip archive' * is_zip}."
            ) from None
    return re.sub("[\0\r]", " ", text)


def _library(path: Path, module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{path}: reading this needs {module.split('.')[0]}. Install it with: "
            f'pip install "hpc_e4dvar[{extra}]"'
        ) from None


def _workbook(path: Path, reading: Reading) -> str:
    with zipfile.ZipFile(path) as archive:
        archive.getinfo("[Content_Types].xml")
        check_unpacked(path, sum(member.file_size for member in archive.infolist()))
    openpyxl = _library(path, "openpyxl", "xlsx")
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and other parts that are not read
        sheets = {own.title: own for own in openpyxl.load_workbook(file, True, False, True)}
        if reading.sheet is None:
            names = [name for name, own in sheets.items() if _has_rows(own)] or list(sheets)[:1]
        else:
            names = list(filter(None, [find(reading.sheet, sheets)]))
        if len(names) != 1:
            raise InputError(
                f"{path}: the workbook has the sheets {listing(names or sheets)}. "
                "Set observations.sheet to the one that holds the table."
            )
        return _sheet_text(path, sheets[names[0]], reading.decimal or ".")


def _has_rows(sheet: Any) -> bool:
    """Whether a row has two numbers or dates, as a sheet of notes has not."""
    sheet.reset_dimensions()
    rows = sheet.iter_rows(values_only=True)
    return any(sum(not isinstance(cell, str | None) for cell in row) > 1 for row in rows)


def _sheet_text(path: Path, sheet: Any, decimal: str) -> str:
    sheet.reset_dimensions()  # some programs state them wrongly
    rows: list[list[str]] = []
    in_percent: set[int] = set()
    for cells in sheet.iter_rows():
        row = []
        for position, cell in enumerate(cells):
            value = cell.value
            if isinstance(value, str) and _PERCENT.search(value):
                in_percent.add(position)
            elif isinstance(value, datetime.timedelta):
                value = "{}:{:02}:{:02}".format(*_clock(round(value.total_seconds())))
            elif isinstance(value, int | float):
                # A cell that shows 28% holds 0.28, and its heading speaks of what is shown.
                if position in in_percent and "%" in re.sub(r'".*?"|\\.', "", cell.number_format):
                    value = float(f"{100 * value:.15g}")
                value = str(value).replace(".", decimal)
            row.append("" if value is None else str(value).replace("\n", " "))
        while row and not row[-1]:
            row.pop()
        rows.append(row)
    width, text = max(map(len, rows), default=0), io.StringIO()
    check_unpacked(path, width * len(rows))
    csv.writer(text, lineterminator="\n").writerows(r + [""] * (width - len(r)) for r in rows)
    return text.getvalue()


def _clock(seconds: int) -> tuple[int, int, int]:
    return seconds // 3600, seconds // 60 % 60, seconds % 60


def _parquet(path: Path, reading: Reading) -> str:
    parquet = _library(path, "pyarrow.parquet", "parquet")
    import pyarrow as pa
    import pyarrow.compute
    import pyarrow.csv

    text = io.BytesIO()
    with parquet.ParquetFile(path) as file:
        check_count(str(path), file.metadata.num_rows)
        kinds = (pa.types.is_nested, pa.types.is_binary, pa.types.is_large_binary)
        fields = [own for own in file.schema_arrow if not any(kind(own.type) for kind in kinds)]
        names = [own.name for own in fields]
        units = [(own.metadata or {}).get(b"units", b"").decode() for own in fields]
        rows = csv.writer(head := io.StringIO(), lineterminator="\n")
        rows.writerows([names, units] if any(units) else [names])
        for batch in file.iter_batches(columns=names, use_threads=False):
            columns = [
                pa.compute.replace_substring(own.cast(pa.string()), ".", ",")
                if reading.decimal == "," and pa.types.is_floating(own.type)
                else own
                for own in batch.columns
            ]
            options = pa.csv.WriteOptions(include_header=False)
            pa.csv.write_csv(pa.table(columns, names=names), text, options)
            check_unpacked(path, text.tell())
    return head.getvalue() + text.getvalue().decode()
