#!/bin/bash
# Weak scaling: a problem that grows, on 1, 2, 4, ... ranks up to the job's tasks.
# The arguments are those of `hpc-e4dvar scale weak`; --ranks replaces that list:
#     sbatch --ntasks 64 --exclusive jobs/weak.sbatch soil-grid -o weak
#SBATCH --job-name=e4dvar-weak
#SBATCH --time=01:00:00

source "${HPC_E4DVAR_SITE:-jobs/site.sh}" || {
    echo "error: submit from the folder that holds jobs/, or set HPC_E4DVAR_SITE to site.sh." >&2
    exit 2
}
tasks=${SLURM_NTASKS:-$((SLURM_JOB_NUM_NODES * ${SLURM_NTASKS_PER_NODE:-1}))}

ranks=
for ((count = 1; count < tasks; count *= 2)); do
    ranks+=$count,
done

"$python" -m hpc_e4dvar scale weak --ranks "$ranks$tasks" \
    --launcher "$(printf '%q ' "${launcher[@]}")" "$@"
