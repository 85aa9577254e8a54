#!/usr/bin/env bash
# Time the transform and the search of simulated noise on 1, 2, 4, ... tasks, and on all of the job's.
#
#   sbatch --ntasks 64 --time 1:00:00 slurm/scaling.sbatch /scratch/me/scaling 30 --zmax 200
#
# The arguments are a shared folder, log2 of the samples, then options of `parfourier search`.
# Each line of FOLDER/scaling.csv is written once, so a requeued job goes on from the next.
#SBATCH --job-name=parfourier-scaling
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
source "$(parfourier info --slurm-functions)"
folder=${1:?give a shared folder} samples=$((1 << ${2:?give log2 of the samples}))
shift 2
noise=$folder/noise$samples table=$folder/scaling.csv

timed() {
    local started=$EPOCHREALTIME
    run_or_requeue --ntasks "$tasks" parfourier "$@"
    seconds=$(LC_ALL=C awk "BEGIN {printf \"%.2f\", ${EPOCHREALTIME/,/.} - ${started/,/.}}")
}

[ -e "$noise.dat" ] || run_or_requeue parfourier simulate -o "$noise.dat" --samples "$samples"
[ -e "$table" ] || echo "samples,tasks,fft_seconds,search_seconds" >"$table"
# Compile the kernels before anything is timed.
run_or_requeue parfourier simulate -o "$folder/warm.dat" --samples 65536
run_or_requeue parfourier search "$folder/warm.dat" -o "$folder" --force
for ((step = 1; step < 2 * ${SLURM_NTASKS:-1}; step *= 2)); do
    tasks=$((step < ${SLURM_NTASKS:-1} ? step : ${SLURM_NTASKS:-1}))
    grep -q "^$samples,$tasks," "$table" && continue
    timed fft "$noise.dat" -o "$noise.fft"
    fft_seconds=$seconds
    timed search "$noise.fft" -o "$folder" --force "$@"
    echo "$samples,$tasks,$fft_seconds,$seconds" >>"$table"
done
cat "$table"
