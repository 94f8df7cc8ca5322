#!/usr/bin/env bash
# growth.sh BINARY: idle memory, and what ten times the data costs.
set -euo pipefail
shopt -s inherit_errexit
# shellcheck source-path=SCRIPTDIR
{
  source "${0%/*}/lib/sandbox.sh"
  source "${0%/*}/lib/figures.sh"
  source "${0%/*}/lib/cluster.sh"
}

read -ra kinds <<<"${KINDS-files versions volumes GiB}"
declare -A SMALLER=([files]=100000 [versions]=20000 [volumes]=1000 [GiB]=100)
FILES_PER_DIRECTORY=1000

idle() {
  start_cluster 1 1 1
  sleep 5
  record idle Pss "$(memory_mib Pss "${SERVER[@]}")"
  record idle Rss "$(memory_mib Rss "${SERVER[@]}")"
}

bench() { blobweave bench --volume data --json "$@"; }

# Each thousand is a put of its own, so nothing larger has to be made on the local disk.
grow_files() {
  mkdir directory
  (cd directory && seq $FILES_PER_DIRECTORY | xargs touch)
  seq $(($1 / FILES_PER_DIRECTORY)) | xargs -P 2 -I NAME "$BINARY" put directory data/NAME
}
grow_versions() { bench commit --clients 50 --count $(($1 / 50)); }
grow_volumes() { bench clone --clients 50 --count $(($1 / 50)); }
grow_GiB() { bench stat --count 1 --fill "$1Gi"; }

restart() { start_cluster 1 1 1 && blobweave volume ls; }

# grow KIND AMOUNT
grow() {
  local workload size
  start_cluster 1 1 1
  quietly blobweave volume create data -o replicas=1
  quietly "grow_$1" "$2"
  quietly bench write --clients 1 --size 1Mi
  size=$(blobweave ls data/blobweave-bench/blob --json | jq '.[0].size')
  for workload in stat read-4k write-4k clone; do
    record $workload "$*" "$(bench $workload --clients 1 --size "$size" --count 100 | jq '.[0].medianMs')"
  done
  record collection "$*" "$(seconds blobweave gc)"
  record memory "$*" "$(awk '$1 == "VmHWM:" {print $2 / 1024}' "/proc/${SERVER[manager1]}/status")"
  stop_cluster
  record restart "$*" "$(seconds restart)"
}

round() {
  local kind
  isolated idle
  for kind in "${kinds[@]}"; do
    isolated grow "$kind" "${SMALLER[$kind]}"
    isolated grow "$kind" $((SMALLER[$kind] * 10))
  done
}

report() {
  local kind amount row cells
  table "An idle cluster of one server of each role" Memory MiB Target
  line "Shared pages counted once" "$(cell idle Pss)" 100
  line "The sum of the resident sizes" "$(cell idle Rss)" ""
  table "Ten times the data" Holding {stat,read-4k,write-4k,clone}", ms" "Collection, s" "Restart, s" "Manager's peak, MiB"
  for kind in "${kinds[@]}"; do
    for amount in "${SMALLER[$kind]}" $((SMALLER[$kind] * 10)); do
      cells=()
      for row in stat read-4k write-4k clone collection restart memory; do cells+=("$(cell $row "$kind $amount")"); done
      line "$amount $kind" "${cells[@]}"
    done
  done
}

main() {
  local kind
  for kind in "${kinds[@]}"; do [[ ${SMALLER[$kind]:-} ]] || die "KINDS has $kind: choose from ${!SMALLER[*]}"; done
  rounds round
  describe_machine
  report
}

dispatch "$@"
