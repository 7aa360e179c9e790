#!/usr/bin/env bash
# Ranks started by Open MPI. Usage: [MPI_FLAGS="--hostfile hosts"] launch/mpi.sh RANKS WHAT [...]
set -euo pipefail
ranks=${1:?Usage: launch/mpi.sh RANKS WHAT [...]}
source "$(dirname "$0")/setup.sh" mpi
# Without --bind-to none, each rank would be held to one core.
exec mpirun -n "$ranks" --bind-to none ${MPI_FLAGS:-} "$ROOT/.venv/bin/ismart" solve "${@:2}"
