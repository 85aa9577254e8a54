#!/usr/bin/env bash
# A job array over many files, such as DM trials. Each array task searches its own part of the list, and after
# a requeue skips the files that are done. submit_survey.sh submits this with a sift to follow.
#
#   sbatch --array 0-49 slurm/trials.sbatch files.txt results --zmax 50
#
# The arguments are a file that lists the inputs, the output folder, then options of `parfourier search`.
#SBATCH --job-name=parfourier-trials
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
source "$(parfourier info --slurm-functions)"
list=${1:?give the file that lists the inputs} output=${2:?give the output folder}
shift 2
# Any array covers the whole list. To run only some tasks of an earlier one again, set PARTS to its size.
part=$(array_part "$output")
run_or_requeue parfourier search --list "$list" --part "$part" -o "$output" "$@"
