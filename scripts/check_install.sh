#!/usr/bin/env bash
# Install into a clean environment outside the checkout, then run the main job and a Fortran problem there.
#     scripts/check_install.sh wheel|sdist|git|oldest
# "oldest" is the wheel with every dependency at its lower bound. Run scripts/test.sh first.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
place=$(mktemp -d)
trap 'rm -rf "$place"' EXIT
cd "$place"
pins=()
case "$1" in
  git) target="git+file://$checkout" ;;
  wheel | sdist | oldest)
    "$checkout/.venv/bin/python" -m build --outdir dist "$checkout" >build.log 2>&1 || { cat build.log; exit 1; }
    target=$([ "$1" = sdist ] && echo dist/*.tar.gz || echo dist/*.whl) ;;
  *) echo "unknown kind $1" >&2; exit 2 ;;
esac
[ "$1" != oldest ] || mapfile -t pins < <(sed -n '/^dependencies/,/^]/s/ *"\([a-z0-9]*\)>=\([0-9.]*\).*/\1==\2/p' "$checkout/pyproject.toml")
"$checkout/.venv/bin/python" -m venv clean
clean/bin/python -m pip install --quiet "$target" "${pins[@]}"
FC=no-compiler clean/bin/nbminimax bench test14 | tail -n 1
clean/bin/nbminimax solve test15:4 --fortran
clean/bin/python -c "
import importlib.resources, nbminimax as nm
assert (importlib.resources.files('nbminimax') / 'py.typed').is_file()
assert nm.fortran.Module(nm.fortran.EXAMPLES / 'decay.f90').fit.weight == 1"
