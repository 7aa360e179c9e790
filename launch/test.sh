#!/usr/bin/env bash
# Installs and runs the tests. Arguments go to pytest. The mpirun tests are skipped without Open MPI.
set -euo pipefail
source "$(dirname "$0")/setup.sh" test,lint,deepspeed,mpi,onnx,tensorboard
cd "$ROOT"
python -m compileall -q ismart_dist  # the tests start some hundred processes, and each would compile it again
exec pytest -n 2 --dist worksteal "$@"
