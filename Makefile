PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

demo: .venv/has-report
	$(BIN)/streamdpc demo --report streamdpc-demo.html

test: .venv/has-test
	$(BIN)/python -m pytest -n 2 -rfEs

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/has-streamdpc: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/has-%: .venv/has-streamdpc
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
