name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
          # test/release builds the last release from its commit.
          fetch-depth: 0
      # The tests fetch the other version of Node themselves, as they do the servers.
      - uses: actions/setup-node@v4
        with:
          node-version: 20
          cache: npm
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - run: .ci/run
        env:
          # The runner has Docker, but the checks are proven with conda-forge's servers.
          NO_CONTAINERS: '1'
          # Ubuntu has Chromium only as a snap, and the runner comes with Chrome.
          CHROMIUM_BIN: /usr/bin/google-chrome
