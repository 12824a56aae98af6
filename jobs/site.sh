# Your site's settings, which every template reads.
# sbatch itself reads the SBATCH_ variables, so `source jobs/site.sh` before you submit.

# export SBATCH_ACCOUNT=my-project
# export SBATCH_PARTITION=compute

# module load openmpi

# The Python that has hpc_e4dvar: the checkout's own environment, or else the one on the PATH.
python=$(dirname "${BASH_SOURCE[0]:-$0}")/../.venv/bin/python
[[ -x $python ]] || python=python3

# What starts the ranks, without -n. It must match the MPI library:
launcher=(srun --mpi=pmi2)      # MPICH, Intel MPI, MVAPICH
# launcher=(srun --mpi=pmix)    # Open MPI
# launcher=(srun)               # Cray MPICH
# launcher=(mpirun)             # any library, with its own mpirun

# Some versions of srun do not take --cpus-per-task over from sbatch.
if [[ -n ${SLURM_CPUS_PER_TASK:-} ]]; then
    export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
fi
