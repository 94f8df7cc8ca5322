#!/usr/bin/env bash
# Checks with cargo-semver-checks that the SDK keeps all that the released commit had.
set -euo pipefail
shopt -s inherit_errexit
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/source.sh"

# RUSTC_BOOTSTRAP reruns build scripts, so in the usual target directory it would have the tests rebuilt.
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$REPOSITORY/target}/semver
# Rustdoc's JSON is unstable. cargo-semver-checks itself asks a stable compiler for it in this way.
export RUSTC_BOOTSTRAP=1
export RUSTDOCFLAGS="-Z unstable-options --output-format json --document-private-items --document-hidden-items --cap-lints allow"

# describe_sdk WORKSPACE OUTPUT CRATE...: writes the SDK's API, with the items that it re-exports from these crates.
describe_sdk() {
  local crate packages=() documents=()
  for crate in client "${@:3}"; do
    packages+=(--package "blobweave-$crate")
    documents+=("$CARGO_TARGET_DIR/doc/blobweave_$crate.json")
  done
  # Both workspaces share the built dependencies. Cargo would take their crates of one name for the same.
  (cd "$1" && cargo clean --quiet --locked "${packages[@]}" && cargo doc --locked --lib --no-deps "${packages[@]}")
  python3 "$REPOSITORY/e2e/released/merge_rustdoc.py" "${documents[@]}" >"$2.part"
  mv "$2.part" "$2"
}

released=$RELEASED_CACHE/sdk-$(rustc --version | cut -d' ' -f2).json
if [[ ! -f $released ]]; then
  unpack_released "$RELEASED_CACHE/sdk-source"
  describe_sdk "$RELEASED_CACHE/sdk-source" "$released" core
  rm -rf "$RELEASED_CACHE/sdk-source"
fi
describe_sdk "$REPOSITORY" "$CARGO_TARGET_DIR/sdk.json" core proto rpc data

# In a build of the whole workspace, our own programs turn the SDK's `unstable-internal` on. Users have it off.
(cd "$REPOSITORY" && cargo clippy --locked --package blobweave-client -- -D warnings)

# Version 0.x may break by the rules of semver, and not by ours.
cargo semver-checks --release-type minor --baseline-rustdoc "$released" --current-rustdoc "$CARGO_TARGET_DIR/sdk.json"
