# Each target sets up what it needs in .venv, with nothing but Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test quick test-containers lint docs browse pictures bench

demo: $(VENV)/has-demo
	$(BIN)/dcur demo

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile

# Without the tests that need public data, a server or whole pages and notebooks.
quick: $(VENV)/has-test
	DCUR_DATA= $(BIN)/python -m pytest -q -rfE -p tests.quick $(TESTS) \
		$(addprefix --ignore=tests/,containers engine/cluster io/test_urls.py) \
		$(addprefix --ignore=tests/,test_docs.py test_notebooks.py)

test-containers: $(VENV)/has-test
	DCUR_CONTAINERS=1 $(BIN)/python -m pytest --exitfirst tests/containers

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

# Search needs a server; the built pages also open as files.
browse: $(VENV)/has-docs
	$(BIN)/mkdocs serve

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
