"""SHA-256 of input files: by one rank, or piece by piece on all."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.parallel.world import World

#: Checkpoints hold digests of pieces of this many bytes, so it never changes.
PIECE = 2**22
_OF_PIECES = "pieces:"


def file_digest(path: Path) -> str:
    """That of the whole file."""
    with _explained(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def shared_digests(world: World, paths: Sequence[Path]) -> list[str]:
    """On rank 0, one for each file: its own, or if it has several pieces, that of theirs.

    Every rank calls this, and takes pieces in turn.
    """
    sizes, own = world.on_root(lambda: list(map(_size, paths))), []
    pieces = [(n, start) for n, size in enumerate(sizes) for start in range(0, size or 1, PIECE)]
    with world.together():
        for number, start in pieces[world.rank :: world.size]:
            with _explained(paths[number]), paths[number].open("rb") as file:
                file.seek(start)
                own.append((number, start, hashlib.sha256(file.read(PIECE)).digest()))
    files: dict[int, list[bytes]] = {}
    for number, _, digest in sorted(piece for share in world.gather(own) for piece in share):
        files.setdefault(number, []).append(digest)
    return [
        _OF_PIECES + hashlib.sha256(b"".join(parts)).hexdigest() if parts[1:] else parts[0].hex()
        for parts in files.values()
    ]


def are_same(paths: Sequence[Path], before: Sequence[str], now: Sequence[str]) -> bool:
    """Whether the `paths`, with `shared_digests` `now`, had those `before` or their own."""
    return len(before) == len(now) and all(
        old == new or (not old.startswith(_OF_PIECES) and old == file_digest(path))
        for path, old, new in zip(paths, before, now, strict=True)
    )


def _size(path: Path) -> int:
    with _explained(path):
        return path.stat().st_size


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check its permissions."
        ) from None
