# shellcheck shell=bash
# The released commit, for the scripts that compare today's code with it.

RELEASED_COMMIT=0e33367
REPOSITORY=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
# Holds what was built from that commit. It never goes stale.
export RELEASED_CACHE=${CLUSTER_TOOLS:-${XDG_CACHE_HOME:-$HOME/.cache}/blobweave/tools}/released/$RELEASED_COMMIT

# unpack_released DIRECTORY
unpack_released() {
  if ! git -C "$REPOSITORY" cat-file -e "$RELEASED_COMMIT^{commit}" 2>/dev/null; then
    echo "this checkout lacks the released commit $RELEASED_COMMIT: run git fetch --unshallow, or use a git clone" >&2
    exit 1
  fi
  mkdir -p "$1"
  git -C "$REPOSITORY" archive "$RELEASED_COMMIT" | tar -x -C "$1"
}
