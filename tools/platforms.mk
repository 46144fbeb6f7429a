# Checks on other toolchains and interpreters, for Linux on x86-64. docs/platforms.md describes them.
# micromamba installs what each needs from conda-forge, in .tools.

TOOLS := .tools
OLDEST_RUST := $(shell sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
OLDEST_PYTHON := $(shell sed -n 's/^requires-python = ">=\(.*\)"/\1/p' pyproject.toml)
NEWEST_PYTHON := 3.14

PACKAGES_rust-$(OLDEST_RUST) := rust=$(OLDEST_RUST) rust-std-aarch64-unknown-linux-gnu=$(OLDEST_RUST) \
	gcc_impl_linux-aarch64 qemu-execve-aarch64
PACKAGES_python-$(OLDEST_PYTHON) := python=$(OLDEST_PYTHON)
PACKAGES_python-$(NEWEST_PYTHON) := python=$(NEWEST_PYTHON)
PACKAGES_free-threaded := python-freethreading=$(NEWEST_PYTHON)
PACKAGES_actionlint := actionlint shellcheck

RUST := $(CURDIR)/$(TOOLS)/rust-$(OLDEST_RUST)
OLDEST_CARGO := PATH="$(RUST)/bin:$$PATH" CARGO_TARGET_DIR=target/oldest cargo

.PHONY: check-platforms check-oldest-rust check-aarch64 check-pythons check-free-threaded check-workflows

check-platforms: check-workflows check-oldest-rust check-aarch64 check-pythons check-free-threaded

check-oldest-rust: export CARGO_PROFILE_DEV_OPT_LEVEL := 0
check-oldest-rust: $(TOOLS)/rust-$(OLDEST_RUST)/ready $(VENV)/has-pip
	$(OLDEST_CARGO) test --locked --no-fail-fast -p manyfit
	$(OLDEST_CARGO) check --locked -p manyfit-py

check-aarch64: export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER := aarch64-conda-linux-gnu-gcc
check-aarch64: export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER := qemu-execve-aarch64
check-aarch64: export QEMU_LD_PREFIX := $(RUST)/aarch64-conda-linux-gnu/sysroot
check-aarch64: LIBGCC = $(shell $(RUST)/bin/aarch64-conda-linux-gnu-gcc -print-file-name=libgcc_s.so.1)
check-aarch64: $(TOOLS)/rust-$(OLDEST_RUST)/ready
	QEMU_SET_ENV=LD_LIBRARY_PATH=$(dir $(LIBGCC)) \
		$(OLDEST_CARGO) test --locked --no-fail-fast -p manyfit --target aarch64-unknown-linux-gnu

check-pythons: dist $(TOOLS)/python-$(OLDEST_PYTHON)/ready $(TOOLS)/python-$(NEWEST_PYTHON)/ready
	bash .ci/check-wheel $(TOOLS)/python-$(OLDEST_PYTHON)/bin/python dist/*.whl test tests
	bash .ci/check-wheel $(TOOLS)/python-$(NEWEST_PYTHON)/bin/python dist/*.whl test tests

# Free-threaded Python cannot load an abi3 wheel, so it gets its own. Nor has it wheels of all the
# packages that the whole suite needs.
check-free-threaded: FREE := $(CURDIR)/$(TOOLS)/free-threaded/bin/python
check-free-threaded: $(TOOLS)/free-threaded/ready $(VENV)/has-build
	rm -rf target/free-threaded
	PYO3_PYTHON=$(FREE) $(BIN)/maturin build --release --interpreter $(FREE) --out target/free-threaded
	bash .ci/check-wheel $(FREE) target/free-threaded/*.whl basic-test \
		$(addprefix tests/test_,$(addsuffix .py,batch concurrency nag nag_parallel))

check-workflows: $(TOOLS)/actionlint/ready
	PATH="$(CURDIR)/$(TOOLS)/actionlint/bin:$$PATH" actionlint
	$(TOOLS)/actionlint/bin/shellcheck .ci/run .ci/check-wheel

$(TOOLS)/%/ready:
	micromamba create --quiet --yes --prefix $(CURDIR)/$(@D) --channel conda-forge $(PACKAGES_$*)
	touch $@
