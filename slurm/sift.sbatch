#!/usr/bin/env bash
# Merge the candidates of a survey. The arguments are those of `parfourier sift`.
#
#   sbatch --dependency afterany:JOB slurm/sift.sbatch results -o results
#SBATCH --job-name=parfourier-sift
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
source "$(parfourier info --slurm-functions)"
MOST_RESTARTS=1 run_or_requeue parfourier sift "$@"
