# Every target makes the environment that it needs, in .venv.

PYTHON ?= python3
VENV := $(CURDIR)/.venv
BIN := $(VENV)/bin
export VIRTUAL_ENV := $(VENV)
export PYO3_PYTHON := $(BIN)/python

.PHONY: build demo test bench lint

build: $(VENV)/ready
	$(BIN)/maturin develop --release --quiet

demo: build
	$(BIN)/python examples/chlorine.py

test: build
	cargo test -p manyfit
	$(BIN)/pytest

# For example: make bench ARGS="peaks mixture --quick"
bench: build
	$(MAKE) --silent -C benches/peers packages
	$(BIN)/python benches/run.py $(ARGS)

lint: $(VENV)/ready
	cargo fmt --all --check
	cargo clippy --workspace --all-targets -- -D warnings
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

$(VENV)/ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --upgrade "pip>=25.1"
	$(BIN)/pip install --quiet --group dev
	touch $@
