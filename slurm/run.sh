# Sourced by the batch scripts. Runs `ismart solve "$@"` on every task. If a signal stops it, requeues the job.
#
# SLURM sends the time-limit warning (USR1) to the tasks, and on pre-emption TERM to the tasks and to this
# shell. The ranks then stop at one step and write a checkpoint. Rank 0 leaves a marker, and all exit with 75.
# srun's own status can hide that: it kills the ranks that are slower to exit, and reports the signal.
set -uo pipefail
export PATH="${VENV:-$ISMART/.venv}/bin:$PATH"
export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1}  # srun 22.05 does not inherit it
export ISMART_REQUEUE_MARKER=$SLURM_SUBMIT_DIR/.ismart-requeue-$SLURM_JOB_ID
rm -f "$ISMART_REQUEUE_MARKER"

trap : TERM USR1  # outlive the signal, and let the tasks finish their checkpoint
srun --kill-on-bad-exit=1 ismart solve "$@" --set output.progress=false
status=$?
if [[ -e $ISMART_REQUEUE_MARKER ]]; then
    rm -f "$ISMART_REQUEUE_MARKER"
    status=75
fi

# 138 is the warning arriving before Python could catch it. A job that its user cancelled is no longer RUNNING.
if [[ $status = 75 || $status = 138 ]] && scontrol show job "$SLURM_JOB_ID" | grep -q JobState=RUNNING; then
    if ((${SLURM_RESTART_COUNT:-0} >= ${MOST_REQUEUES:-100})); then
        echo "Requeued ${SLURM_RESTART_COUNT} times, which is MOST_REQUEUES. Submit it again to go on." >&2
        exit "$status"
    fi
    job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_${SLURM_ARRAY_TASK_ID}}
    scontrol requeue "${job:-$SLURM_JOB_ID}"
fi
exit "$status"
