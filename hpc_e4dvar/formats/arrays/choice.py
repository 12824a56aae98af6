"""Which format holds a field: the one that its keys name, or that its file shows."""

from pathlib import Path

from hpc_e4dvar.config.fields import FieldSection
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.arrays.hdf5 import Hdf5Store, is_netcdf4
from hpc_e4dvar.formats.arrays.lines import is_text
from hpc_e4dvar.formats.arrays.netcdf import NetcdfStore
from hpc_e4dvar.formats.arrays.raw import RawStore
from hpc_e4dvar.formats.arrays.store import Store
from hpc_e4dvar.formats.arrays.table import TableStore
from hpc_e4dvar.formats.arrays.text import TextStore

#: Each format's store, and the suffixes that stand for it.
FORMATS: dict[str, tuple[type[Store], tuple[str, ...]]] = {
    "netcdf": (NetcdfStore, (".nc", ".nc4", ".cdf")),
    "hdf5": (Hdf5Store, (".h5", ".hdf5", ".he5")),
    "raw": (RawStore, (".bin", ".raw")),
    "text": (TextStore, (".txt", ".asc")),
    "table": (TableStore, (".csv", ".tsv")),
}
_KEYS = tuple(dict.fromkeys(key for kind, _ in FORMATS.values() for key in kind.KEYS))


def store_for(name: str, keys: FieldSection, path: Path) -> Store:
    """The store of the field `name`, whose files are like `path`, which need not exist yet."""
    chosen = keys.format or format_of(path, keys)
    kind = FORMATS[chosen][0]
    for key in _KEYS:
        if getattr(keys, key) is not None and key not in kind.KEYS:
            how = "its format is" if keys.format else f"{path.name} is taken for"
            raise InputError(
                f"fields.{name}.{key}: {how} {chosen}, which has no use for {key}. Remove the "
                f"key, or set fields.{name}.format."
            )
    return kind(name, keys)


def format_of(path: Path, keys: FieldSection) -> str:
    """The format that the first bytes of `path` show, or else its suffix and the `keys`."""
    named = next((own for own, (_, ends) in FORMATS.items() if path.suffix.lower() in ends), None)
    try:
        with open(path, "rb") as file:
            start = file.read(4096)
    except OSError:
        start = b""
    if start.startswith((b"CDF\1", b"CDF\2", b"CDF\5")):
        return "netcdf"
    if start.startswith(b"\x89HDF"):
        return named if named in ("netcdf", "hdf5") else "netcdf" if is_netcdf4(path) else "hdf5"
    if named in ("netcdf", "hdf5", "table"):
        return named
    if keys.dtype or not is_text(start):
        return "raw"
    if start or named == "text":
        return "table" if keys.path else "text"
    return named or ("netcdf" if keys.shape is None else "text")
