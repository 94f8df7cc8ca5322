#!/usr/bin/env bash
# Prints the path of the released program, which the upgrade test runs beside today's. The program is built from git
# once, with its own lock file and release profile, and then kept in the cache.
set -euo pipefail
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/source.sh"

if [[ ! -x $RELEASED_CACHE/blobweave ]]; then
  echo "building the released program, commit $RELEASED_COMMIT, into $RELEASED_CACHE; that happens once" >&2
  # An interrupted build leaves this directory, and the next one goes on from there.
  unpack_released "$RELEASED_CACHE/source"
  (cd "$RELEASED_CACHE/source" && CARGO_TARGET_DIR=target cargo build --locked --release) >&2
  mv "$RELEASED_CACHE/source/target/release/blobweave" "$RELEASED_CACHE/blobweave"
  rm -rf "$RELEASED_CACHE/source"
fi
echo "$RELEASED_CACHE/blobweave"
