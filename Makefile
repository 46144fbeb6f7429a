# Every target makes the environment that it needs, in .venv.

PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
export VIRTUAL_ENV := $(CURDIR)/$(VENV)
export PYO3_PYTHON := $(CURDIR)/$(BIN)/python
# maturin refuses to choose between two environments.
unexport CONDA_PREFIX

.PHONY: build demo test bench lint dist check-dist

build: $(VENV)/ready
	$(BIN)/maturin develop --release

demo: build
	$(BIN)/python examples/chlorine.py

test: build
	cargo test -p manyfit
	$(BIN)/pytest
	$(BIN)/stubtest --mypy-config-file pyproject.toml manyfit._core

# For example: make bench ARGS="peaks mixture --quick"
bench: build
	$(MAKE) --silent -C benches/peers packages
	$(BIN)/python benches/run.py $(ARGS)

lint: $(VENV)/ready
	cargo fmt --all --check
	cargo clippy --workspace --all-targets -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc -p manyfit --no-deps
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

dist: $(VENV)/ready
	rm -rf dist
	$(BIN)/maturin sdist --out dist
	$(BIN)/maturin build --release --out dist

check-dist: dist
	cargo package -p manyfit --allow-dirty
	bash .ci/check-wheel $(BIN)/python dist/*.whl

$(VENV)/ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --upgrade "pip>=25.1"
	$(BIN)/pip install --quiet --group dev
	touch $@
