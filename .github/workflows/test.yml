name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.13"]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: pip install uv && uv pip install --system -e ".[test,squidpy]"
      # The reference data are not public, so the tests that need them must be allowed to skip.
      - run: env -u CI pytest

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
      - run: uv build
