# What the trials share. Each defines `tidy`, which runs however the trial ends.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
bin=$root/.venv/bin
work=$(mktemp -d)
trial=tidings-trial-$$

trap 'status=$?; trap "" INT TERM; set +e; tidy; rm -rf "$work"; exit $status' EXIT
trap 'exit 130' INT TERM

step() { printf '[%4d s] %s\n' "$SECONDS" "$*"; }

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

need() {
    command -v "$1" > /dev/null || fail "there is no $1; $2"
}

# expect WHAT WANTED FOUND
expect() {
    [ "$2" = "$3" ] || fail "$1: wanted '$2', found '$3'"
}

# within SECONDS COMMAND...
within() {
    local limit_s=$1 deadline=$((SECONDS + $1))
    shift
    until "$@" > "$work/last-try" 2>&1; do
        ((SECONDS < deadline)) || fail "no success in $limit_s s: $*: $(tail -n 5 "$work/last-try")"
        sleep 1
    done
}

# Prints a Python expression of `it`, the JSON on standard input.
pick() { "$bin/python" -ISc "import json, sys; it = json.load(sys.stdin); print($1)"; }

need "$bin/tidings" "run \`make wheel\` once, which sets up .venv"
