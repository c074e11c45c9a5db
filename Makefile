PYTHON ?= python3
BIN := .venv/bin
# Test processes each take a core, so their libraries should not start threads of their own.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: run test lint docs test-oldest

run: .venv/installed
	$(BIN)/mjls compare benchmarks/quick.toml

test: lint docs
	$(ONE_THREAD) $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual as a site, in site/. A broken link or anchor is an error.
docs: .venv/installed
	$(BIN)/mkdocs build

# The tests on the oldest Gymnasium that we allow, laid over the usual environment.
test-oldest: .venv/installed
	$(BIN)/python -m pip install --quiet --upgrade --no-deps --target .venv/oldest gymnasium==1.2.2
	PYTHONPATH=$(CURDIR)/.venv/oldest $(ONE_THREAD) $(BIN)/pytest --numprocesses auto --dist loadfile

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"mjls-gym needs Python 3.11 or later. Name one, as in: make run PYTHON=python3.12")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[sb3,dask,dev]"
	touch $@

include examples/examples.mk
