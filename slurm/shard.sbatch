#!/bin/bash
# One shard of a sweep, on one GPU. By hand:
#   sbatch --array=0-29 --gres=gpu:a100:1 --cpus-per-task=4 --time=04:00:00 slurm/shard.sbatch PYTHON CONFIG
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@60
# `tokenbudget submit` puts its settings here.

set -u
python=$1
config=$2
shard=$((${3:-0} + SLURM_ARRAY_TASK_ID)) # a sweep of several arrays passes each one's first shard
most_restarts=10

# Shards that share a node each get their own ports and compile caches.
scratch=$(mktemp -d) || exit 1
trap 'rm -rf "$scratch"' EXIT
export VLLM_PORT=$((10000 + SLURM_JOB_ID % 1000 * 20))
export VLLM_CACHE_ROOT=$scratch/vllm
export TRITON_CACHE_DIR=$scratch/triton
export TORCHINDUCTOR_CACHE_DIR=$scratch/inductor

# Bash handles a signal only between commands, so the sweep runs in the background.
trap : USR1
"$python" -m tokenbudget sweep "$config" "${@:4}" --shard "$shard" &
wait $!
status=$?

# The time limit is near, or the sweep was killed. Finished questions are on disk, so go round again.
if [[ $status -gt 128 && $(kill -l "$status") =~ ^(USR1|KILL)$ ]] && ((${SLURM_RESTART_COUNT:-0} < most_restarts)); then
    echo "Shard $shard was interrupted (status $status); requeueing."
    rm -rf "$scratch" # now, since requeueing may kill this script before its trap has run
    # Not $SLURM_JOB_ID: for one shard that is the id of the whole array.
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
fi
exit $status
