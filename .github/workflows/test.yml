name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  test:
    runs-on: ${{ matrix.os }}
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
        python: ["3.13"]
        resolution: [highest]
        include:
          - { os: ubuntu-latest, python: "3.11", resolution: highest }
          - { os: ubuntu-latest, python: "3.11", resolution: lowest-direct }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: pip install uv && uv pip install --system -e ".[$EXTRAS]"
        env:
          UV_RESOLUTION: ${{ matrix.resolution }}
          EXTRAS: ${{ matrix.resolution == 'highest' && 'test,squidpy' || 'test' }}
      - uses: actions/cache@v4
        with:
          path: ${{ runner.temp }}/tissues
          key: tissues-${{ hashFiles('spatialbayes/datasets/registry.txt') }}
      # The loaders fetch five real tissues. Tests that need other reference data may skip.
      - run: env -u CI pytest -m "long or not long"
        env:
          SPATIALBAYES_DATA: ${{ runner.temp }}/tissues

  checks:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install uv && uv pip install --system -e ".[lint,doc]"
      - run: ruff check && ruff format --check && mypy && lint-imports
      - run: sphinx-build -W -q docs docs/_build
      - run: jupyter-execute tutorials/*.ipynb
      - run: NUMBA_BOUNDSCHECK=1 python tests/compute/every_kernel.py
      - run: uv build
