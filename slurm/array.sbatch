#!/usr/bin/env bash
# Usage: sbatch --array=0-5 slurm/array.sbatch "WHAT1 WHAT2" [...] gives each problem the seeds 0 to 2.
# --- Your site: add a partition and an account if it asks for them, and set ISMART below.
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --gres=gpu:1
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --array=0-2
# ---
#SBATCH --job-name=ismart
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
ISMART=${ISMART:-$SLURM_SUBMIT_DIR}  # the checkout

read -ra problems <<<"$1"
what=${problems[SLURM_ARRAY_TASK_ID % ${#problems[@]}]}
seed=$((SLURM_ARRAY_TASK_ID / ${#problems[@]}))
source "$ISMART/slurm/run.sh" "$what" "${@:2}" --seed "$seed" --out "${RUNS:-runs}/${what//[\/:]/-}-seed$seed"
