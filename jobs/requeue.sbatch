#!/bin/bash
# A run that stops before each time limit, and requeues itself until it is done. It needs -o:
#     sbatch --ntasks 64 --time 12:00:00 jobs/requeue.sbatch my.toml -o results
#SBATCH --job-name=e4dvar
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

most_requeues=100

source "${HPC_E4DVAR_SITE:-jobs/site.sh}" || {
    echo "error: submit from the folder that holds jobs/, or set HPC_E4DVAR_SITE to site.sh." >&2
    exit 2
}
tasks=${SLURM_NTASKS:-$((SLURM_JOB_NUM_NODES * ${SLURM_NTASKS_PER_NODE:-1}))}

for word in "$@"; do
    case ${previous:-} in -o | --output) folder=$word ;; esac
    case $word in --output=* | -o=*) folder=${word#*=} ;; -o?*) folder=${word#-o} ;; esac
    previous=$word
done
summary() { cat -- "${folder/#\~\//$HOME/}/summary.json" 2>/dev/null; }
earlier=$(summary)

"${launcher[@]}" -n "$tasks" "$python" -m hpc_e4dvar run --resume "$@"
status=$?

# A launcher that has to kill a lingering rank reports that in place of 75. But only a clean stop
# writes a new summary of an incomplete run.
latest=$(summary)
if [[ $latest != "$earlier" && $latest == *'"complete": false'* ]]; then
    status=75
fi

# Status 75 is a clean stop. A failure or a hung model would only recur, so it ends the job.
if ((status == 75)); then
    if ((${SLURM_RESTART_COUNT:-0} < most_requeues)); then
        scontrol requeue "$SLURM_JOB_ID" && exit 0
    fi
    echo "The job was not requeued. Submit it again to carry on." >&2
fi
exit "$status"
