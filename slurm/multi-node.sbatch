#!/usr/bin/env bash
# Usage: sbatch slurm/multi-node.sbatch WHAT [arguments of `ismart solve`]
# --- Your site: add a partition and an account if it asks for them, and set ISMART below.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gres=gpu:4
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
# ---
#SBATCH --job-name=ismart
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
ISMART=${ISMART:-$SLURM_SUBMIT_DIR}  # the checkout

source "$ISMART/slurm/run.sh" "$@"
