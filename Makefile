# Every target makes the environment that it needs, in .venv. docs/code.md describes them.

PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
export VIRTUAL_ENV := $(CURDIR)/$(VENV)
export PYO3_PYTHON := $(CURDIR)/$(BIN)/python
# maturin refuses to choose between two environments.
unexport CONDA_PREFIX
# Modules are compiled as they are first imported, and that must last.
unexport PYTHONDONTWRITEBYTECODE

# Unless it is given a group, maturin installs all of "dev".
DEVELOP := $(BIN)/maturin develop --group build
# With the binding selected too, dependencies get the features that they have in the extension,
# and cargo reuses that build of the crate.
AS_IN_EXTENSION := --release -p manyfit -p manyfit-py
UNIT_TESTS := cargo test --release --config tools/unit-tests.toml -p manyfit --lib
# zig links against an old C library, whatever this machine has.
PORTABLE := $(if $(filter Linux,$(shell uname)),--zig --compatibility manylinux2014)
SOLVER_TESTS := $(addprefix tests/test_,$(addsuffix .py,constraints effort hard_cases pitfalls))

.PHONY: extension build demo test quick bench nist lint docs dist check-dist

build: extension $(VENV)/has-dev

extension: $(VENV)/has-build
	$(DEVELOP) --release

demo: extension
	$(BIN)/python examples/chlorine.py

test: build
	$(UNIT_TESTS)
	cargo test $(AS_IN_EXTENSION) --test '*'
	cargo test $(AS_IN_EXTENSION) --doc
	$(BIN)/pytest
	$(BIN)/stubtest --mypy-config-file pyproject.toml manyfit._core

# After an edit to the solver. It leaves a slower extension in place, until the next `make build`.
quick: $(VENV)/has-dev
	$(UNIT_TESTS) -- local:: qp:: linalg::
	$(DEVELOP) --profile quick
	$(BIN)/pytest -q $(SOLVER_TESTS)

# For example: make bench ARGS="peaks mixture --quick"
bench: build
	$(MAKE) --silent -C benches/peers packages
	$(BIN)/python benches/run.py $(ARGS)

# For example: make nist FOLDER=~/nist
nist: extension
	$(BIN)/python tools/nist.py $(FOLDER)

lint: $(VENV)/has-dev
	cargo fmt --all --check
	cargo clippy --workspace --all-targets -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc -p manyfit --no-deps
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

docs: $(VENV)/has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

# The wheel is built from the sdist, which shows that the sdist is whole.
dist: $(VENV)/has-dist
	rm -rf dist
	PATH="$(VIRTUAL_ENV)/bin:$$PATH" maturin build --release --sdist $(PORTABLE) --out dist

check-dist: dist
	cargo package -p manyfit --allow-dirty
	bash .ci/check-wheel $(BIN)/python dist/*.whl

$(VENV)/has-pip:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --upgrade "pip>=25.1"
	touch $@

# One of pyproject.toml's groups. Most of the modules in "dev" are never imported, so none is compiled.
$(VENV)/has-%: pyproject.toml $(VENV)/has-pip
	$(BIN)/pip install --quiet $(if $(filter dev,$*),--no-compile) --group $*
	touch $@

include tools/platforms.mk
