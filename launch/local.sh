#!/usr/bin/env bash
# One device. Arguments go to `ismart solve`; without any, it solves a 1000-dimensional HJB equation.
set -euo pipefail
source "$(dirname "$0")/setup.sh" ""
[ $# -gt 0 ] || set -- hjb-1 --seconds 60
exec ismart solve "$@"
