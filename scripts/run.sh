#!/usr/bin/env bash
# Sets up .venv if needed, then runs `femmemory ARGS...`; without ARGS, the paper's problem.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
"$root/scripts/setup.sh"
if [ $# -eq 0 ]; then
    set -- run "$root/femmemory/case/examples/relaxation.toml" \
        --out "$root/results/first-run" --overwrite
fi
exec "$root/.venv/bin/femmemory" "$@"
