name: test
on:
  push:
  pull_request:
  workflow_dispatch:
permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: sudo apt-get update && sudo apt-get install -y --no-install-recommends connectome-workbench
      - run: make test

  matrix:
    if: github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        cell: [3.11-oldest, 3.12-oldest, 3.12-newest, 3.13-oldest, 3.13-newest, 3.13-plain]
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
      - run: make test-matrix CELLS=${{ matrix.cell }}

  image:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - run: docker build --build-arg REVISION="$GITHUB_SHA" --tag bids-mrfparc .
      - run: docker run --rm --read-only --network none --user 12345 --tmpfs /tmp bids-mrfparc --version
