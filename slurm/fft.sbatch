#!/usr/bin/env bash
# One long FFT, out of core if the job's memory needs that. A transform has no checkpoints, so one that meets
# the time limit removes its scratch file and starts again, once.
#
#   sbatch --ntasks 16 --time 2:00:00 slurm/fft.sbatch obs.dat -o obs.fft --memory 2G --scratch /scratch/me
#
# The arguments are those of `parfourier fft`.
#SBATCH --job-name=parfourier-fft
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
source "$(parfourier info --slurm-functions)"
MOST_RESTARTS=1 run_or_requeue parfourier fft "$@"
