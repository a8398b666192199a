#!/usr/bin/env bash
# Install irstorch into a new environment, from a wheel or from this repository's git URL, and use it
# from another folder:  bash tools/check_install.sh wheel|git
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
if [ "${1:-wheel}" = git ]; then
  package="git+file://$root"
else
  "$root/.venv/bin/python" -m build --outdir "$work/dist" "$root" >"$work/build.log" 2>&1 || { cat "$work/build.log"; exit 1; }
  package=$(echo "$work"/dist/*.whl)
fi
"$root/.venv/bin/python" -m venv "$work/env"
"$work/env/bin/pip" install --quiet --constraint "$root/constraints.txt" "$package"
cd "$work"
unset PYTHONPATH
env/bin/python -c 'import pathlib, irstorch; assert (pathlib.Path(irstorch.__file__).parent / "py.typed").exists()'
env/bin/irstorch-evaluate --help | grep 'system.power_dbm'
env/bin/irstorch-train model=residual trainer.max_steps=2 validation_samples=16 data.samples=16 output_dir=trained
env/bin/irstorch-evaluate data=munich system.power_dbm=30 checkpoint=trained/checkpoints/best.ckpt \
  trainer.devices=2 trainer.accelerator=cpu data.batch_size=100 output_dir=munich
grep '^expert,none,,12\.0' munich/results.csv
grep '^unfolded,none,,20\.' munich/results.csv
env/bin/irstorch-evaluate task=jiang2021 model=gnn pilots.slots=5 | grep 'published GNN'
env/bin/irstorch-leaderboard --help >/dev/null
env/bin/irstorch-benchmark --models expert --batch 16 --rounds 1 | grep 'Times the dense port'
env/bin/irstorch-evaluate model=expert data.samples=8 backend=native | grep 'Backend: native kernels'

# Without a compiler, the same source must install and say that it runs on PyTorch alone.
[ "${1:-wheel}" = git ] || package=$(echo "$work"/dist/*.tar.gz)
CXX=false env/bin/pip install --quiet --force-reinstall --no-deps --no-cache-dir "$package"
env/bin/irstorch-evaluate model=expert data.samples=8 | grep 'Backend: PyTorch, as none were built'
