#!/usr/bin/env bash
# Install what the tests need, gfortran included, and run them. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
if ! command -v "${FC:-gfortran}" >/dev/null; then
  command -v apt-get >/dev/null || { echo "The tests need gfortran: install it, or set FC." >&2; exit 2; }
  as_root=$([ "$(id -u)" = 0 ] || echo sudo)
  $as_root apt-get update -qq
  $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq gfortran >/dev/null
fi
scripts/setup.sh test
.venv/bin/python -m pytest -q --numprocesses auto --maxprocesses 4 "$@"
