#!/usr/bin/env bash
# Prints the path of the released program, which the upgrade test runs beside today's. The program is built from git
# once, with its own lock file and release profile, and then kept in the cache.
set -euo pipefail
commit=0e33367
cache=${CLUSTER_TOOLS:-${XDG_CACHE_HOME:-$HOME/.cache}/blobweave/tools}/released/$commit
repository=$(dirname "$0")/../..

if [[ ! -x $cache/blobweave ]]; then
  if ! git -C "$repository" cat-file -e "$commit^{commit}" 2>/dev/null; then
    echo "this checkout lacks the released commit $commit: run git fetch --unshallow, or use a git clone" >&2
    exit 1
  fi
  echo "building the released program, commit $commit, into $cache; that happens once" >&2
  # An interrupted build leaves this directory, and the next one goes on from there.
  mkdir -p "$cache/source"
  git -C "$repository" archive "$commit" | tar -x -C "$cache/source"
  (cd "$cache/source" && CARGO_TARGET_DIR=target cargo build --locked --release) >&2
  mv "$cache/source/target/release/blobweave" "$cache/blobweave"
  rm -rf "$cache/source"
fi
echo "$cache/blobweave"
