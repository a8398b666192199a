#!/usr/bin/env bash
# Test on the lower end of each range in pyproject.toml, in the environment .venv-oldest.
set -euo pipefail
cd "$(dirname "$0")/.."
oldest=$(.venv/bin/python - <<'END'
import re, tomllib
with open("pyproject.toml", "rb") as stream:
    for entry in tomllib.load(stream)["project"]["dependencies"]:
        print(re.sub(r">=([\d.]+).*", r"==\1", entry))
END
)
.venv/bin/python -m venv .venv-oldest
# shellcheck disable=SC2086
.venv-oldest/bin/pip install --quiet $oldest pytest pytest-xdist
.venv-oldest/bin/python -m pytest -n 2 --dist worksteal -q tests/deployment/test_graphs.py
.venv-oldest/bin/python -m pytest -n 2 --dist worksteal -q -m 'not slow' \
  tests/models/test_contract.py tests/devices tests/cli/test_train.py tests/evaluation tests/test_stored_formats.py
