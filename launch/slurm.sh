#!/usr/bin/env bash
# One task on each node, which uses all of that node's GPUs. Three minutes before the time limit,
# or when it is preempted with a grace time, the run saves and the job is queued again.
#
#   sbatch --nodes=2 --gpus-per-node=4 --time=4:00:00 launch/slurm.sh CONFIG [FLAG...]
#
#SBATCH --job-name=hyperseg
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --requeue
#SBATCH --signal=B:USR1@180
#SBATCH --open-mode=append
set -euo pipefail

config=${1:?usage: sbatch slurm.sh CONFIG [FLAG...]}
mapfile -t hosts < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
coordinator=${hosts[0]}:${PORT:-$((20000 + SLURM_JOB_ID % 10000))}

time_is_up=0
# Without --batch, scancel signals the tasks and not this script.
trap 'time_is_up=1; scancel --signal=TERM "$SLURM_JOB_ID"' USR1

# Each task expands its own SLURM_PROCID. Some releases of Slurm 23.02 leave SLURM_NTASKS unset.
# shellcheck disable=SC2016
srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" bash -c 'exec "$@" "--process-id=$SLURM_PROCID"' task \
    "${PYTHON:-python}" -m hyperseg_jax.main train "--config=$config" \
    "--coordinator=$coordinator" "--processes=${SLURM_NTASKS:-${#hosts[@]}}" "${@:2}" &
tasks=$!

status=0
wait "$tasks" || status=$?
if ((time_is_up)); then # The signal ended the first wait.
    status=0
    wait "$tasks" || status=$?
fi
# Before Slurm 24.05, a job that ends in its grace time counts as failed, and is not queued again.
if ((status)) && { ((time_is_up)) || [[ $(scontrol show job "$SLURM_JOB_ID") =~ PreemptTime=[0-9] ]]; }; then
    exec scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
