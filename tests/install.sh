#!/usr/bin/env bash
# Installs the package away from the checkout, from a wheel and from a git URL, and runs the demo.
set -euo pipefail
checkout="$(cd "$(dirname "$0")/.." && pwd)"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

git clone -q "$checkout" source
"${PYTHON:-python3}" -m venv env
env/bin/pip wheel -q --no-deps -w wheels ./source
cp source/docs/demo.py .
rm -rf source

for origin in wheels/*.whl "git+file://$checkout"; do
  env/bin/pip install -q "$origin"
  env/bin/python demo.py demo.png > summary.txt
  grep -q "0.8817" summary.txt
  test -s demo.png
  test -f env/lib/python*/site-packages/gelresid/py.typed
  env/bin/python -m gelresid.simulation --draws 2 --scenarios 1 --sizes 100 --jobs 1 > /dev/null
  env/bin/pip uninstall -q -y gelresid
  rm demo.png
  echo "The demo runs when installed from ${origin%%:*}"
done
