# Each target sets up what it needs in .venv and .tools. The machine needs Python, Rust and make.

PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export VIRTUAL_ENV := $(CURDIR)/.venv
export PYO3_PYTHON := $(BIN)/python

# LAPACK is the oracle of some Rust tests and the baseline of the Rust benchmarks.
LAPACK := $(shell pkg-config --exists openblas 2>/dev/null && echo --features lapack)
LAPACK_NOTE := $(if $(LAPACK),true,echo "No OpenBLAS (libopenblas-dev): leaving out LAPACK.")

ARCHES := x86_64 aarch64
ARCH := $(shell uname -m)
WHEEL := target/wheel-$(ARCH)/*.whl
# FMA without AVX2, AVX without FMA, and nothing beyond SSE3.
OLD_X86 := Opteron_G5 SandyBridge qemu64
OTHER_SYSTEMS := aarch64-apple-darwin x86_64-apple-darwin x86_64-pc-windows-msvc
FLOORS := .tools/floors/bin

PYTEST := python -m pytest -q --numprocesses=auto --maxprocesses=4 --dist=worksteal
# Each worker has a core, on which idle threads of OpenBLAS would spin.
test-python test-python-wheel test-quick test-floors sweep: export OPENBLAS_NUM_THREADS := 1
# Cargo would look for the job server of `make -j`, which make has closed.
unexport MAKEFLAGS MFLAGS

.PHONY: demo test test-quick test-wheel sweep lint lint-workflows bench bench-rust paper dist check-dist
.PHONY: test-rust test-python test-python-wheel lint-rust lint-python
.PHONY: portability test-aarch64 test-old-x86 check-macos-windows test-floors
.PHONY: extension wheel-extension qemu $(ARCHES:%=wheel-%) $(OLD_X86:%=test-on-%)

demo: .venv/demo.stamp extension
	$(BIN)/python examples/demo.py

# The parts are targets of their own, so that `make -j` can run them side by side.
test: test-rust test-python
test-wheel: test-rust test-python-wheel
lint: lint-rust lint-python

test-rust:
	@$(LAPACK_NOTE)
	cargo test $(LAPACK)

test-python: extension
test-python-wheel: wheel-extension
test-python-wheel: export PYTHONPATH := $(CURDIR)/target/installed
test-python test-python-wheel: .venv/test.stamp
	$(BIN)/$(PYTEST)
	$(BIN)/python -m mypy.stubtest poafd._core

test-quick: .venv/test.stamp extension
	$(BIN)/$(PYTEST) -m "not slow"

sweep: .venv/test.stamp extension
	POAFD_SWEEP=full $(BIN)/$(PYTEST) tests/test_sweep.py tests/test_option_sweep.py

lint-rust: | $(BIN)/python
	cargo fmt --check
	cargo clippy --all-targets --features python $(LAPACK) -- -D warnings

lint-python: .venv/test.stamp
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

bench: .venv/bench.stamp extension
	$(BIN)/python benches/run.py

bench-rust:
	@$(LAPACK_NOTE)
	cargo bench --bench solvers $(LAPACK)

# The reference is read from the source, so this needs no extension.
.PHONY: docs serve-docs
docs: .venv/docs.stamp
	$(BIN)/zensical build --strict --clean

serve-docs: .venv/docs.stamp
	$(BIN)/zensical serve

paper: .venv/test.stamp extension
	$(BIN)/python examples/paper

dist: $(ARCHES:%=wheel-%)
	rm -rf dist
	$(BIN)/maturin sdist --out dist
	cp $(ARCHES:%=target/wheel-%/*.whl) dist

check-dist: wheel-$(ARCH)
	$(BIN)/python .ci/check_install.py $(WHEEL)

$(ARCHES:%=wheel-%): wheel-%: .tools/unwinder-%.so
	rm -rf target/$@
	PATH="$(BIN):$$PATH" .ci/with-rust $*-unknown-linux-gnu maturin build --release --locked --strip \
		--zig --compatibility manylinux2014 --target $*-unknown-linux-gnu --out target/$@ \
		-- -C link-arg=$(CURDIR)/$<
	$(BIN)/python .ci/check_manylinux.py $* target/$@/*.whl

portability: test-aarch64 test-old-x86 check-macos-windows test-floors

test-aarch64: export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER := aarch64-linux-gnu-gcc
test-aarch64: export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER := qemu-aarch64 -L /usr/aarch64-linux-gnu
test-aarch64: qemu
	command -v aarch64-linux-gnu-gcc || .ci/apt-install gcc-aarch64-linux-gnu libc6-dev-arm64-cross
	.ci/with-rust aarch64-unknown-linux-gnu cargo test --tests --target aarch64-unknown-linux-gnu

test-old-x86: $(OLD_X86:%=test-on-%)

$(OLD_X86:%=test-on-%): test-on-%: qemu
	CARGO_TARGET_X86_64_UNKNOWN_LINUX_GNU_RUNNER="qemu-x86_64 -cpu $*,check=off" cargo test --tests

check-macos-windows: | $(BIN)/python
	for target in $(OTHER_SYSTEMS); do \
		.ci/with-rust $$target cargo check --target $$target && \
		.ci/with-rust $$target cargo check --target $$target --features python || exit; \
	done

test-floors: .tools/floors.stamp wheel-$(ARCH)
	$(FLOORS)/python -m pip install --quiet --no-deps --force-reinstall $(WHEEL)
	$(FLOORS)/$(PYTEST)

lint-workflows: .tools/actionlint/bin/actionlint
	PATH="$(CURDIR)/$(<D):$$PATH" actionlint

qemu:
	command -v qemu-aarch64 qemu-x86_64 || .ci/apt-install qemu-user

extension: .venv/demo.stamp
	$(BIN)/maturin develop --release

# Beside the editable install, which stays as it is.
wheel-extension: wheel-$(ARCH)
	rm -rf target/installed
	$(BIN)/python -m pip install --quiet --no-deps --target target/installed $(WHEEL)

$(BIN)/python:
	$(PYTHON) -m venv .venv
	$@ -m pip install --quiet --upgrade "pip>=25.1"

.venv/%.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --group $*
	touch $@

.tools/unwinder-%.so: .ci/unwinder.c .venv/dist.stamp
	mkdir -p $(@D)
	$(BIN)/python -m ziglang cc -target $*-linux-gnu.2.17 -shared -nostdlib -fno-sanitize=all \
		-Wl,-soname,libgcc_s.so.1 -o $@ $<

.tools/actionlint/bin/actionlint:
	.ci/conda-install $(CURDIR)/.tools/actionlint actionlint shellcheck

.tools/floors.stamp: pyproject.toml .ci/floors.py .venv/dist.stamp
	$(BIN)/python .ci/floors.py .tools/floors
	touch $@
