"""Why a write failed, and what to do about that cause."""

import errno
import os
import re
import shutil
from contextlib import suppress
from pathlib import Path

#: With fewer bytes free than this, a library's unexplained failure is put down to a full disk.
_FULL_BYTES = 1 << 16

_CURES = {
    code: cure
    for codes, cure in (
        ([errno.ENOSPC], "Free some space on that disk, or inodes (see df -h and df -i)"),
        ([errno.EDQUOT], "Remove files that count towards your quota, or ask for a larger one"),
        ([errno.EACCES, errno.EPERM], "Check the owner and permissions of it and its folders"),
        ([errno.EROFS], "Choose a folder on a file system that this node may write to"),
        ([errno.ENOENT], "Check that its folder exists on this node, and that nothing removes it"),
        ([errno.ENOTDIR], "A part of the path is a file. Move that file, or choose another path"),
        ([errno.EISDIR], "A folder has that name. Move it, or choose another name"),
        ([errno.EEXIST, errno.ENOTEMPTY], "Move what has that name, or choose another folder"),
        ([errno.ELOOP], "Mend the symbolic link in the path that leads back to itself"),
        ([errno.ENAMETOOLONG], "Choose a shorter name or path"),
        ([errno.EFBIG], "Raise the limit on a file's size (ulimit -f), or use another file system"),
        ([errno.EMFILE], "Raise the limit (ulimit -n), and see that the model closes its files"),
        ([errno.ENFILE], "The whole node has too many files open. Run fewer ranks on it"),
        ([errno.EIO], "The disk or its server is failing. Use another, and tell its administrator"),
        (
            [errno.ESTALE],
            "It was removed or replaced from another node, or its server restarted. "
            "Enter the folder afresh, and try again",
        ),
        (
            [errno.EAGAIN, errno.EBUSY, errno.ETXTBSY, errno.EDEADLK],
            "Another program has it locked or in use. Close that program, and try again",
        ),
        (
            [errno.ENOLCK],
            "The file system gives no locks. Set HDF5_USE_FILE_LOCKING=FALSE, or use another",
        ),
        ([errno.ENOMEM], "Give the job more memory"),
    )
    for code in codes
}


class NotStored(OSError):
    """A write that did not store what it was given. The message has its own advice."""


def why_unwritten(error: OSError, path: Path) -> str:
    """The cause of a failure to write `path` and its cure, as sentences to follow a colon."""
    if isinstance(error, NotStored):
        return str(error)
    text = error.strerror or str(error)
    code = _system_code(error.errno, text)
    if code is not None and "unable to lock" in text.lower() and code != errno.EAGAIN:
        return f"{os.strerror(code)}. {_CURES[errno.ENOLCK]}."
    if code is not None:
        cure = _CURES.get(code, "Try a folder on another file system")
        return f"{os.strerror(code)}. {cure}."
    if _is_full(path):
        return f"{text}, and its disk is full. {_CURES[errno.ENOSPC]}."
    if "HDF" in text:
        return (
            f"{text}. The library gives no cause. Close any program that has the file open, set "
            "HDF5_USE_FILE_LOCKING=FALSE if the file system has no locks, and check your quota."
        )
    if "NetCDF" in text:
        return (
            f"{text}. The netCDF library refuses this file. Write it afresh, as with nccopy -k nc4."
        )
    return f"{text.rstrip('.')}."


def _system_code(number: int | None, text: str) -> int | None:
    """The errno. netCDF's own codes are negative, and both libraries may give it only as text."""
    if number and number > 0:
        return number
    if quoted := re.search(r"errno = ([1-9]\d{0,3})\b", text):
        return int(quoted[1])
    return next((code for code in errno.errorcode if os.strerror(code) == text), None)


def _is_full(path: Path) -> bool:
    for place in (path, *path.parents):
        with suppress(OSError):
            usage = shutil.disk_usage(place)
            return usage.free < _FULL_BYTES < usage.total
    return False
