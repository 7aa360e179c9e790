# Sourced by the other scripts: makes .venv in the checkout, installs into it, and puts it on PATH.
# Usage: source setup.sh [EXTRAS]
# PyPI's torch is built for CUDA 13, which needs driver 580. For an older driver, set TORCH_INDEX_URL to the index
# of a matching build, as PyTorch's install page gives it.
ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
TORCH=2.13.0

install() {
    local extras=${1:-} stamp
    stamp="$ROOT/.venv/installed-${extras:-base}"
    if ! cmp -s "$ROOT/pyproject.toml" "$stamp"; then
        echo "Installing into $ROOT/.venv. This happens once." >&2
        [ -x "$ROOT/.venv/bin/pip" ] || "${PYTHON:-python3}" -m venv "$ROOT/.venv"
        "$ROOT/.venv/bin/pip" install --quiet ${TORCH_INDEX_URL:+--index-url "$TORCH_INDEX_URL"} "torch==$TORCH"
        "$ROOT/.venv/bin/pip" install --quiet --editable "$ROOT${extras:+[$extras]}"
        cp "$ROOT/pyproject.toml" "$stamp"
    fi
    export PATH="$ROOT/.venv/bin:$PATH"
}
install "${1:-}"
unset -f install
