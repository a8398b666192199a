#!/usr/bin/env bash
# Run the kernels' tests under the address and undefined-behaviour sanitisers, in a copy of the source.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp -r "$root"/{irstorch,conf,tests,tools,pyproject.toml} "$work"
cd "$work"
export CXX=g++ IRSTORCH_BACKEND=native PYTHONPATH="$work"
"$root/.venv/bin/python" tools/build_kernels.py --sanitize
# Python itself is not instrumented, so the sanitiser must be loaded first, and cannot judge leaks.
LD_PRELOAD="$(g++ -print-file-name=libasan.so) $(g++ -print-file-name=libstdc++.so)" ASAN_OPTIONS=detect_leaks=0 \
  "$root/.venv/bin/python" -m pytest -q --capture=sys tests/numerics/test_kernels.py
