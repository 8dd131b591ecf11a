PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test bench notebooks

run: .venv/.run
	$(BIN)/jaxsurv reproduce all --out results

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -q -n 2 --dist worksteal $(ARGS)

# The peers pin older versions of pandas, so they get an environment of their own.
bench: .venv-bench/.installed
	.venv-bench/bin/python -m bench $(ARGS)

notebooks: .venv/.test
	$(BIN)/python tools/run_notebooks.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[test]"
	touch $@ .venv/.run

.venv-bench/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet -e ".[dask]"
	-.venv-bench/bin/python -m pip install --quiet -e ".[bench]"
	@command -v Rscript >/dev/null || echo "R is missing; on Debian: apt-get install r-cran-survival r-cran-rpact r-cran-cmprsk"
	touch $@
