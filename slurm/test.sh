#!/usr/bin/env bash
# Proves the batch scripts on a private SLURM of two nodes on loopback, which it starts and stops itself.
# Needs root, and Debian's slurmctld, slurmd, slurm-client and munge.
set -euo pipefail
exec "$(dirname "$0")/../launch/test.sh" -n 0 -m slurm "$@"
