"""Keeping a command's own `mpirun` or `srun` to the node and the cores of the rank that runs it.

Either would otherwise take the whole job for its own: it would start on the first node, or wait
for ever for the cores that the ranks hold.
"""

import os
import re
import shlex
import shutil
from collections.abc import Sequence
from pathlib import Path

from hpc_e4dvar.disk.files import writing
from hpc_e4dvar.parallel.launch import launched_size

# The size and shape of the whole job. An mpirun that finds none of it starts its processes where
# it is. srun needs only SLURM_JOB_ID. Slurm itself sets the BOOTSTRAP pair from version 23.11.
_WHOLE_JOB = re.compile(
    r"""SLURM_(JOBID|(JOB_)?NODELIST|NNODES|JOB_NUM_NODES|N?TASKS_PER_.*|JOB_CPUS_PER_NODE.*
        |TRES_PER_TASK|DISTRIBUTION|DIST_PLANESIZE|HOSTFILE|EXACT|EXCLUSIVE|EXTERNAL_LAUNCHER)
    | SRUN_CPUS_PER_TASK | (I_MPI_)?HYDRA_(BOOTSTRAP|LAUNCHER)(_EXEC)?(_EXTRA_ARGS)?""",
    re.VERBOSE,
)
#: Open MPI 4 and 5 would bind every member's processes to the node's first cores.
_UNBOUND = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}


def confined(
    command: Sequence[str], environment: dict[str, str], scripts: Path
) -> tuple[list[str], dict[str, str]]:
    """`command` and its `environment`, for a rank that has only a share of a Slurm job.

    A lone driver that a batch script starts directly has the whole job, so nothing changes. No
    variable chooses srun's node, so a script in the folder `scripts` stands in for srun.
    """
    words, node = list(command), os.environ.get("SLURMD_NODENAME")
    if not node or (launched_size() == 1 and "SLURM_STEP_NUM_TASKS" not in os.environ):
        return words, environment
    kept = {name: value for name, value in environment.items() if not _WHOLE_JOB.fullmatch(name)}
    kept = _UNBOUND | kept | {"SLURM_OVERLAP": "1", "SLURM_JOB_NUM_NODES": "1"}
    if hasattr(os, "sched_getaffinity"):
        kept["SLURM_CPU_BIND"] = f"mask_cpu:{sum(1 << cpu for cpu in os.sched_getaffinity(0)):#x}"
    by_path = os.path.isabs(words[0]) and Path(words[0]).name == "srun"
    if srun := words[0] if by_path else shutil.which("srun"):
        script = scripts / "srun"
        start = shlex.join([os.path.abspath(srun), f"--nodelist={node}"])
        with writing(script):
            scripts.mkdir(exist_ok=True)
            # Some versions of srun would give each of the model's tasks all the rank's cores.
            script.write_text(f'#!/bin/sh\nunset SLURM_CPUS_PER_TASK\nexec {start} "$@"\n')
            script.chmod(0o700)
        kept["PATH"] = f"{scripts}{os.pathsep}{kept.get('PATH', os.defpath)}"
        if by_path:
            words[0] = str(script)
    return words, kept
