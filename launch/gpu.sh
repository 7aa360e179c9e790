#!/usr/bin/env bash
# For whoever has a GPU: runs the GPU tests, then `ismart bench gpu`, and goes on past a failure.
# Together they end within nine minutes.
# It installs nothing and needs no network: it uses this checkout, and the environment of $PYTHON (python3).
# Usage: launch/gpu.sh [--all-presets] [--json FILE] [--set device=cpu]
set -uo pipefail
ROOT=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-python3}
export PYTHONPATH=$ROOT${PYTHONPATH:+:$PYTHONPATH}

missing() {
    "$python" -c 'import sys, importlib.util as u; print(*(m for m in sys.argv[1:] if not u.find_spec(m)))' "$@"
}

needed=$(missing torch numpy scipy safetensors tomli_w tqdm filelock psutil) || exit 2
if [ -n "$needed" ]; then
    echo "error: $python lacks $needed. Install that, put it on PYTHONPATH, or set PYTHON to another Python." >&2
    exit 2
fi

failed=()
optional=$(missing pytest hypothesis)
if [ -n "$optional" ]; then
    echo "The GPU tests are skipped, since $python lacks $optional."
else
    timeout 150 "$python" -m pytest -q -m gpu -p no:cacheprovider "$ROOT/tests/runtime/test_gpu.py" || failed+=("the GPU tests")
fi
"$python" -m ismart_dist bench gpu --json runs/gpu.json --seconds $((525 - SECONDS)) "$@" || failed+=("ismart bench gpu")

for part in "${failed[@]}"; do echo "FAILED: $part" >&2; done
[ ${#failed[@]} = 0 ]
