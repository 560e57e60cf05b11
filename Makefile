PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo kafka-demo test soak lint docs

demo: .venv/has-report
	$(BIN)/streamdpc demo --report streamdpc-demo.html

kafka-demo: .venv/has-test
	cd examples && exec ../$(BIN)/python kafka_demo.py

soak: .venv/has-test
	$(BIN)/python -m benchmarks.soak

test: .venv/has-test
	$(BIN)/python -m pytest -n 2 -rfEs

docs: .venv/has-docs
	$(BIN)/mkdocs build --strict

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
