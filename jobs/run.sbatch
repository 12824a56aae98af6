#!/bin/bash
# One run. The arguments are those of `hpc-e4dvar run`:
#     sbatch --ntasks 64 --time 2:00:00 jobs/run.sbatch my.toml -o results
#SBATCH --job-name=e4dvar
#SBATCH --time=01:00:00

source "${HPC_E4DVAR_SITE:-jobs/site.sh}" || {
    echo "error: submit from the folder that holds jobs/, or set HPC_E4DVAR_SITE to site.sh." >&2
    exit 2
}
tasks=${SLURM_NTASKS:-$((SLURM_JOB_NUM_NODES * ${SLURM_NTASKS_PER_NODE:-1}))}

"${launcher[@]}" -n "$tasks" "$python" -m hpc_e4dvar run "$@"
