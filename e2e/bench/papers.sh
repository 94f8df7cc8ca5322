#!/usr/bin/env bash
# papers.sh BINARY: the experiments of the BlobSeer and checkpoint papers, on links that are slower than the cores.
set -euo pipefail
shopt -s inherit_errexit
# shellcheck source-path=SCRIPTDIR
{
  source "${0%/*}/lib/sandbox.sh"
  source "${0%/*}/lib/figures.sh"
  source "${0%/*}/lib/cluster.sh"
  source "${0%/*}/lib/workloads.sh"
}

read -ra experiments <<<"${EXPERIMENTS:-one_client many_writers shards}"
GIGABIT=117
WRITERS=16
WRITER_LINK=3
SHARD_COUNTS=(1 2 4 8)
SHARD_LINK=0.1

# cluster_on_links SHARDS SHARD_LINK PROVIDERS PROVIDER_LINK
cluster_on_links() {
  local number
  add_host manager1
  for number in $(seq "$1"); do add_host "shard$number" "$2"; done
  for number in $(seq "$3"); do add_host "provider$number" "$4"; done
  start_cluster 1 "$1" "$3"
}

new_volume() { quietly blobweave volume create "$1" --tenant "$1" -o replicas=1 "${@:2}"; }

# bench HOST ARGUMENT...: prints the rate of each workload.
bench() { on "$1" "$BINARY" bench --json "${@:2}" | jq '.[].rate'; }

# write_and_read ROW VOLUME ARGUMENT...
write_and_read() {
  local workload
  for workload in write read; do
    record "$1" $workload "$(bench client $workload --volume "$2" --clients 1 --size 512Mi "${@:3}")"
  done
}

text_rate() {
  new_volume "text-$1" -o "compression=$1"
  quietly blobweave put "$SCRATCH/text" "text-$1/text"
  local took
  took=$(seconds on client "$BINARY" get "text-$1/text" -)
  record text "$1" "$(calculate "$(stat -c %s "$SCRATCH/text") / 1e6 / $took")"
}

# fio's latencies are those of the writes alone, and its bandwidth counts the last fsync too.
checkpoint() {
  local report
  new_volume "$1" -o "writeMode=$1"
  mount_volume client "$1"
  report=$(run_fio --filename checkpoint --size 512M --bs 1M --rw write --end_fsync 1)
  record "$1" seen "$(jq '1048576e3 / .lat_ns.mean' <<<"$report")"
  record "$1" stored "$(jq '.bw_bytes / 1e6' <<<"$report")"
  unmount_volume
}

one_client() {
  add_host client $GIGABIT
  cluster_on_links 1 $GIGABIT 4 $GIGABIT
  record tcp write "$(tcp_rate client provider1)"
  record tcp read "$(tcp_rate provider1 client)"

  new_volume plain
  write_and_read plain plain
  new_volume unsampled -o compression=none
  record unsampled write "$(bench client write --volume unsampled --clients 1 --size 512Mi)"

  new_volume huge -o pageSize=64Ki
  quietly blobweave bench stat --count 1 --volume huge --fill 1Ti
  write_and_read huge huge --offset 700Gi

  text_rate none
  text_rate lz4
  checkpoint stream
  checkpoint staged
}

# cores_in_use BUSY_SECONDS TIME: their share since then, in percent.
cores_in_use() { calculate "100 * ($(busy_seconds) - $1) / ($(now) - $2) / $(nproc)"; }

# writers COUNT: each on a host of its own, and all in one blob.
writers() {
  local number pids=() since
  since=("$(busy_seconds)" "$(now)")
  for number in $(seq "$1"); do
    bench "writer$number" write --volume shared --clients 1 --size 96Mi --offset $((number * 96))Mi >"rate$number" &
    pids+=($!)
  done
  for number in "${pids[@]}"; do wait "$number"; done
  record writers "$1" "$(jq -s 'add / length' rate*)"
  record "cores of writers" "$1" "$(cores_in_use "${since[@]}")"
  rm rate*
}

many_writers() {
  local number
  for number in $(seq $WRITERS); do add_host "writer$number" $WRITER_LINK; done
  cluster_on_links 1 $WRITER_LINK $WRITERS $WRITER_LINK
  new_volume shared -o pageSize=64Ki
  for number in 1 $WRITERS; do writers "$number"; done
}

# Only the shards' links are slow. Each write has 128 pages, so its extents go to them as a list.
# Nodes have up to three copies, so each link carries 1, 1, 3/4 and 3/8 of them.
with_shards() {
  local number since rate took most
  for number in manager1 provider{1..4} writers; do add_host "$number"; done
  for number in $(seq "$1"); do add_host "shard$number" $SHARD_LINK; done
  start_cluster 1 "$1" 4
  new_volume shared -o pageSize=4Ki
  ulimit -n "$(ulimit -Hn)"
  since=("$(busy_seconds)" "$(now)")
  rate=$(bench writers write --volume shared --clients 360 --size 512Ki --timeout 5m)
  took=$(calculate "$(now) - ${since[1]}")
  record cores "$1" "$(cores_in_use "${since[@]}")"
  most=$(for number in $(seq "$1"); do received_bytes uplink on "shard$number"; done | sort -n | tail -n 1)
  record shards "$1" "$rate"
  record "busiest link" "$1" "$(calculate "100 * $most / $took / ($SHARD_LINK * 1e6)")"
}

round() {
  local experiment count
  for experiment in "${experiments[@]}"; do
    case $experiment in
      one_client | many_writers) isolated "$experiment" ;;
      shards) for count in "${SHARD_COUNTS[@]}"; do isolated with_shards "$count"; done ;;
      *) die "EXPERIMENTS has $experiment: choose from one_client, many_writers and shards" ;;
    esac
  done
}

# share TITLE ROW COLUMN WHOLE_ROW WHOLE_COLUMN PAPER TARGET
share() {
  [[ $(median "$2" "$3") ]] || return 0
  line "$1" "$(cell "$2" "$3") of $(cell "$4" "$5")" "$(percent "$(median "$2" "$3")" "$(median "$4" "$5")")" "${@:6}"
}

report() {
  local count mode
  table "The papers' experiments" Experiment MB/s Ours Paper Target
  share "Each of $WRITERS writers, against one alone" writers $WRITERS writers 1 89% 92%
  share "One client reading, against TCP" plain read tcp read 83% 95%
  share "One client writing, against TCP" plain write tcp write 77% 95%
  share "Reading 64 KiB pages in a 1 TiB blob, against TCP" huge read tcp read 82% 97%
  share "Writing 64 KiB pages in a 1 TiB blob, against TCP" huge write tcp write 77% 97%
  share "Writing random data with sampling, against without" plain write unsampled write "Nearly 100%" 98%
  share "Reading text with lz4, against raw" text lz4 text none 130% 150%
  for mode in stream staged; do
    share "Checkpoint, \`$mode\`: as the program sees it" $mode seen tcp write 94% ""
    share "Checkpoint, \`$mode\`: until stored" $mode stored tcp write 60% 90%
  done
  [[ ! $(median writers 1) ]] || printf '\nWith %s writers, the cores were %s%% in use.\n' $WRITERS "$(cell "cores of writers" $WRITERS)"
  [[ $(median shards 1) ]] || return 0
  table "360 writers, 4 KiB pages, shards on links of $SHARD_LINK MB/s" Shards "MB/s in all" \
    "The busiest shard's link in use, %" "The cores in use, %"
  for count in "${SHARD_COUNTS[@]}"; do
    line "$count" "$(cell_and_range shards "$count")" "$(cell "busiest link" "$count")" "$(cell cores "$count")"
  done
  for count in "${SHARD_COUNTS[@]}"; do printf '%s\t%s\n' "$count" "$(median shards "$count")"; done |
    plot shards "set xlabel 'Metadata shards'; set ylabel 'MB/s of 360 writers'; plot 'data' with linespoints pt 7 notitle"
}

main() {
  find /usr/include -type f -name '*.h' -print0 | sort -z | xargs -0 cat >"$SCRATCH/text"
  rounds round
  describe_machine
  report
}

dispatch "$@"
