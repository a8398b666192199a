# Every target creates .venv, with the versions in constraints.txt, when it is missing or out of date.
# ARGS passes overrides on:  make evaluate ARGS='system.power_dbm=50'
PYTHON ?= python3
RUN := .venv/bin/python
READY := .venv/.ready
FIGURES ?= outputs/figures
SWEEPS := power elements paths angles csi_error ofdm16 ofdm64 bits correlation

.PHONY: install evaluate train test lint wheel-check figures benchmark scaling study weights

evaluate: $(READY)
	$(RUN) evaluate.py $(ARGS)

train: $(READY)
	$(RUN) train.py $(ARGS)

install: $(READY)

test: $(READY)
	$(RUN) -m pytest -n 2 -q $(ARGS)

lint: $(READY)
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

wheel-check: $(READY)
	bash tools/check_install.sh wheel

# Finished points in $(FIGURES) are kept, so an interrupted run continues. ARGS=overwrite=true starts anew.
figures: $(READY)
	set -e; for sweep in $(SWEEPS); do \
	  $(RUN) evaluate.py sweep=$$sweep output_dir=$(FIGURES)/$$sweep $(ARGS); \
	  cp $(FIGURES)/$$sweep/$$sweep.png $(FIGURES)/$$sweep/$$sweep.pdf docs/figures/; \
	  cp $(FIGURES)/$$sweep/results.csv docs/figures/$$sweep.csv; \
	done

benchmark: $(READY)
	$(RUN) -m benchmarks.speed $(ARGS)

scaling: $(READY)
	$(RUN) -m benchmarks.scaling $(ARGS)

study: $(READY)
	$(RUN) -m benchmarks.learning $(ARGS)

weights: weights-residual weights-unfolded

weights-%: $(READY)
	OMP_NUM_THREADS=1 $(RUN) train.py model=$* +experiment=shipped output_dir=outputs/weights/$* overwrite=true
	$(RUN) tools/export_weights.py outputs/weights/$*/checkpoints/best.ckpt

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(RUN) -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
