"""How much memory there is: by the user's word, or that of the machine, Slurm and cgroups."""

import os
import re
import resource
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.parallel.launch import number_in
from hpc_e4dvar.timing import peak_memory

_PREFIXES = "KMGTPE"


@dataclass(frozen=True)
class Limit:
    """`size` bytes that `ranks` ranks share, or with None that each has. `origin` set it."""

    size: int
    ranks: int | None
    origin: str


def amount(size: float) -> str:
    """Bytes, for a person to read."""
    power = min(max((int(size).bit_length() - 1) // 10, 2), len(_PREFIXES))
    value = size / 1024**power
    return f"{value:,.{0 if value >= 100 else 1}f} {_PREFIXES[power - 1]}iB"


def parse_limit(text: str) -> Limit:
    """A rank's memory such as "4G", or a node's with its ranks, "256G/128". Units are binary."""
    found = re.fullmatch(
        r"(\d{1,9}(?:\.\d+)?)([MGT])(?:I?B)?(?:/(\d{1,9}))?", text.upper().replace(" ", "")
    )
    if not found or not float(found[1]) or not int(found[3] or 1):
        raise InputError(
            f"--memory: '{text}' is not an amount. Write 4G or 500M for each rank, "
            "or 256G/128 for a node that 128 ranks share."
        )
    size = float(found[1]) * 1024 ** (1 + _PREFIXES.index(found[2]))
    return Limit(int(size), int(found[3] or 1), "the limit given with --memory")


def machine_limits(ranks: int, root: Path = Path("/")) -> list[Limit]:
    """Every limit on this process's node, which holds `ranks` ranks."""
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limits = [Limit(physical, ranks, "this machine's memory")]
    limits += [Limit(size, ranks, "the cgroup's limit") for size in _cgroup_sizes(root)]
    limits.append(Limit(_slurm_size(), ranks, "the Slurm job's memory on this node"))
    limits.append(
        Limit(resource.getrlimit(resource.RLIMIT_AS)[0], None, "the limit of `ulimit -v`")
    )
    # A limit that this process has already passed is either unset or not enforced.
    return [limit for limit in limits if limit.size > peak_memory()]


def _slurm_size() -> int:
    per_cpu = number_in("SLURM_MEM_PER_CPU") * number_in("SLURM_CPUS_ON_NODE")
    return 2**20 * (number_in("SLURM_MEM_PER_NODE") or per_cpu)


def _cgroup_sizes(root: Path) -> list[int]:
    """The limits of this process's memory cgroup and of those above it, in version 1 or 2."""
    files = []
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            for folder in (group, *group.parents):
                if not controllers:
                    files.append(folder / "memory.max")
                elif "memory" in controllers.split(","):
                    files.append("memory" / folder / "memory.limit_in_bytes")
    sizes = []
    for file in files:
        with suppress(OSError, ValueError):  # absent, or "max"
            sizes.append(int((root / "sys/fs/cgroup" / file).read_text()))
    return sizes
