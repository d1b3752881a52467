PYTHON ?= python3
PEERS_PYTHON ?= python3.12
BIN := .venv/bin
READY := .venv/.ready
# The tests that run a second time, compiled for a processor without AVX or fused multiply-add.
NUMERICAL := $(addprefix tests/compound/,simd flat engines derivatives methods/test_auto.py test_properties.py)

.PHONY: run test lint lock papers benchmarks peers search soak

run: $(READY)
	@$(BIN)/compound run configs/bank.yaml

test: lint
	$(BIN)/pytest -q -n 2 --dist loadfile
	NUMBA_CPU_NAME=generic NUMBA_CPU_FEATURES= $(BIN)/pytest -q -n 2 --dist loadfile $(NUMERICAL)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Writes docs/published-figures.md.
papers: $(READY)
	$(BIN)/python -m tests.papers

# These print the figures in docs/performance.md. Run them on a quiet machine.
benchmarks: $(READY)
	for name in solver insurance methods accuracy portfolio copula scenarios commands sweeps; do \
		$(BIN)/python -m tests.benchmarks.$$name || exit; done
	$(BIN)/python -m tests.benchmarks.fitting size

# The peers go into a folder of their own, so that they cannot change what the tests run on.
peers: $(READY)
	$(BIN)/uv venv --quiet --allow-existing --python $(PEERS_PYTHON) .venv/peers
	$(BIN)/uv pip install --quiet --python .venv/peers --editable . aggregate==2.1.0 gemact==1.3.0
	OMP_NUM_THREADS=1 .venv/peers/bin/python -m tests.benchmarks.peers

search: $(READY)
	$(BIN)/python -m tests.robustness 0 10000 --jobs 2 --out .venv/search-$$(git describe --always --dirty).jsonl

# A hundred kills of the driver, a worker or the scheduler.
soak: $(READY)
	$(BIN)/python -m tests.soak 100

# Pins every dependency, for every supported Python and platform.
lock: $(READY)
	$(BIN)/uv pip compile pyproject.toml --extra test --universal --python-version 3.11 \
		--no-header --no-annotate --quiet --output-file requirements.txt

# pip compiles bytecode as it installs, which Prefect's server needs to start in time.
$(READY): pyproject.toml requirements.txt
	@echo "Installing into .venv (a few minutes, once)" >&2
	@$(PYTHON) -m venv .venv
	@$(BIN)/python -m pip install --quiet --requirement requirements.txt
	@$(BIN)/python -m pip install --quiet --no-deps --editable .
	@touch $@
