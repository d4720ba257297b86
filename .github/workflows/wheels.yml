# Builds and tests wheels. It publishes nothing.
name: Wheels

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  wheel:
    name: ${{ matrix.name }}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - { name: linux-x86_64, runner: ubuntu-24.04 }
          - { name: linux-aarch64, runner: ubuntu-24.04-arm }
          - { name: macos-x86_64, runner: macos-15-intel }
          - { name: macos-aarch64, runner: macos-15 }
          - { name: windows-x86_64, runner: windows-2025 }
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - name: Install the tools
        run: |
          rustup toolchain install stable --profile minimal --no-self-update
          rustup default stable
          python -m pip install --upgrade "pip>=25.1"
          python -m pip install --group test
      - name: Build the manylinux wheel
        if: runner.os == 'Linux'
        run: |
          make "wheel-$(uname -m)"
          cp -r "target/wheel-$(uname -m)" dist
      - name: Build the wheel
        if: runner.os != 'Linux'
        run: maturin build --release --locked --strip --out dist
      - name: Install it into a clean environment
        run: python .ci/check_install.py dist/*.whl
      - name: Run the Python tests
        run: |
          python -m pip install --no-deps dist/*.whl
          python -m pytest -q -rs
      - name: Run the Rust tests
        run: cargo test --locked
      - uses: actions/upload-artifact@v7
        with:
          name: ${{ matrix.name }}
          path: dist/*.whl
          retention-days: 7
