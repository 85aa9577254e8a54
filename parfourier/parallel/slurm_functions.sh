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
        scontrol requeue "$SLURM_JOB_ID"
        exit "$status"
    fi
    return "$status"
}
