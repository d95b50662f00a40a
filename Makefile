PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(PYTHON) scripts/install.py
SET_UP := pyproject.toml constraints.txt
# Two tests run at once, so threads within one would only contend.
PYTEST := pytest -q -n 2 --dist loadfile
ONE_THREAD := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
IMAGE ?= localhost/fairpremium

.PHONY: demo install test test-slow test-lowest image test-image lint docs benchmarks openapi

demo: install
	$(BIN)/fairpremium demo --out out/demo

install: .venv/.installed

test: .venv/.installed-dev
	$(ONE_THREAD) $(BIN)/$(PYTEST) -m "not slow" $(ARGS)

test-slow: .venv/.installed-dev
	$(ONE_THREAD) $(BIN)/$(PYTEST) -m slow $(ARGS)

# The quick tests, on the lowest version of each dependency that pyproject.toml allows.
test-lowest:
	mkdir -p out
	$(PYTHON) scripts/lowest.py > out/lowest.txt
	$(INSTALL) dev .venv-lowest out/lowest.txt
	touch .venv-lowest/.installed
	$(ONE_THREAD) .venv-lowest/bin/$(PYTEST) -m "not slow" $(ARGS)

# For example: make image ARGS="--build-arg BASE_IMAGE=mirror.example/python:3.11-slim"
image:
	buildah build --tag $(IMAGE) $(ARGS) .

test-image: .venv/.installed-dev
	FAIRPREMIUM_TEST_IMAGE=$(IMAGE) $(BIN)/pytest -q tests/deployment/test_image.py

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/lint-imports --no-cache

# Builds the site into out/site, and fails on a broken link or anchor.
docs: .venv/.installed-dev
	$(BIN)/python -m mkdocs build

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
