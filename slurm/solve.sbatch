#!/usr/bin/env bash
# One large solve that outlasts the time limit: it is checkpointed, requeued and resumed until it is done.
#   sbatch [--ntasks=N --time=...] slurm/solve.sbatch CASE.toml RESULTS [more options of `stockloan-fem price`]
# Submit it with stockloan-fem on the PATH, or load your modules below.
#SBATCH --job-name=stockloan-solve
#SBATCH --ntasks=8
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
case_file=${1:?give the case file} results=${2:?give a folder for the results}
shift 2

export OMP_NUM_THREADS=1
# Open MPI speaks only PMIx. MPICH, which the wheels bring, speaks PMI-2.
if [[ $(mpirun --version 2>&1) == *"Open MPI"* ]]; then protocol=pmix; else protocol=pmi2; fi
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-$protocol}

# SIGTERM means scancel or preemption. Wait for the checkpoint, and leave it to Slurm whether the job returns.
cancelled=""
trap 'cancelled=yes' TERM

srun --kill-on-bad-exit=0 stockloan-fem price "$case_file" --out "$results" --checkpoint-every 600 --resume "$@"
status=$?

if [[ $status == 75 && -z $cancelled ]]; then
  if ((${SLURM_RESTART_COUNT:-0} < ${MAX_REQUEUES:-20})); then
    scontrol requeue "$SLURM_JOB_ID"
  else
    echo "Not finished after $SLURM_RESTART_COUNT requeues. Submit the job again to go on." >&2
  fi
fi
exit $status
