# Every target creates .venv, with the versions in constraints.txt, when it is missing or out of date.
# The tests, the linters and the site add the packages that they need.
# ARGS passes overrides on:  make evaluate ARGS='system.power_dbm=50'
PYTHON ?= python3
RUN := .venv/bin/python
READY := .venv/.ready
DEV := .venv/.with-dev
DOCS := .venv/.with-docs
FIGURES ?= outputs/figures
SWEEPS := power elements paths angles csi_error ofdm16 ofdm64 bits correlation distance
OWN_SIZE := pilots drift estimation users efficiency size bandwidth speed coupling sensing architectures bit_errors
PILOTS := +experiment=pilots
RECIPE_robust := model=robust
RECIPE_active := $(PILOTS)
RECIPE_active_munich := $(PILOTS) data=munich_site data.block_direct=true system.power_dbm=30
RECIPE_site_codebook := $(RECIPE_active_munich) model=site_codebook
RECIPE_active_rician_site := +experiment=rician_site trainer.max_steps=300 trainer.val_check_interval=100
RECIPE_active_tracking := $(PILOTS) model=active_tracking system=tracking data=tracking data.samples=32 validation_samples=16 trainer.val_check_interval=300
RECIPE_active_two_hop := +experiment=two_hop
# A network's weights are named NETWORK-TASK-SLOTS. These change its recipe.
MUNICH := +model.adaptive=true trainer.max_steps=3000 trainer.val_check_interval=500
RECIPE_pilot_network-munich_blocked-8 := $(MUNICH) data.batch_size=64
RECIPE_pilot_network-munich_blocked-16 := $(MUNICH) data.batch_size=64
RECIPE_pilot_network-sohrabi2022-3 := trainer.max_steps=8000 data.batch_size=256
RECIPE_pilot_network-sohrabi2022-5 := trainer.max_steps=8000 data.batch_size=256
RECIPE_pilot_network-jiang2021-5 := trainer.max_steps=16000 trainer.val_check_interval=2000 data.batch_size=256
RECIPE_gnn-jiang2021-3 := trainer.max_steps=20000
RECIPE_gnn-jiang2021-5 := +model.width=192
RECIPE_lstm-sohrabi2022-3 := trainer.max_steps=6000
NETWORKS := $(addprefix weights-,$(basename $(notdir $(wildcard irstorch/weights/*-*.ckpt))))

.PHONY: install evaluate train test test-slow test-paths test-gpu test-oldest verify-kernels sanitize lint docs wheel-check figures benchmark scaling study leaderboard weights

evaluate: $(READY)
	$(RUN) evaluate.py $(ARGS)

train: $(READY)
	$(RUN) train.py $(ARGS)

install: $(READY)

test: $(DEV)
	$(RUN) -m pytest -n 2 --dist worksteal -q -m 'not slow' $(ARGS)

test-slow: $(DEV)
	$(RUN) -m pytest -n 2 --dist worksteal -q -m slow $(ARGS)

# The contract once more on PyTorch's path, and the kernels' tests where they may not be skipped.
test-paths: $(DEV)
	IRSTORCH_BACKEND=torch $(RUN) -m pytest -n 2 -q tests/models/test_contract.py
	IRSTORCH_BACKEND=native $(RUN) -m pytest -n 2 -q tests/numerics/test_kernels.py

# Everything that needs a GPU, with a report in outputs/gpu-report.md.
test-gpu: $(DEV)
	$(RUN) -m tools.check_gpu $(ARGS)

test-oldest: $(READY)
	bash tools/check_oldest.sh

# After a change to a kernel or to the Python that one mirrors. Until then, PyTorch's code runs.
verify-kernels: $(DEV)
	$(RUN) -m tools.verify_kernels

sanitize: $(DEV)
	bash tools/check_sanitizers.sh

lint: $(DEV)
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	.venv/bin/lint-imports

# The site, in outputs/site. It runs the tutorials, unless EXECUTE_NOTEBOOKS=false, and any warning fails it.
docs: $(DOCS)
	PATH="$(CURDIR)/.venv/bin:$$PATH" NO_MKDOCS_2_WARNING=1 $(RUN) -m mkdocs build --strict

wheel-check: $(DEV)
	bash tools/check_install.sh wheel

# Finished points in $(FIGURES) are kept, so an interrupted run continues. ARGS=overwrite=true starts anew.
# The published tables leave out the column of times, which belong to the benchmark.
figures: $(READY)
	set -e; for sweep in $(SWEEPS) $(OWN_SIZE); do \
	  case " $(OWN_SIZE) " in *" $$sweep "*) count= ;; *) count=data.samples=10000 ;; esac; \
	  $(RUN) evaluate.py sweep=$$sweep $$count output_dir=$(FIGURES)/$$sweep $(ARGS); \
	  cp $(FIGURES)/$$sweep/$$sweep.png $(FIGURES)/$$sweep/$$sweep.pdf docs/figures/; \
	  cut -d, -f1-8,10- $(FIGURES)/$$sweep/results.csv > docs/figures/$$sweep.csv; \
	done
	$(RUN) evaluate.py task=tracking output_dir=$(FIGURES)/tracking $(ARGS)
	cp $(FIGURES)/tracking/rate_over_time.png docs/figures/tracking.png
	$(RUN) -m benchmarks.surfaces docs/figures/surfaces
	$(RUN) examples/near_field_map.py docs/figures/near_field_map.png

benchmark: $(READY)
	$(RUN) -m irstorch.cli.benchmark
	$(RUN) -m benchmarks.speed $(ARGS)
	$(RUN) -m benchmarks.networks

leaderboard: $(READY)
	$(RUN) -m irstorch.cli.leaderboard --page docs/leaderboard.md $(ARGS)

scaling: $(READY)
	$(RUN) -m benchmarks.scaling $(ARGS)

study: $(READY)
	$(RUN) -m benchmarks.floor
	$(RUN) -m benchmarks.robust
	$(RUN) -m benchmarks.learning
	$(RUN) -m benchmarks.general
	OMP_NUM_THREADS=1 $(RUN) -m benchmarks.hybrid
	$(RUN) -m benchmarks.pilots
	$(RUN) -m benchmarks.group_pilots
	$(RUN) -m benchmarks.fitting
	$(RUN) -m benchmarks.plain_mlp
	$(RUN) -m benchmarks.tracking
	$(RUN) -m benchmarks.two_timescale
	$(RUN) -m benchmarks.coupling
	$(RUN) -m benchmarks.groups $(ARGS)

weights: $(addprefix weights-,robust residual unfolded multiuser general active active_munich active_two_hop active_rician_site active_tracking site_codebook) $(NETWORKS)

weights-residual weights-unfolded weights-multiuser weights-general: weights-%: $(READY)
	OMP_NUM_THREADS=1 $(RUN) -m tools.train_refiners $*

weights-robust weights-active weights-active_munich weights-active_two_hop weights-active_rician_site weights-active_tracking weights-site_codebook: weights-%: $(READY)
	OMP_NUM_THREADS=1 $(RUN) train.py $(RECIPE_$*) output_dir=outputs/weights/$* overwrite=true
	$(RUN) tools/export_weights.py outputs/weights/$*/checkpoints/best.ckpt $*

$(NETWORKS): weights-%: $(READY)
	OMP_NUM_THREADS=1 $(RUN) train.py $(join $(wordlist 1,$(words $(subst -, ,$*)),model= task= pilots.slots=),$(subst -, ,$*)) \
	  $(RECIPE_$*) output_dir=outputs/weights/$* overwrite=true
	$(RUN) tools/export_weights.py outputs/weights/$*/checkpoints/best.ckpt $*

$(READY): pyproject.toml constraints.txt $(wildcard irstorch/native/kernels/*.h irstorch/native/kernels/*.cpp)
	$(PYTHON) -m venv .venv
	$(RUN) -m pip install --quiet --constraint constraints.txt --editable .
	touch $@

.venv/.with-%: $(READY)
	$(RUN) -m pip install --quiet --constraint constraints.txt --editable '.[$*]'
	touch $@
