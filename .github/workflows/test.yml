name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    name: ${{ matrix.system }}, Python ${{ matrix.python }}
    runs-on: ${{ matrix.system }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        # x86-64 Linux, arm64 Linux, Apple silicon and x86-64 Windows.
        system: [ubuntu-latest, ubuntu-24.04-arm, macos-latest, windows-latest]
        python: ["3.11", "3.13"]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - name: Install, as the README says
        run: python -m pip install -e ".[test]"
      # Where lanes cannot run their tests are skipped, so that must fail here first.
      - name: Require the lanes
        env:
          JAXSURV_BACKEND: lanes
        run: python -c "import jaxsurv as js; print(js.fit('Surv(time, status) ~ age', js.datasets.stanford_heart()))"
      - name: Test
        run: python -m pytest -q -n auto --dist worksteal

  lint:
    runs-on: ubuntu-latest
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make lint
