#!/bin/bash
# A sweep, shared out over a job array. The arguments are those of `hpc-e4dvar sweep`, with -o:
#     sbatch --array 0-9 jobs/sweep.sbatch lorenz96 --vary ensemble.size=40,80 --seeds 5 -o sweep
# The last task to end writes the table. Submitting it again makes only the missing runs.
#SBATCH --job-name=e4dvar-sweep
#SBATCH --array=0-3
#SBATCH --time=01:00:00

source "${HPC_E4DVAR_SITE:-jobs/site.sh}" || {
    echo "error: submit from the folder that holds jobs/, or set HPC_E4DVAR_SITE to site.sh." >&2
    exit 2
}
tasks=${SLURM_NTASKS:-$((SLURM_JOB_NUM_NODES * ${SLURM_NTASKS_PER_NODE:-1}))}

if ((SLURM_ARRAY_TASK_MAX - SLURM_ARRAY_TASK_MIN + 1 != SLURM_ARRAY_TASK_COUNT)); then
    echo "error: the array has gaps. Give --array a plain range, such as 0-9." >&2
    exit 2
fi
part=$((SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN))/$SLURM_ARRAY_TASK_COUNT

"${launcher[@]}" -n "$tasks" "$python" -m hpc_e4dvar sweep --part "$part" "$@"
