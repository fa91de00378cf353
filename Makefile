PYTHON ?= python3
BIN := .venv/bin
PEER := .venv-peer/bin

.PHONY: setup quickstart test pytest test-all lint docs notebooks benchmark claims gpu sanitize clang aarch64 installs oldest colab

setup: .venv/.installed

.venv/.installed: requirements.txt pyproject.toml setup.py $(wildcard iofpl_jax/ops/native/*.cc iofpl_jax/ops/native/*.h)
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile -r requirements.txt --editable .
	$(BIN)/python -m compileall -q iofpl_jax
	touch $@

# XLA's CUDA compiler stays off the path, where it would clash with a GPU's own JAX, or complain without a GPU.
.venv/.tools: .venv/.installed requirements-dev.txt benchmarks/gpu-requirements.txt
	$(BIN)/python -m pip install --quiet --no-compile -r requirements-dev.txt
	$(BIN)/python -m pip install --quiet --no-deps openvino==2026.5.1  # Without its telemetry.
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target .venv/cuda-compiler -r benchmarks/gpu-requirements.txt
	touch $@

quickstart: setup
	$(BIN)/python train.py --config configs/quickstart.py --workdir runs/quickstart

lint: .venv/.tools
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual and the API reference. A warning, such as for a broken link, is an error.
docs: .venv/.tools
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

# Runs the notebooks and keeps their outputs. It also draws the tour's pictures.
notebooks: .venv/.tools
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m docs.notebooks

# The checks and the manual each keep only one core busy, so they run beside the tests.
test: .venv/.tools
	$(MAKE) --jobs=2 pytest lint docs

pytest: .venv/.tools
	$(BIN)/python -m pytest --numprocesses=2 --dist=loadfile --no-loadscope-reorder

# Also runs the slowest tests, traces every ablation row at full size, imports files that PyTorch saves, and lets XLA optimise.
test-all: .venv-peer/.installed
	IOFPL_TEST_ALL=1 IOFPL_TORCH_PYTHON=$(CURDIR)/$(PEER)/python $(MAKE) test

.venv-peer/.installed: benchmarks/peer-requirements.txt
	$(PYTHON) -m venv .venv-peer
	$(PEER)/python -m pip install --quiet -r $<
	$(PEER)/python -m pip install --quiet --no-deps ptlflow==0.4.2 timm==1.0.32
	touch $@

benchmark: .venv/.tools .venv-peer/.installed
	$(BIN)/python -m benchmarks.interfaces --peer $(PEER)/python

# Repeats the experiments of docs/claims.md, one to a core, and prints its tables. It needs Linux, and resumes.
claims: runs/claims/teacher.npz
	$(BIN)/python -m benchmarks.experiments runs/claims runs/claims/results
	$(BIN)/python -m benchmarks.pooling runs/claims runs/claims/results
	$(BIN)/python -m benchmarks.claims runs/claims/results

# For the rows on distillation: the first two stages of `default`'s recipe.
runs/claims/teacher.npz: | setup
	$(BIN)/python train.py --config default:1 --workdir $(@D)/teacher/1 --config.init_from= $(FLAGS)
	$(BIN)/python train.py --config default:2 --workdir $(@D)/teacher/2 --config.init_from=$(@D)/teacher/1 $(FLAGS)
	$(BIN)/iofpl export $(@D)/teacher/2 -o $@

# Compiles every full-size training step for an A100. It needs Linux, but no GPU.
gpu: .venv/.tools
	JAX_PLATFORMS=cpu PYTHONPATH=.venv/cuda-compiler $(BIN)/python -m benchmarks.gpu $(ONLY)

# Installs the last commit in twelve ways. It needs a network.
PYTHONS ?= python3.11 python3.13
installs: .venv/.tools
	$(BIN)/python -m benchmarks.installs $(PYTHONS)

# The tests with every dependency at its lower bound, and the notebooks as Colab runs them. Both need a network.
oldest:
	$(PYTHON) -m benchmarks.environments oldest $(PYTHON) $(ONLY)

COLAB_PYTHON ?= python3.13
colab:
	$(PYTHON) -m benchmarks.environments colab $(COLAB_PYTHON) runs/colab

# The CPU kernels' tests: under AddressSanitizer, built with Clang, and for AArch64 under QEMU.
sanitize clang aarch64: .venv/.tools
	sh benchmarks/kernels.sh $(CURDIR)/$(BIN)/python $@

# A shipped model from random weights, such as `make runs/shipped/iofpl.npz`. It resumes. FLAGS go to every stage.
runs/shipped/%.npz: | setup
	$(BIN)/python train.py --config $(subst stereo,signed_stereo,$*) --all-stages --workdir runs/shipped/$* $(FLAGS)
	cp runs/shipped/$*/weights.npz $@
