#!/usr/bin/env bash
# peers.sh BINARY: the same workloads through the mounts of Blobweave and its peers. docs/performance.md has the method.
set -euo pipefail
shopt -s inherit_errexit
# shellcheck source-path=SCRIPTDIR
{
  source "${0%/*}/lib/sandbox.sh"
  source "${0%/*}/lib/figures.sh"
  source "${0%/*}/lib/cluster.sh"
  source "${0%/*}/lib/systems.sh"
  source "${0%/*}/lib/workloads.sh"
}

read -ra peers <<<"${PEERS-moosefs glusterfs cephfs seaweedfs juicefs}"
read -ra baselines <<<"${BASELINES-disk blobweave-tls}"
read -ra all_copies <<<"${COPIES:-1 3}"
read -ra workloads <<<"${WORKLOADS:-write read read-4k write-4k-fsync eight-writers untar checkpoint}"
declare -A UNIT=([read-4k]=op/s [write-4k-fsync]=op/s [untar]=files/s)
declare -A TARGET=([write]=1.5 [read]=1.5 [eight-writers]=1.5 [read-4k]=1.2 [write-4k-fsync]=1.2 [untar]=2 [checkpoint]=2)

# measure SYSTEM COPIES
measure() {
  local workload
  name_this_host
  mkdir mnt
  "$1_start" "$2" &>>system.log
  "$1_mount" &>>system.log
  for workload in "${workloads[@]}"; do "workload_$workload" "$1" "$1 $2"; done
}

round() {
  local system copies
  for system in "${baselines[@]}"; do isolated measure "$system" 1; done
  for copies in "${all_copies[@]}"; do
    for system in blobweave "${peers[@]}"; do isolated measure "$system" "$copies"; done
  done
}

# of_peers ROW COPIES: their medians, from the lowest up.
of_peers() {
  local peer
  for peer in "${peers[@]}"; do median "$1" "$peer $2"; done | sort -g
}

# cells ROW COPIES
cells() {
  local system
  for system in blobweave "${peers[@]}"; do printf '%s | ' "$(cell "$1" "$system $2")"; done | sed 's/ | $//'
}

report() {
  local row ours system
  table "Copies: $1" Workload Unit blobweave "${peers[@]}" "Against the best peer" Target "Of the local disk"
  for row in "${workloads[@]}"; do
    ours=$(median "$row" "blobweave $1")
    line "$row" "${UNIT[$row]:-MB/s}" "$(cells "$row" "$1")" \
      "$(times_as_much "$ours" "$(of_peers "$row" "$1" | tail -n 1)")" "${TARGET[$row]}" \
      "$(percent "$ours" "$(median "$row" "disk 1")")"
  done
  for row in "CPU for "{write,read,eight-writers} "network for checkpoint"; do
    ours=$(median "$row" "blobweave $1")
    [[ $ours ]] || continue
    line "$row" "$([[ $row == CPU* ]] && echo s/GB || echo MB)" "$(cells "$row" "$1")" \
      "$(ratio %.3g 1 "$ours" "$(of_peers "$row" "$1" | head -n 1)")" "$([[ $row == CPU* ]] || echo 0.033)" \
      "$(percent "$ours" "$(median "$row" "disk 1")")"
  done
  ((${#peers[@]} > 0)) || return 0
  {
    printf '%s\t' workload blobweave "${peers[@]}" && echo
    for row in "${workloads[@]}"; do
      printf '%s\t' "$row"
      for system in blobweave "${peers[@]}"; do
        printf '%s\t' "$(times_as_much "$(median "$row" "$system $1")" "$(of_peers "$row" "$1" | tail -n 1)")"
      done
      echo
    done
  } | plot "peers-$1" "set title 'Copies: $1'; set ylabel 'Speed, where the best peer has 1'; set key outside below
    set style data histograms; set style fill solid; plot for [at=2:$((${#peers[@]} + 2))] 'data' using at:xtic(1) title columnhead"
}

report_baselines() {
  local row
  table "One copy, with the range of the rounds" Workload "Local disk" "Plain TCP" "Mutual TLS" "TLS keeps"
  for row in "${workloads[@]}"; do
    line "$row" "$(cell_and_range "$row" "disk 1")" "$(cell_and_range "$row" "blobweave 1")" \
      "$(cell_and_range "$row" "blobweave-tls 1")" \
      "$(percent "$(median "$row" "blobweave-tls 1")" "$(median "$row" "blobweave 1")")"
  done
}

main() {
  local peer copies row
  for row in "${workloads[@]}"; do [[ ${TARGET[$row]:-} ]] || die "WORKLOADS has $row: choose from ${!TARGET[*]}"; done
  for peer in "${peers[@]}"; do
    [[ $("${peer}_version" 2>/dev/null) ]] || die "$peer is no peer, or is not installed: run \`make bench-peers\`"
  done
  INPUTS=$(mktemp -d /dev/shm/blobweave-bench.XXXXXX)
  export INPUTS
  trap 'rm -rf --one-file-system "$SCRATCH" "$INPUTS"' EXIT
  make_inputs
  rounds round
  describe_machine
  for peer in "${peers[@]}"; do echo "- $peer $("${peer}_version")"; done
  for copies in "${all_copies[@]}"; do report "$copies"; done
  ((${#baselines[@]} == 0)) || report_baselines
}

dispatch "$@"
