name: test

on:
  push: {branches: [main]}
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 150
    steps:
      - uses: actions/checkout@v5
        # The upgrade test and the semver check build the released commit.
        with: {fetch-depth: 0}
      - run: rustup toolchain install 1.95 --profile default && rustup default 1.95
      - uses: actions/cache@v4
        with:
          path: ~/.cache/blobweave
          key: test-${{ hashFiles('Cargo.lock', 'e2e/cluster/go.sum', '.ci/setup', 'e2e/released/build.sh') }}
          restore-keys: test-
      - name: Unpack Debian 12's kernel, for the guest
        run: |
          mkdir -p ~/.cache/blobweave/tools
          [ -d ~/.cache/blobweave/tools/guest ] || docker run --rm --volume ~/.cache/blobweave/tools:/tools debian:12 sh -ec '
            apt-get update -qq
            cd /tmp
            apt-get download "$(apt-cache depends linux-image-amd64 | grep -om1 "linux-image-6.*")"
            dpkg-deb -x ./*.deb /tools/guest'
      # Loop devices and the test cluster need root.
      - run: sudo --preserve-env env "PATH=$PATH" .ci/run test-full
      - run: sudo chown -R "$USER" ~/.cache/blobweave
      - uses: actions/upload-artifact@v4
        if: failure()
        with:
          name: cluster-logs
          path: /var/tmp/blobweave-test-cluster-logs.tar.gz
          if-no-files-found: ignore

  image:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
      - run: docker build --tag blobweave .
      - run: docker run --rm blobweave demo
