ifeq ($(OS),Windows_NT)
PYTHON ?= python
SCRIPTS := Scripts
else
PYTHON ?= python3
SCRIPTS := bin
endif
BIN := .venv/$(SCRIPTS)

.PHONY: run lint test fuzz bench notebooks

run: .venv/.run
	$(BIN)/jaxsurv reproduce all --out results

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Many tests start a new Python, so bytecode must be kept. It is made only for what they import.
unexport PYTHONDONTWRITEBYTECODE
test: lint
	$(BIN)/pytest -q -n 2 --dist worksteal $(ARGS)

fuzz: .venv/.test
	$(BIN)/python -m tests.lanes.fuzz $(ARGS)

# The peers pin older versions of pandas, so they get an environment of their own.
bench: .venv-bench/.installed
	.venv-bench/$(SCRIPTS)/python -m bench $(ARGS)

notebooks: .venv/.test
	$(BIN)/python tools/run_notebooks.py

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.test: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --no-compile -e ".[test]"
	touch $@ .venv/.run

.venv-bench/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-bench
	.venv-bench/$(SCRIPTS)/python -m pip install --quiet -e ".[dask]"
	-.venv-bench/$(SCRIPTS)/python -m pip install --quiet -e ".[bench]"
	@command -v Rscript >/dev/null || echo "R is missing; on Debian: apt-get install r-cran-survival r-cran-rpact r-cran-cmprsk"
	@command -v g++ >/dev/null || echo "The C++ compiler is missing; on Debian: apt-get install g++"
	touch $@
