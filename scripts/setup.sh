#!/usr/bin/env bash
# Install nbminimax from this checkout into .venv, with the given extras: scripts/setup.sh [test|bench|plot]
set -euo pipefail
cd "$(dirname "$0")/.."
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
.venv/bin/python -m pip install --quiet --editable ".${1:+[$1]}"
