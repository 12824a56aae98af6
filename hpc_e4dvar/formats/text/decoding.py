"""Decoding users' text files, however their editor or spreadsheet saved them."""

import codecs
import contextlib
import re
import stat
from collections.abc import Iterator
from pathlib import Path

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.packed import is_packed, pieces

MAX_BYTES = 2 * 2**30
_SAMPLE_BYTES = 4096

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_EXPORT = "Export it as plain text, such as CSV."
_UNPACK = "Unpack it first."
_DART = "Convert it with DART's obs_sequence_tool and write_binary_obs_sequence = .false."
_SIGNATURES = (
    (rb"PK\x03\x04", "an .xlsx or .ods workbook, or a zip archive", _EXPORT),
    (rb"\xd0\xcf\x11\xe0", "an .xls workbook or another Office document", _EXPORT),
    (rb"\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ", "a file that was compressed twice", _UNPACK),
    (rb"(?s).{257}ustar[\0 ]", "a tar archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard archive", _UNPACK),
    (rb"CDF[\x01\x02\x05]", "a netCDF file", _EXPORT),
    (rb"\x89HDF", "a netCDF-4 or HDF5 file", _EXPORT),
    (rb"\x93NUMPY", "a NumPy array", _EXPORT),
    (rb"PAR1\x15", "a Parquet file", _EXPORT),
    (rb"(?s)(?=.{0,3}\x00).{4}obs_sequence", "a binary observation sequence", _DART),
    (rb"%PDF-", "a PDF document", _EXPORT),
    (rb"\{\\rtf", "a rich-text document", _EXPORT),
)
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text of `path`, unpacked, with "\\n" line ends and no byte-order mark.

    A byte-order mark decides the encoding, and failing that `encoding` does. With neither,
    UTF-16 and UTF-32 are known by their zero bytes, and what is not UTF-8 is Windows-1252.
    Raises InputError unless `path` is a readable text file of at most MAX_BYTES with
    something in it.
    """
    text = tidied(_decode(path, _read_bytes(path), encoding))
    check_text(path, text)
    return text


def tidied(text: str) -> str:
    """`text` with "\\n" line ends, and no marks of a file's start or end."""
    if "\r" in text:
        # A CRLF file written again in text mode on Windows has its lines end in CR CR LF.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Files joined end to end keep their marks, and DOS programs end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")


def check_text(path: Path, text: str) -> None:
    """Refuse the `text` of `path` if it is binary or blank."""
    if "\0" in text or _CONTROL.search(text, 0, _SAMPLE_BYTES):
        raise InputError(f"{path}: this looks like binary data or a damaged file. {_EXPORT}")
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty. Check that it was saved in full.")


def check_file(path: Path) -> int:
    """The size of `path`, which must be a file that can be opened."""
    with _explained(path):
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path}: this is a folder. Name a file inside it.")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: this is a pipe or a device. Save its contents to a file.")
        path.open("rb").close()
    return status.st_size


def first_bytes(path: Path) -> bytes:
    """The start of the file `path`, unpacked if it is compressed."""
    check_file(path)
    with _explained(path):
        return next(pieces(path, 256), b"")


def check_size(path: Path) -> None:
    """Refuse a text file of over MAX_BYTES."""
    if (size := check_file(path)) > MAX_BYTES:
        raise InputError(
            f"{path}: the file has {size:,} bytes, and the limit for a text file "
            f"is {MAX_BYTES / 2**30:g} GiB. Split it into smaller files."
        )


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check its name and folder.") from None
    except OSError as error:
        raise InputError(
            f"{path}: the file cannot be read ({error.strerror}). Check its path and permissions."
        ) from None


def _read_bytes(path: Path) -> bytes:
    check_size(path)
    with _explained(path):
        data = b"".join(pieces(path)) if is_packed(path) else path.read_bytes()
    check_signature(path, data)
    return data


def check_signature(path: Path, data: bytes) -> None:
    """Refuse `data`, from the start of `path`, if it is of a known format that is not text."""
    for signature, kind, fix in _SIGNATURES:
        if re.match(signature, data):
            raise InputError(f"{path}: this looks like {kind}, not text. {fix}")


def known_encoding(data: bytes, stated: str | None) -> str | None:
    """The encoding that the start of a file settles, or that is `stated` for it."""
    return _marked(data) or stated or _wide_encoding(data)


def _marked(data: bytes) -> str | None:
    return next((name for mark, name in _MARKS if data.startswith(mark)), None)


def _decode(path: Path, data: bytes, encoding: str | None) -> str:
    known = known_encoding(data, encoding)
    try:
        if known:
            return data.decode(known)
        try:
            return data.decode("utf-8")
        except UnicodeDecodeError:
            known = "windows-1252"
            return data.decode(known)
    except LookupError:
        raise InputError(
            f"{path}: '{encoding}' is not a text encoding. Use a name such as utf-8 or cp1251."
        ) from None
    except UnicodeDecodeError as error:
        if not (_marked(data) or encoding) and b"\0" in data:
            raise InputError(f"{path}: this looks like binary data, not text. {_EXPORT}") from None
        line = data[: error.start].decode(known or "utf-8", "replace").count("\n") + 1
        raise InputError(
            f"{path}, line {line}: the byte 0x{data[error.start]:02x} is not {known} text. "
            "Save the file as UTF-8 or, for an observation table, set observations.encoding."
        ) from None


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if most of the first characters are ASCII in one of them."""
    sample = data[:_SAMPLE_BYTES]
    if b"\0" in sample:
        for name in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
            text = sample.decode(name, "replace")
            if 2 * sum("\t" <= character <= "~" for character in text) > len(text):
                return name
    return None
