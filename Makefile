# Every target does its own set-up in .venv. Only Python, Rust and make are needed.
PYTHON ?= python3
BIN := .venv/bin
# The Rust checks link against the same Python as the extension.
export PYO3_PYTHON := $(abspath $(BIN)/python)
export VIRTUAL_ENV := $(abspath .venv)

.PHONY: demo test lint format bench papers packages develop

demo: develop
	$(BIN)/python examples/demo.py

test: develop .venv/.has-test
	cargo test
	cargo run --example check_predictions -- tests/fixtures/*/*.emu
	$(BIN)/pytest

lint: develop .venv/.has-lint
	cargo fmt --check
	cargo clippy --all-targets -- -D warnings
	cargo clippy --all-targets --features python -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc --no-deps
	$(BIN)/ruff format --check
	$(BIN)/ruff check
	$(BIN)/mypy

format: .venv/.has-lint
	cargo fmt
	$(BIN)/ruff format
	$(BIN)/ruff check --fix

bench: develop .venv/.has-bench
	cargo bench --bench core
	$(BIN)/python benches/run.py

papers: develop
	$(BIN)/python benches/papers.py

packages: .venv/.has-build
	packaging/check

# Builds the extension, optimised, and installs the package in place.
develop: .venv/.has-build
	$(BIN)/maturin develop --release

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One dependency group of pyproject.toml. pip reads groups from version 25.1.
.venv/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	$(BIN)/python -m pip install --quiet --group $*
	touch $@
