PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test quick lint bench docs minimum

install: .venv/.installed

.venv/.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -e '.[test]'
	touch $@

demo: install
	$(BIN)/dptorch compare experiment=demo

test: install
	$(BIN)/python -m compileall -q dptorch
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal

quick: install
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy dptorch recipes
	$(BIN)/lint-imports

bench: install
	$(BIN)/python -m pip install --quiet -e '.[bench]'
	$(BIN)/python -m benchmarks

docs: install
	$(BIN)/python -m pip install --quiet -e '.[docs]'
	$(BIN)/python docs/tools/build.py

minimum:
	$(PYTHON) -m venv .venv/minimum
	.venv/minimum/bin/python -m pip install --quiet pytest hypothesis -e . \
		$$(sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml)
	.venv/minimum/bin/python -m pytest -q tests/test_main_job.py
