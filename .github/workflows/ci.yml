name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  run:
    runs-on: ubuntu-latest
    # .ci/run installs Debian's packages, and its servers keep their files in memory.
    container:
      image: rust:1.95-bookworm
      options: --shm-size 8g
    timeout-minutes: 120
    env:
      DBCRYPT_CI_CACHE: /var/cache/dbcrypt-ci
    steps:
      - uses: actions/checkout@v4
        with:
          # It builds the earlier releases too.
          fetch-depth: 0
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - uses: actions/cache@v4
        with:
          path: |
            /var/cache/dbcrypt-ci
            /usr/local/cargo/registry
          key: ci-${{ hashFiles('Cargo.lock', '.ci/*') }}
          restore-keys: ci-
      - run: git config --global --add safe.directory '*'
      - run: rustup component add clippy rustfmt
      - run: .ci/run
