# For batch scripts. SLURM runs a copy of a script, which cannot find files beside the original, so this is
# installed with the package: source "$(parfourier info --slurm-functions)"

# run_or_requeue [SRUN OPTIONS] COMMAND...
# Runs a job step. On USR1, which `#SBATCH --signal=B:USR1@120` sends before the time limit, it stops the
# step, waits for its checkpoint and requeues the job, up to MOST_RESTARTS times.
run_or_requeue() {
    local status=0 step
    trap 'out_of_time=yes' USR1
    srun "$@" &
    step=$!
    # A wait ends at a signal, but one that came just before it would be missed, so this polls.
    while [ -z "${out_of_time:-}" ] && kill -0 "$step" 2>/dev/null; do
        sleep 0.05 || true
    done
    # srun passes USR1 on to the tasks. TERM would make it kill them before they could save.
    [ -z "${out_of_time:-}" ] || kill -USR1 "$step" 2>/dev/null || true
    wait "$step" || status=$?
    if [ -n "${out_of_time:-}" ] && [ "$status" -ne 0 ] && [ "$status" -ne 2 ]; then
        if [ "${SLURM_RESTART_COUNT:-0}" -ge "${MOST_RESTARTS:-50}" ]; then
            echo "The job has been requeued ${SLURM_RESTART_COUNT:-0} times already. Give it a longer --time." >&2
            exit "$status"
        fi
        echo "Requeueing before the time limit."
        # One task of an array has the array's own id as its job id, and requeueing that would requeue them all.
        if [ -n "${SLURM_ARRAY_JOB_ID:-}" ]; then
            scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
        else
            scontrol requeue "$SLURM_JOB_ID"
        fi
        exit "$status"
    fi
    return "$status"
}

# array_part FOLDER
# Prints this task's part of the work as I/N, such that the tasks of any array cover all the parts once.
# With PARTS set, a task takes the part that its id had in an earlier array of PARTS neighbouring ids.
array_part() {
    local id=${SLURM_ARRAY_TASK_ID:-0} count=${SLURM_ARRAY_TASK_COUNT:-1} step=${SLURM_ARRAY_TASK_STEP:-1}
    local span=$((${SLURM_ARRAY_TASK_MAX:-0} - ${SLURM_ARRAY_TASK_MIN:-0})) saved ids
    if [ -n "${PARTS:-}" ]; then
        echo "$((id % PARTS))/$PARTS"
    elif [ "$span" -eq $(((count - 1) * step)) ]; then
        echo "$((id / step % count))/$count"
    else
        # Only SLURM knows the ids of an irregular array, and it forgets those that have ended. So they are saved.
        saved=$1/.array-$SLURM_ARRAY_JOB_ID
        ids=$(cat "$saved" 2>/dev/null || squeue -h -r -t all -j "$SLURM_ARRAY_JOB_ID" -o %K | sort -nu)
        if [ "$(wc -l <<<"$ids")" -ne "$count" ] || ! grep -qx "$id" <<<"$ids"; then
            echo "SLURM does not list all $count tasks of this array. Submit it as a range, such as --array 1-$count." >&2
            return 2
        fi
        mkdir -p "$1" && echo "$ids" >"$saved.$id" && mv "$saved.$id" "$saved"
        echo "$(($(grep -nx "$id" <<<"$ids" | cut -d: -f1) - 1))/$count"
    fi
}
