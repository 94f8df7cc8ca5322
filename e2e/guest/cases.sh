#!/usr/bin/env bash
# cases.sh CASE [ARGUMENT]...: runs inside the guest, whose end also ends all that a case has started.
set -euo pipefail
shopt -s inherit_errexit
[[ $(hostname) == guest ]] || { echo "these cases fill the memory and cut the power: use test.sh" >&2 && exit 2; }
export BLOBWEAVE_LOG=error,openraft=off BLOBWEAVE_JOURNAL_DIR=/disk/journal
cd /disk

fail() { echo "failed: $*" >&2 && exit 1; }

start_cluster() {
  blobweave dev --data-dir cluster >/dev/null &
  blobweave status --wait-healthy 3m >/dev/null
}

# mount_volume NAME [FLAG]...: on /mnt/NAME. After a power cut, the last attachment's lease has to lapse first.
mount_volume() {
  mkdir -p "/mnt/$1"
  for _ in {1..60}; do
    blobweave mount "$1" "/mnt/$1" "${@:2}" >/dev/null 2>mount.log &
    while kill -0 $! 2>/dev/null; do
      if grep -q " /mnt/$1 " /proc/mounts; then return; fi
      sleep 0.5
    done
    sleep 1
  done
  fail "cannot mount $1: $(<mount.log)"
}

# record NUMBER BYTES: incompressible, and the same for the same number.
record() { head -c "$2" /dev/zero | openssl enc -aes-128-ctr -K "$(printf %032x "$1")" -iv "$(printf %032x 0)"; }

# The mount's worker writes back ext4's dirty pages, and needs memory for that while the kernel is short of it.
reclaim() {
  local IO_FLUSHER=$((0x80000 | 0x100000)) BYTES=$((400 << 20)) worker flags
  start_cluster
  blobweave volume create block --size 1Gi -o compression=lz4 &>/dev/null
  mount_volume block --fs-type ext4
  worker=$(<"/proc/$!/task/$!/children")
  read -r -a flags <"/proc/${worker% }/stat"
  (((flags[8] & IO_FLUSHER) == IO_FLUSHER)) || fail "the worker is not guarded against reclaim"

  # Dirty pages may then take most of the memory.
  echo 80 >/proc/sys/vm/dirty_ratio
  echo 70 >/proc/sys/vm/dirty_background_ratio
  text() { head -c $BYTES < <(yes "a line of a file that is about as large as the memory"); }
  text >/mnt/block/large
  sync /mnt/block/large
  echo 1 >/proc/sys/vm/drop_caches
  cmp /mnt/block/large <(text)
  grep -q '^oom_kill 0$' /proc/vmstat || fail "a process was killed for lack of memory"
  ! grep -q '^pgsteal_kswapd 0$' /proc/vmstat || fail "memory was never short"
  echo "reclaim: passed"
}

record_bytes() { echo $((1000 + $1 * 7919 % 200000)); }

# Each line reaches the host before the next file is begun.
write_files() {
  for number in {1..10000}; do
    record "$number" "$(record_bytes "$number")" >"/mnt/$1/$number"
    sync "/mnt/$1/$number" "/mnt/$1"
    echo "synced $1 $number."
    if ((number == 20)); then touch "/run/$1-is-busy"; fi
  done
}

write_until_power_cut() {
  start_cluster
  blobweave volume create shared >/dev/null
  blobweave volume create block --size 256Mi >/dev/null
  mount_volume shared
  mount_volume block --fs-type ext4
  write_files shared &
  write_files block &
  timeout 300 bash -c 'until [[ -f /run/shared-is-busy && -f /run/block-is-busy ]]; do sleep 0.1; done'
  sleep "$((RANDOM % 3)).$RANDOM"
  echo unsynced >unsynced
  echo "cutting the power"
  # A reset at once: nothing is written back, and the page cache is lost.
  echo b >/proc/sysrq-trigger
}

# check_after_power_cut SHARED BLOCK: the numbers of the last files that were synced.
check_after_power_cut() {
  [[ ! -s unsynced ]] || fail "the page cache has outlived the power cut"
  start_cluster
  mount_volume shared
  mount_volume block --fs-type ext4
  for kind in shared block; do
    (($1 >= 20)) || fail "too few files were synced"
    for number in $(seq "$1"); do cmp "/mnt/$kind/$number" <(record "$number" "$(record_bytes "$number")"); done
    echo "power cut: all $1 synced files of the $kind volume are whole"
    shift
  done
  blobweave fsck
}

"$@"
