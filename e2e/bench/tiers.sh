#!/usr/bin/env bash
# tiers.sh BINARY: writes with each durability, and reads from each tier, side by side.
#
# The client, the provider and an S3 server are on links of one speed. The provider's disk has half that.
set -euo pipefail
shopt -s inherit_errexit
# shellcheck source-path=SCRIPTDIR
{
  source "${0%/*}/lib/sandbox.sh"
  source "${0%/*}/lib/figures.sh"
  source "${0%/*}/lib/cluster.sh"
}

LINK_MB=${LINK_MB:-50}
DATA_MIB=${DATA_MIB:-192}

# A file system of its own, so that the limit holds for nothing else.
mount_slow_disk() {
  local device slow=$((LINK_MB * 500000))
  mkdir provider1
  truncate -s $((DATA_MIB * 8 + 512))M image
  mkfs.ext4 -q -E lazy_itable_init=0,lazy_journal_init=0 image
  mount -o loop image provider1
  rmdir provider1/lost+found
  device=$(mountpoint -d provider1)
  if [[ -e $CGROUP/io.max ]]; then
    echo "$device rbps=$slow wbps=$slow" >"$CGROUP/io.max"
  else
    echo "$device $slow" | tee "$CGROUP"/blkio.throttle.{read,write}_bps_device >/dev/null
  fi
}

start() {
  start_cluster 1 1 1
  echo "${SERVER[provider1]}" >"$CGROUP/cgroup.procs"
}

prepare() {
  local host
  add_host manager1
  for host in client provider1 s3; do add_host $host "$LINK_MB"; done
  add_host shard1
  mount_slow_disk
  head -c "${DATA_MIB}M" /dev/urandom >data
}

# measure ROW ARGUMENT...
measure() {
  local took
  took=$(seconds on client "$BINARY" "${@:2}")
  record "$1" rate "$(calculate "$DATA_MIB * 2^20 / 1e6 / $took")"
}

on_provider() {
  local durability
  prepare
  start
  for durability in disk memory; do
    # Each is a tenant of its own, so that neither finds the other's pages.
    quietly blobweave volume create $durability --tenant $durability -o replicas=1 -o durability=$durability
    measure "Write, \`durability: $durability\`" put data $durability/data
    quietly blobweave volume sync $durability
  done
  measure "Read from RAM" get memory/data -
  stop_cluster
  # Only this disk's files leave the kernel's cache.
  find provider1 -type f -exec dd if={} iflag=nocache count=0 status=none \;
  start
  measure "Read from disk" get disk/data -
}

in_archive() {
  prepare
  mkdir -p objects/bucket
  on s3 s3s-fs --host "${ADDRESS[s3]}" --access-key key --secret-key secret objects &>s3.log &
  await listens s3 8014
  export AWS_ACCESS_KEY_ID=key AWS_SECRET_ACCESS_KEY=secret AWS_ENDPOINT=http://${ADDRESS[s3]}:8014 AWS_ALLOW_HTTP=true
  SERVER_FLAGS=(--archive s3://bucket/bench) PROVIDER_FLAGS=(--capacity $((DATA_MIB / 8))Mi)
  start
  quietly blobweave volume create cold -o replicas=1
  quietly blobweave put data cold/data
  quietly blobweave archive
  measure "Read from the archive" get cold/data -
}

round() {
  isolated on_provider
  isolated in_archive
}

main() {
  local row
  export CGROUP=/sys/fs/cgroup/blkio/${SCRATCH##*/}
  [[ -d ${CGROUP%/*} ]] || CGROUP=${CGROUP/blkio\//}
  mkdir "$CGROUP"
  trap 'rmdir "$CGROUP"; rm -rf --one-file-system "$SCRATCH"' EXIT
  rounds round
  describe_machine
  table "$DATA_MIB MiB, on links of $LINK_MB MB/s and a disk of $((LINK_MB / 2)) MB/s" "" MB/s
  for row in "Write, \`durability: "{disk,memory}\` "Read from "{RAM,disk,"the archive"}; do
    line "$row" "$(cell_and_range "$row" rate)"
  done
}

dispatch "$@"
