# Each target sets up what it needs in .venv, with nothing but Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# An idle process takes tests from the other, so that both finish together. The tests start many
# more processes, which should not each compile dcur again.
PYTEST := PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -n 2 --dist worksteal
# Every route and option against recorded results, the numerical core, and the two promises.
QUICK := regression linalg passes released store/test_released_stores.py
TESTS ?= $(addprefix tests/,$(QUICK))

.PHONY: demo test test-end-to-end quick test-containers container-tools lint docs browse pictures bench

demo: $(VENV)/has-demo
	$(BIN)/dcur demo

test: $(VENV)/has-test
	$(PYTEST) -m "not end_to_end"

test-end-to-end: $(VENV)/has-test
	$(PYTEST) -m end_to_end

quick: $(VENV)/has-test
	$(PYTEST) -q $(TESTS)

test-containers: container-tools $(VENV)/has-test
	DCUR_CONTAINERS=1 $(BIN)/python -m pytest --exitfirst tests/containers

container-tools:
	@$(PYTHON) tests/containers/prerequisites.py

docs: $(VENV)/has-docs
	$(BIN)/python -m docs.tools.site

# Search needs a server; the built pages also open as files.
browse: docs
	$(BIN)/python -m http.server --bind 127.0.0.1 --directory build/site 8000

pictures: $(VENV)/has-test
	$(BIN)/python -m docs.tools.examples $(PAGES)

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.speed

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade pip
