PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs bench bench-quick

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[all,dev]"
	touch $@

demo: .venv/installed
	$(BIN)/spatialest demo

test: .venv/installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed
	$(BIN)/sphinx-build -q -W --keep-going docs build/manual

.venv/peers: .venv/installed
	$(BIN)/python -m pip install --quiet --editable ".[bench]"
	touch $@

BENCHMARKS := heaton frontier first_use sharing kernels scale ranks three_coordinates \
	nonstationary nnrcm grids space_time calibration points trig sandwich bgl stacks clouds

bench: .venv/peers
	for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py || exit 1; done

# Small sizes, whose tables go to build/bench-quick.
bench-quick: export BENCH_QUICK = 1
bench-quick: .venv/peers
	for name in heaton frontier first_use kernels scale grids trig; do \
		$(BIN)/python benchmarks/$$name.py || exit 1; \
	done
