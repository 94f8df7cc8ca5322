#!/usr/bin/env bash
# operations.sh BINARY: small operations beside the released program: what each costs, and what distance and wear do.
set -euo pipefail
shopt -s inherit_errexit
FILES=${FILES:-5000}
SIZE_MIB=${SIZE_MIB:-256}
# shellcheck source-path=SCRIPTDIR
{
  source "${0%/*}/lib/sandbox.sh"
  source "${0%/*}/lib/figures.sh"
  source "${0%/*}/lib/cluster.sh"
  source "${0%/*}/lib/workloads.sh"
  source "${0%/*}/lib/ledger.sh"
}

read -ra parts <<<"${PARTS:-ledger distance wear}"
read -ra programs <<<"${PROGRAMS:-today released}"
LEDGER_ROWS=("write-4k-fsync, 1 copy" "write-4k-fsync, 3 copies" "write-4k-fsync, 3 copies, 1 manager" read-4k
  "commit, 1 manager" "commit, 3 managers" read-files remove-files)
OVERWRITES=10
WRITES_PER_SYNC=64

# The functions that measure take the program's name first, as the column of their figures.
use_program() { [[ $1 == today ]] || BINARY=$RELEASED_BINARY; }

# start MANAGERS COPIES [OPTION...]
start() {
  start_cluster "$1" 1 3
  quietly blobweave volume create bench -o "replicas=$2" "${@:3}"
  mount_volume "${CLIENT_HOST:-}" bench
}

mount_afresh() {
  unmount_volume
  mount_volume "${CLIENT_HOST:-}" bench
  drop_page_cache
}

write_large() { quietly run_fio --filename large --size "${SIZE_MIB}M" --bs 1M --rw write --end_fsync 1; }

# These print how many operations they have made, and how many a second.
small_io() {
  run_fio --filename large --size "${SIZE_MIB}M" --bs 4k --runtime $SMALL_SECONDS "$@" | jq -r '"\(.total_ios) \(.iops)"'
}
commits() { blobweave bench commit --clients 64 -o replicas=1 --json | jq -r '.[0] | "\(.calls) \(.rate)"'; }
read_files() { echo "$FILES $(python3 "$FILE_WORKLOADS" read mnt/samples "$FILES")"; }
remove_files() { echo "$FILES $(calculate "$FILES / $(seconds remove_samples)")"; }

unpack_samples() {
  python3 "$FILE_WORKLOADS" pack samples.tar "$FILES"
  tar -xf samples.tar -C mnt --no-same-owner
  sync mnt
  mount_afresh
}

# ledger_of_one PROGRAM
ledger_of_one() {
  use_program "$1"
  COUNTS_CALLS=1
  start 1 1
  write_large
  mount_afresh
  record_ledger read-4k "$1" small_io --rw randread --direct 1 --numjobs 8
  record_ledger "write-4k-fsync, 1 copy" "$1" small_io --rw randwrite --fsync 1
  unpack_samples
  record_ledger read-files "$1" read_files
  record_ledger remove-files "$1" remove_files
  record_ledger "commit, 1 manager" "$1" commits
}

# ledger_of_three PROGRAM MANAGERS
ledger_of_three() {
  local row="write-4k-fsync, 3 copies"
  use_program "$1"
  COUNTS_CALLS=1
  start "$2" 3
  write_large
  mount_afresh
  (($2 > 1)) || row+=", 1 manager"
  record_ledger "$row" "$1" small_io --rw randwrite --fsync 1
  (($2 == 1)) || record_ledger "commit, 3 managers" "$1" commits
}

# distance PROGRAM: the mount is on a host of its own, 1 ms of round trip from the servers.
distance() {
  local server
  use_program "$1"
  add_distant_host client 1
  for server in manager1 shard1 provider{1..3}; do
    ADDRESS[$server]=$NEAR_END
    ln -s /proc/$$/ns/net "$server.net"
  done
  CLIENT_HOST=client
  start 1 1
  unpack_samples
  record "round trip" "$1" "$(ping -qc 200 -i 0.005 "${ADDRESS[client]}" | awk -F / '/^rtt/ {print $5}')"
  record "distant read-files" "$1" "$(read_files | cut -d ' ' -f 2)"
  record "distant remove-files" "$1" "$(remove_files | cut -d ' ' -f 2)"
}

read_rate() { run_fio --filename large --size "${SIZE_MIB}M" --bs 1M --rw read | jq .bw_bytes; }

# segment_bytes PREFIX: on the disks of the servers whose names begin so.
segment_bytes() { du --block-size 1 --total "$1"*/segment-* 2>/dev/null | tail -n 1 | cut -f 1; }

# written_bytes PREFIX: what those servers have written to their disks since they started.
written_bytes() {
  local name
  for name in "${!SERVER[@]}"; do [[ $name != "$1"* ]] || cat "/proc/${SERVER[$name]}/io"; done |
    awk '$1 == "write_bytes:" {bytes += $2} END {printf "%.0f\n", bytes}'
}

# Waits until the mount has made no version for longer than it waits before a rewrite.
await_rest() {
  local earlier=none latest=
  until [[ $earlier == "$latest" ]]; do
    earlier=$latest
    sleep 6
    latest=$(blobweave volume show bench --json | jq .version)
  done
}

# wear PROGRAM: every block is overwritten in each pass, in another order and with other bytes.
wear() {
  local pass fresh written size=$((SIZE_MIB << 20))
  use_program "$1"
  start 1 1 -o keepFor=0
  write_large
  mount_afresh
  fresh=$(read_rate)
  written=$(written_bytes "")
  for pass in $(seq $OVERWRITES); do
    quietly run_fio --filename large --size "${SIZE_MIB}M" --bs 4k --rw randwrite --fsync $WRITES_PER_SYNC --end_fsync 1 \
      --randseed "$((pass + 100))"
  done
  await_rest
  mount_afresh
  # A collection spares what the one before it has not seen.
  for _ in 1 2 3; do quietly blobweave gc; done
  record "wear providers" "$1" "$(calculate "$(segment_bytes provider) / $size")"
  record "wear nodes" "$1" "$(calculate "$(segment_bytes shard) / $size")"
  record "wear amplification" "$1" "$(calculate "($(written_bytes "") - $written) / $OVERWRITES / $size")"
  mount_afresh
  record "wear read" "$1" "$(calculate "$(read_rate) / $fresh")"
  quietly blobweave fsck
}

measures() { [[ " ${parts[*]} " == *" $1 "* ]]; }

round() {
  local program
  for program in "${programs[@]}"; do
    if measures ledger; then
      isolated ledger_of_one "$program"
      isolated ledger_of_three "$program" 3
      isolated ledger_of_three "$program" 1
    fi
    if measures distance; then isolated distance "$program"; fi
  done
  if measures wear; then isolated wear today; fi
}

against_released() { times_as_much "$(median "$1" today)" "$(median "$1" released)"; }

report() {
  local row
  if measures ledger; then
    table "For each operation; the released program's figures are in brackets" Operation "${LEDGER_COLUMNS[@]}" \
      "Speed against the released"
    for row in "${LEDGER_ROWS[@]}"; do
      line "$row" "$(ledger_cells "$row" today released)" "$(against_released "$row: ${LEDGER_COLUMNS[0]}")"
    done
    printf '\nThe target for commits with one manager is 3.5 times the released speed.\n'
  fi
  if measures distance; then
    table "$FILES small files, with $(cell "round trip" today) ms of round trip" Workload "Files a second" Released \
      "Against the released" Target
    for row in read-files remove-files; do
      line "$row" "$(cell "distant $row" today)" "$(cell "distant $row" released)" "$(against_released "distant $row")" 5
    done
  fi
  if measures wear; then
    table "A file of $SIZE_MIB MiB after $OVERWRITES overwrites in random order" "" Measured Target
    line "On the providers, against its size" "$(cell "wear providers" today)" "At most 1.5"
    line "Nodes, against its size" "$(cell "wear nodes" today)" "Under 0.05"
    line "Reading it in sequence, against a fresh file" "$(cell_and_range "wear read" today)" 0.7
    line "Bytes written to all servers' disks, for each byte" "$(cell "wear amplification" today)" ""
  fi
}

main() {
  local name
  for name in "${parts[@]}"; do
    [[ $name =~ ^(ledger|distance|wear)$ ]] || die "PARTS has $name: choose from ledger distance wear"
  done
  for name in "${programs[@]}"; do
    [[ $name =~ ^(today|released)$ ]] || die "PROGRAMS has $name: choose from today released"
  done
  RELEASED_BINARY=$("${0%/*}/../released/build.sh")
  export RELEASED_BINARY
  rounds round
  describe_machine
  report
}

dispatch "$@"
