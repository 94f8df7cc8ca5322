#!/usr/bin/env bash
# tiers.sh BINARY: writes with each durability, and reads from each tier, side by side. It needs root.
#
# The client, the cluster and an S3 server are three hosts on links of one speed. The provider's disk has half that.
set -euo pipefail

LINK_MB=${LINK_MB:-50}
DATA_MIB=${DATA_MIB:-192}
ROUNDS=${ROUNDS:-3}

if [[ ${INSIDE:-} != 1 ]]; then
  ((EUID == 0)) || { echo "tiers.sh: run it as root" >&2 && exit 1; }
  scratch=$(mktemp -d /var/tmp/blobweave-bench.XXXXXX)
  cgroup=/sys/fs/cgroup/blkio/${scratch##*/}
  [[ -d ${cgroup%/*} ]] || cgroup=${cgroup/blkio\//}
  mkdir "$cgroup"
  trap 'rmdir "$cgroup"; rm -rf --one-file-system "$scratch"' EXIT
  # Every process, mount and link ends with these namespaces.
  INSIDE=1 unshare --net --mount --pid --fork --mount-proc --kill-child "$0" "$(realpath "$1")" "$scratch" "$cgroup"
  exit
fi
binary=$1 cgroup=$3
cd "$2"
export BLOBWEAVE_INSECURE=1 BLOBWEAVE_ENDPOINT=10.1.0.2:7400 BLOBWEAVE_LOG=error
export AWS_ACCESS_KEY_ID=key AWS_SECRET_ACCESS_KEY=secret AWS_ENDPOINT=http://10.2.0.2:8014 AWS_ALLOW_HTTP=true

on() { nsenter "--net=$PWD/$1.net" "${@:2}"; }

# link NUMBER FROM TO: FROM becomes 10.NUMBER.0.1, and TO becomes 10.NUMBER.0.2.
link() {
  local end hosts=("" "$2" "$3")
  on "$2" ip link add "link$1" type veth peer name "link$1" netns "$PWD/$3.net"
  for end in 1 2; do
    on "${hosts[end]}" ip address add "10.$1.0.$end/24" dev "link$1"
    on "${hosts[end]}" ip link set "link$1" up
    on "${hosts[end]}" tc qdisc add dev "link$1" root tbf rate "${LINK_MB}mbps" burst 1mb latency 50ms
  done
}

# start NAME ARGUMENT...: a cluster of one server of each role, whose provider is on the slow disk.
start() {
  local role common=(--managers "$BLOBWEAVE_ENDPOINT" "${@:2}")
  servers=()
  for role in "version-manager 7400 $1" "metadata-shard 7401 $1" "provider 7402 disk/$1"; do
    read -r -a role <<<"$role"
    (
      [[ ${role[0]} != provider ]] || { echo 0 >"$cgroup/cgroup.procs" && common+=(--capacity "$capacity"); }
      exec nsenter "--net=$PWD/cluster.net" "$binary" serve "${role[0]}" --listen "10.1.0.2:${role[1]}" \
        --data-dir "${role[2]}-${role[0]}" "${common[@]}" >/dev/null
    ) &
    servers+=($!)
  done
  [[ -e $1.founded ]] || { client init --timeout 1m && touch "$1.founded"; }
  client status --wait-healthy 1m
}

stop() {
  kill "${servers[@]}"
  wait "${servers[@]}"
}

client() { on client "$binary" "$@" >/dev/null; }

# measure ROW ARGUMENT...
measure() {
  local began=${EPOCHREALTIME/[.,]/}
  client "${@:2}"
  echo $(((DATA_MIB << 20) * 10 / (${EPOCHREALTIME/[.,]/} - began))) >>"rate $1"
}

for host in client cluster s3; do
  touch $host.net
  unshare --net=$host.net ip link set lo up
done
link 1 client cluster
link 2 cluster s3
mkdir -p disk objects/bucket
truncate -s $((DATA_MIB * 8 + 512))M image
mkfs.ext4 -q image
mount -o loop image disk
device=$(mountpoint -d disk) slow=$((LINK_MB * 500000))
if [[ -e $cgroup/io.max ]]; then
  echo "$device rbps=$slow wbps=$slow" >"$cgroup/io.max"
else
  echo "$device $slow" | tee "$cgroup"/blkio.throttle.{read,write}_bps_device >/dev/null
fi
on s3 s3s-fs --host 10.2.0.2 --access-key key --secret-key secret objects &>/dev/null &

for round in $(seq "$ROUNDS"); do
  head -c "${DATA_MIB}M" /dev/urandom >data
  capacity=$((DATA_MIB * 4))Mi
  start "plain$round"
  for durability in disk memory; do
    # Each is a tenant of its own, so that neither finds the other's pages.
    client volume create $durability --tenant $durability -o replicas=1 -o durability=$durability
    measure "write, durability $durability" put data $durability/data
    client volume sync $durability
  done
  measure "read from RAM" get memory/data -
  stop
  # Only this disk's files leave the kernel's cache.
  find disk -type f -exec dd if={} iflag=nocache count=0 status=none \;
  start "plain$round"
  measure "read from disk" get disk/data -
  stop

  capacity=$((DATA_MIB / 8))Mi
  start "archived$round" --archive "s3://bucket/$round"
  client volume create cold -o replicas=1
  client put data cold/data
  client archive
  measure "read from the archive" get cold/data -
  stop
  rm -r disk/plain* disk/archived*
done

echo "$DATA_MIB MiB; links of $LINK_MB MB/s; a disk of $((LINK_MB / 2)) MB/s; the median of $ROUNDS rounds, and their range"
for row in "write, durability "{disk,memory} "read from "{RAM,disk,"the archive"}; do
  sort -n "rate $row" | awk -v row="$row" '{rates[NR] = $1 / 10}
    END {printf "%-26s %6.1f MB/s  (%.1f to %.1f)\n", row, rates[int((NR + 1) / 2)], rates[1], rates[NR]}'
done
