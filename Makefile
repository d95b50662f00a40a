PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(PYTHON) scripts/install.py
SET_UP := pyproject.toml constraints.txt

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

.venv/.installed: $(SET_UP)
	$(INSTALL) onnx
	touch $@

.venv/.installed-dev: $(SET_UP)
	$(INSTALL) dev
	touch $@

.venv/.installed-benchmarks: $(SET_UP)
	$(INSTALL) dev,benchmarks
	touch $@
