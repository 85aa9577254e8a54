#!/usr/bin/env bash
# One large search over all the tasks of a job. Before the time limit it saves a checkpoint and requeues itself.
#
#   sbatch --nodes 4 --ntasks-per-node 32 --time 12:00:00 slurm/search.sbatch obs.dat -o results --zmax 400
#
# The arguments are those of `parfourier search`.
#SBATCH --job-name=parfourier-search
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
source "$(parfourier info --slurm-functions)"
run_or_requeue parfourier search "$@"
