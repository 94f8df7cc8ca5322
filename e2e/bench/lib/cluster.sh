# shellcheck shell=bash
# A cluster of separate processes. A server runs on the host of its name if there is one, and otherwise on loopback.

declare -A SERVER=()
# Further flags for every provider, and for every server.
PROVIDER_FLAGS=()
SERVER_FLAGS=()
# With COUNTS_CALLS set, where each server has its metrics.
declare -A METRICS=()

blobweave() { "$BINARY" "$@"; }
quietly() { "$@" >/dev/null; }

# start_cluster MANAGERS SHARDS PROVIDERS: they are called manager1, shard1, provider1 and so on. It can start again.
start_cluster() {
  local number endpoints=()
  for number in $(seq "$1"); do endpoints+=("${ADDRESS[manager$number]:-127.0.0.1}:$((7400 + number))"); done
  BLOBWEAVE_ENDPOINT=$(IFS=, && echo "${endpoints[*]}")
  export BLOBWEAVE_ENDPOINT
  [[ ${BLOBWEAVE_CREDENTIALS:-} ]] || export BLOBWEAVE_INSECURE=1
  for number in $(seq "$1"); do serve version-manager "manager$number" $((7400 + number)); done
  for number in $(seq "$2"); do serve metadata-shard "shard$number" $((7500 + number)); done
  for number in $(seq "$3"); do serve provider "provider$number" $((7600 + number)) "${PROVIDER_FLAGS[@]}"; done
  [[ -e founded ]] || { quietly blobweave init --timeout 1m && touch founded; }
  quietly blobweave status --wait-healthy 2m
}

# serve ROLE NAME PORT FLAG...
serve() {
  local enter=() metrics=()
  [[ ! ${ADDRESS[$2]:-} ]] || enter=(nsenter --net="$2.net")
  if [[ ${COUNTS_CALLS:-} ]]; then
    METRICS[$2]=127.0.0.1:$(($3 + 1000))
    metrics=(--metrics-listen "${METRICS[$2]}")
  fi
  "${enter[@]}" "$BINARY" serve "$1" --data-dir "$2" --host "$2" --listen "${ADDRESS[$2]:-127.0.0.1}:$3" \
    --managers "$BLOBWEAVE_ENDPOINT" "${SERVER_FLAGS[@]}" "${metrics[@]}" "${@:4}" &>>"$2.log" &
  SERVER[$2]=$!
}

stop_cluster() {
  kill "${SERVER[@]}"
  wait "${SERVER[@]}"
  SERVER=()
}

# mount_volume HOST VOLUME FLAG...: on `mnt`. HOST may be empty.
mount_volume() {
  local enter=()
  [[ ! $1 ]] || enter=(nsenter --net="$1.net")
  mkdir -p mnt
  "${enter[@]}" "$BINARY" mount "$2" mnt --journal-dir "$PWD" "${@:3}" &>>mount.log &
  MOUNT=$!
  await mountpoint mnt
}

unmount_volume() {
  kill "$MOUNT"
  wait "$MOUNT"
}

# memory_mib FIELD PID...: the sum of a field of smaps_rollup.
memory_mib() {
  local pid
  for pid in "${@:2}"; do cat "/proc/$pid/smaps_rollup"; done | awk -v field="$1:" '$1 == field {kib += $2} END {print kib / 1024}'
}
