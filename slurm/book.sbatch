#!/usr/bin/env bash
# A book as an array. Each task prices its share of the rows, and the last to finish writes the prices.
#   sbatch [--array=0-N --time=...] slurm/book.sbatch BOOK.csv PRICES.csv [more options of `stockloan-fem book`]
# Submit it with stockloan-fem on the PATH, or load your modules below.
#SBATCH --job-name=stockloan-book
#SBATCH --array=0-15
#SBATCH --ntasks=1
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
book=${1:?give the book} prices=${2:?give a file for the prices}
shift 2

export OMP_NUM_THREADS=1
# Open MPI speaks only PMIx. MPICH, which the wheels bring, speaks PMI-2.
if [[ $(mpirun --version 2>&1) == *"Open MPI"* ]]; then protocol=pmix; else protocol=pmi2; fi
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-$protocol}

# SIGTERM means scancel or preemption. Leave it to Slurm whether the task returns.
cancelled=""
trap 'cancelled=yes' TERM

srun --kill-on-bad-exit=0 stockloan-fem book "$book" --out "$prices" --resume "$@"
status=$?

if [[ $status == 75 && -z $cancelled ]]; then
  if ((${SLURM_RESTART_COUNT:-0} < ${MAX_REQUEUES:-20})); then
    # The last task's SLURM_JOB_ID is also the array's, and would requeue every task.
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
  else
    echo "Not finished after $SLURM_RESTART_COUNT requeues. Submit the array again to go on." >&2
  fi
fi
exit $status
