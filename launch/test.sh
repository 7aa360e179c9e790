#!/usr/bin/env bash
# Installs and runs the tests. Arguments go to pytest. The mpirun tests are skipped without Open MPI.
set -euo pipefail
source "$(dirname "$0")/setup.sh" test,lint,deepspeed,mpi,onnx,tensorboard
cd "$ROOT"
exec pytest -n 2 --dist worksteal "$@"
