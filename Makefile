# Every target makes the environment that it needs, in .venv. docs/code.md describes them.

PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
export VIRTUAL_ENV := $(CURDIR)/$(VENV)
export PYO3_PYTHON := $(CURDIR)/$(BIN)/python
# maturin refuses to choose between two environments.
unexport CONDA_PREFIX

# Unless it is given a group, maturin installs all of "dev".
DEVELOP := $(BIN)/maturin develop --group build
# With the binding selected too, dependencies get the features that they have in the extension,
# and cargo reuses that build of the crate.
AS_IN_EXTENSION := --release -p manyfit -p manyfit-py
SOLVER_TESTS := $(addprefix tests/test_,$(addsuffix .py,constraints effort hard_cases pitfalls))

.PHONY: extension build demo test quick bench lint dist check-dist

build: extension $(VENV)/has-dev

extension: $(VENV)/has-build
	$(DEVELOP) --release

demo: extension
	$(BIN)/python examples/chlorine.py

test: build
	cargo test -p manyfit --lib
	cargo test $(AS_IN_EXTENSION) --test '*'
	cargo test $(AS_IN_EXTENSION) --doc
	$(BIN)/pytest
	$(BIN)/stubtest --mypy-config-file pyproject.toml manyfit._core

# After an edit to the solver. It leaves a slower extension in place, until the next `make build`.
quick: $(VENV)/has-dev
	cargo test -p manyfit --lib -- local:: qp:: linalg::
	$(DEVELOP) --profile quick
	$(BIN)/pytest -q $(SOLVER_TESTS)

# For example: make bench ARGS="peaks mixture --quick"
bench: build
	$(MAKE) --silent -C benches/peers packages
	$(BIN)/python benches/run.py $(ARGS)

lint: $(VENV)/has-dev
	cargo fmt --all --check
	cargo clippy --workspace --all-targets -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc -p manyfit --no-deps
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

dist: $(VENV)/has-build
	rm -rf dist
	$(BIN)/maturin sdist --out dist
	$(BIN)/maturin build --release --out dist

check-dist: dist
	cargo package -p manyfit --allow-dirty
	bash .ci/check-wheel $(BIN)/python dist/*.whl

$(VENV)/has-pip:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --upgrade "pip>=25.1"
	touch $@

# One of pyproject.toml's groups. Most of their modules are never imported, so none is compiled.
$(VENV)/has-%: pyproject.toml $(VENV)/has-pip
	$(BIN)/pip install --quiet --no-compile --group $*
	touch $@
