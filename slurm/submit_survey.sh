#!/usr/bin/env bash
# Submit a job array over a list of files, and a sift that runs when it has ended. Prints the two job ids.
#
#   slurm/submit_survey.sh LIST OUTPUT PARTS [SBATCH OPTIONS] [-- SEARCH OPTIONS]
#   slurm/submit_survey.sh files.txt results 50 --time 1:00:00 -- --zmax 50
set -euo pipefail
here=$(dirname "$0") list=${1:?give the list of files} output=${2:?give the output folder} parts=${3:?give the array size}
shift 3
sbatch_options=(--parsable)
while [ $# -gt 0 ] && [ "$1" != -- ]; do
    sbatch_options+=("$1")
    shift
done
shift $(($# > 0))
array=$(sbatch "${sbatch_options[@]}" --array "0-$((parts - 1))" "$here/trials.sbatch" "$list" "$output" "$@")
# afterany, so that one bad file does not hold back the candidates of all the others.
sift=$(sbatch "${sbatch_options[@]}" --dependency "afterany:${array%%;*}" "$here/sift.sbatch" "$output" -o "$output")
echo "${array%%;*} ${sift%%;*}"
