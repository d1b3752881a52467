PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: run test lint lock papers

run: $(READY)
	@$(BIN)/compound run configs/bank.yaml

test: lint
	$(BIN)/pytest -q -n 2 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Writes docs/published-figures.md.
papers: $(READY)
	$(BIN)/python -m tests.papers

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
