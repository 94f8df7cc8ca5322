#!/usr/bin/env bash
# test.sh BINARY SYSTEM_TESTS: what only the guest can show. SYSTEM_TESTS is the program of the `system` suite.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
export PATH=${1%/*}:$PATH
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# This kernel cannot resend requests, and lets root grow a mounted ext4.
"$here/run.sh" env CI=true "$2" --test-threads=2 mount::survival:: calls_that_wait_outlive_the_worker \
  a_worker_that_is_killed_in_a_cache_invalidation ext4_goes_on_through_kills ext4_is_cloned_and_grown

GUEST_MEMORY=512M "$here/run.sh" "$here/cases.sh" reclaim

status=0
GUEST_DISK=$work/disk "$here/run.sh" "$here/cases.sh" write_until_power_cut >"$work/console" || status=$?
synced=()
for kind in shared block; do synced+=("$(sed -n "s/^synced $kind \([0-9]*\)\.\$/\1/p" "$work/console" | tail -n 1)"); done
if ((status != 125)) || ! grep -q '^cutting the power' "$work/console"; then
  cat "$work/console" >&2
  echo "the guest did not lose its power" >&2
  exit 1
fi
GUEST_DISK=$work/disk "$here/run.sh" "$here/cases.sh" check_after_power_cut "${synced[@]}"
