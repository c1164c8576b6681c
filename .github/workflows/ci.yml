name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    name: Python ${{ matrix.python }}, ${{ matrix.dependencies }} dependencies
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.10", dependencies: newest }
          - { python: "3.14", dependencies: newest }
          - { python: "3.10", dependencies: lowest }
    steps:
      - uses: actions/checkout@v4
        with:
          # The tests of compatibility take the earlier releases out of the history.
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: .ci/run
        env:
          LOWEST: ${{ matrix.dependencies == 'lowest' && '1' || '' }}
