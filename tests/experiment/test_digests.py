"""Digests of observation files are the same on any ranks, and agree with those of format 1."""

import hashlib

from threaded import on_ranks

from hpc_e4dvar.experiment import digests
from hpc_e4dvar.parallel.world import World


def test_any_ranks_give_the_same_digests_and_know_those_of_whole_files(tmp_path, monkeypatch):
    monkeypatch.setattr(digests, "PIECE", 4)
    contents = {tmp_path / "a": b"0123456789", tmp_path / "b": b"", tmp_path / "c": b"0123"}
    for path, data in contents.items():
        path.write_bytes(data)
    paths, whole = list(contents), [hashlib.sha256(own).hexdigest() for own in contents.values()]
    pieces = b"".join(hashlib.sha256(own).digest() for own in (b"0123", b"4567", b"89"))
    now = digests.shared_digests(World(), paths)
    assert now == ["pieces:" + hashlib.sha256(pieces).hexdigest(), *whole[1:]]
    assert on_ranks(3, lambda world: digests.shared_digests(world, paths)) == [now, [], []]
    assert digests.are_same(paths, whole, now)
    assert not digests.are_same(paths, whole[:2], now)

    paths[0].write_bytes(b"0123456780")
    later = digests.shared_digests(World(), paths)
    assert not digests.are_same(paths, whole, later)
    assert not digests.are_same(paths, now, later)
