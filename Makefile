PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo install test test-slow lint benchmarks openapi

demo: install
	$(BIN)/fairpremium demo --out out/demo

install: .venv/.installed

test: .venv/.installed-dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow" $(ARGS)

test-slow: .venv/.installed-dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# For example: make benchmarks ARGS="accuracy speed"
benchmarks: .venv/.installed-benchmarks
	$(BIN)/python -m benchmarks $(ARGS)

openapi: .venv/.installed-dev
	$(BIN)/python -m tests.deployment.openapi_documents

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable '.[onnx]'
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable '.[dev]'
	touch $@

.venv/.installed-benchmarks: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable '.[dev,benchmarks]'
	touch $@
