# Your site's settings, which every template reads.
# sbatch itself reads the SBATCH_ variables, so `source jobs/site.sh` before you submit.

# export SBATCH_ACCOUNT=my-project
# export SBATCH_PARTITION=compute

# module load openmpi

# The Python that has hpc_e4dvar: the checkout's own environment, or else the one on the PATH.
python=$(dirname "${BASH_SOURCE[0]:-$0}")/../.venv/bin/python
[[ -x $python ]] || python=python3

# What starts the ranks, without -n. It must match the MPI library:
launcher=(srun --wait=30 --mpi=pmi2)      # MPICH, Intel MPI, MVAPICH
# launcher=(srun --wait=30 --mpi=pmix)    # Open MPI
# launcher=(srun --wait=30)               # Cray MPICH
# launcher=(mpirun)                       # any library, with its own mpirun
# With --wait, srun ends the other ranks when a model has crashed, stopped or hung on one.

# Some versions of srun do not take --cpus-per-task over from sbatch.
if [[ -n ${SLURM_CPUS_PER_TASK:-} ]]; then
    export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
fi
