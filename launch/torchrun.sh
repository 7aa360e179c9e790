#!/usr/bin/env bash
# Several ranks on this machine. Usage: launch/torchrun.sh RANKS WHAT [arguments of `ismart solve`]
set -euo pipefail
ranks=${1:?Usage: launch/torchrun.sh RANKS WHAT [...]}
source "$(dirname "$0")/setup.sh" ""
exec torchrun --nproc_per_node="$ranks" --max-restarts="${RESTARTS:-0}" \
    --rdzv-backend=c10d --rdzv-endpoint=127.0.0.1:0 --local-addr=127.0.0.1 -m ismart_dist solve "${@:2}"
