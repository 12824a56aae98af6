"""What the restart tests share, and the killing of runs at random moments."""

import os
import random
import signal
import subprocess
import time
from collections import Counter
from contextlib import suppress

import tomli_w
from launching import TESTS, assert_same_bits, command, finish, start_python

import hpc_e4dvar


def ring(**sections):
    """A twin experiment on the ring. Each keyword adds keys to its section."""
    keys = {
        "model": {"name": f"{TESTS / 'toys/ring.py'}:Ring"},
        "window": {"steps": 2, "count": 6},
        "ensemble": {"size": 6, "spread": 0.1, "noise": 0.01},
        "twin": {"error": 0.1, "initial_error": 0.1},
    }
    if "observations" in sections:
        del keys["twin"]
    return keys | {name: keys.get(name, {}) | extra for name, extra in sections.items()}


def write_config(path, keys):
    path.write_text(tomli_w.dumps(keys))
    return path


def wait_for(condition, process, limit=100):
    """Whether `condition` came true before `process` ended."""
    end = time.monotonic() + limit
    while not condition():
        if process.poll() is not None:
            return False
        if time.monotonic() > end:
            finish(process, limit=0)
        time.sleep(0.0002)
    return True


def family(pid):
    """A process and its descendants, which a launcher puts in groups of their own."""
    listing = subprocess.check_output(["ps", "-A", "-o", "pid=,ppid="], text=True, timeout=30)
    pairs = [tuple(map(int, line.split())) for line in listing.splitlines()]
    found = [pid]
    for parent in found:
        found += [child for child, its_parent in pairs if its_parent == parent]
    return found


def survive_kills(folder, kills, seed=0, rank_counts=(1, 2, 3)):
    """Kill one run `kills` times, resume it, and compare it with an unbroken run.

    The kills take turns: at any moment, once a checkpoint is begun, and once result.nc is begun.
    Returns how many left each kind of file half written.
    """
    chance, out, caught = random.Random(seed), folder / "broken", Counter()
    keys = ring(
        model={"size": 3000},
        window={"count": 40 + 8 * kills},
        output={"checkpoint_every": 1, "ensemble": True, "every": 8},
        twin={"stride": 10},
    )
    words = "run", write_config(folder / "ring.toml", keys), "-o", out, "--resume"
    unfinished = {"checkpoint": "checkpoint/partial-*", "result": ".*.nc.partial"}

    def begun(kind, since):
        with suppress(FileNotFoundError):
            return any(path.stat().st_mtime_ns > since for path in out.glob(unfinished[kind]))

    def launch(aim, ranks, delay):
        stop = ["--time-limit", "0.001"] * (aim == "result")
        (folder / "launched").touch()
        since = (folder / "launched").stat().st_mtime_ns
        process = start_python("-m", "hpc_e4dvar", *words, *stop, ranks=ranks > 1 and ranks)
        lock = out / ".lock"
        wait_for(lambda: lock.exists() and lock.stat().st_mtime_ns > since, process)
        victims = family(process.pid)
        if aim != "result":
            time.sleep(delay)
        if not aim or wait_for(lambda: begun(aim, since), process):
            for pid in reversed(victims):
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
        done = finish(process, limit=60)
        assert "error:" not in done.stderr, done.stderr
        assert "damaged" not in done.stderr, done.stderr
        assert done.returncode != 0, "the run ended before it could be killed"
        caught.update(kind for kind in unfinished if begun(kind, since))
        return done.returncode != 75

    for _ in range(3 * kills):  # a launch that stops before it is caught does not count
        if caught["kills"] < kills:
            aim = ("checkpoint", None, "result", None)[caught["kills"] % 4]
            killed = launch(aim, chance.choice(rank_counts), chance.uniform(0, 0.06))
            caught["kills"] += killed
    caught["windows"] = max(int(path.name[7:]) for path in out.glob("checkpoint/window-*"))
    done = command(*words, ranks=2)
    assert done.returncode == 0, done.stderr
    hpc_e4dvar.run(keys, folder / "unbroken", overrides={"output.checkpoint_every": 0})
    assert_same_bits(folder / "unbroken", out)
    for window in range(keys["window"]["count"]):
        one, other = (hpc_e4dvar.read_ensemble(f, window) for f in (folder / "unbroken", out))
        assert (one.values == other.values).all()
    return caught
