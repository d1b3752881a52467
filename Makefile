PYTHON ?= python3
PEERS_PYTHON ?= python3.12
BIN := .venv/bin
READY := .venv/.ready
# Only compound/simd differs from one processor to another. These tests run again for one without AVX or fused
# multiply-add: the vector functions, the kernels that use them most, and figures that rounding has upset before.
GENERIC := $(addprefix tests/compound/,simd/test_kernels.py::test_elementary_functions flat \
	methods/test_auto.py::test_reference methods/test_auto.py::test_textbook \
	derivatives/test_inversion.py::test_contributions_add_up_and_equal_the_derivative_in_mu \
	engines/copula/test_comonotonic.py engines/copula/test_references.py::test_a_reference_is_within_the_estimate)
# glibc would hand large arrays back to the system as they are freed, and page the next ones in afresh, 4 kB at a time.
KEEP_MEMORY := MALLOC_TRIM_THRESHOLD_=1000000000 MALLOC_MMAP_THRESHOLD_=33554432 GLIBC_TUNABLES=glibc.malloc.hugetlb=1
# The tests' processes fill the cores, and threads of BLAS would only wait for one another.
PYTEST := $(KEEP_MEMORY) OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q

.PHONY: run test native generic lint lock papers benchmarks peers search soak

run: $(READY)
	@$(BIN)/compound run configs/bank.yaml

# Many tests wait for a server or a compiler, and the lint takes those moments.
test: $(READY)
	@$(MAKE) --no-print-directory --jobs 2 lint native

native: $(READY)
	$(PYTEST) -n 2 --dist loadgroup --no-loadscope-reorder --durations 10

generic: $(READY)
	NUMBA_CPU_NAME=generic NUMBA_CPU_FEATURES= $(PYTEST) $(GENERIC)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	nice $(BIN)/mypy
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
	$(KEEP_MEMORY) $(BIN)/python -m tests.robustness 240000 250000 --jobs 2 --out .venv/search-$$(git describe --always --dirty).jsonl

# A hundred kills of the driver, a worker or the scheduler.
soak: $(READY)
	$(BIN)/python -m tests.soak 100

# Pins every dependency, for every supported Python and platform.
lock: $(READY)
	$(BIN)/uv pip compile pyproject.toml --extra test --universal --python-version 3.11 \
		--no-header --no-annotate --quiet --output-file requirements.txt

# Without bytecode Prefect's server takes minutes to start. pip would compile it on one core, packages' own tests and
# all. Some packages hold templates that do not compile.
$(READY): pyproject.toml requirements.txt
	@echo "Installing into .venv (a few minutes, once)" >&2
	@$(PYTHON) -m venv .venv
	@$(BIN)/python -m pip install --quiet --no-deps --no-compile --requirement requirements.txt
	@$(BIN)/python -m pip install --quiet --no-deps --editable .
	@$(BIN)/python -W ignore -m compileall -qq -j 0 -x 'site-packages/.*/tests/' .venv compound cluster flows || true
	@touch $@
