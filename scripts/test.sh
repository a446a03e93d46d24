#!/usr/bin/env bash
# Sets up .venv if needed, then lint, types and tests. ARGS go to pytest.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
scripts/setup.sh
export PATH=$PWD/.venv/bin:$PATH
python -m ruff check .
python -m ruff format --check .
python -m mypy
# The tests start mpirun themselves, each with a time-out.
python -m pytest -q --numprocesses 2 --dist worksteal "$@"
