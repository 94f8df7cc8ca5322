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
# A workload uses the files that earlier ones have left.
all_workloads=(write read mapping read-4k read-4k-compressible write-4k-fsync read-4k-beside-fsync eight-writers untar
  read-files remove-files checkpoint)
read -ra workloads <<<"${WORKLOADS:-${all_workloads[*]}}"
declare -A UNIT=([read-4k]=op/s [read-4k-compressible]=op/s [read-4k-beside-fsync]=op/s [write-4k-fsync]=op/s
  [untar]=files/s [read-files]=files/s [remove-files]=files/s ["network for checkpoint"]=MB ["network for mapping"]=KiB)
# Against the best peer, unless it says otherwise.
declare -A TARGET=([write]=1.5 [read]=1.5 [eight-writers]=1.5 [read-4k]=1.8 [untar]=2 [checkpoint]=2
  [read-4k-compressible]="0.8 of read-4k" [read-4k-beside-fsync]="0.7 of read-4k" [read-files]=2 [remove-files]=2
  ["network for checkpoint"]=0.033 ["network for mapping"]="256 KiB")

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
  local row ours system speeds=()
  TARGET[write-4k-fsync]=$( (($1 == 1)) && echo 1.1 || echo 2)
  for row in "${workloads[@]}"; do [[ $row == mapping ]] || speeds+=("$row"); done
  table "Copies: $1" Workload Unit blobweave "${peers[@]}" "Against the best peer" Target "Of the local disk"
  for row in "${speeds[@]}"; do
    ours=$(median "$row" "blobweave $1")
    line "$row" "${UNIT[$row]:-MB/s}" "$(cells "$row" "$1")" \
      "$(times_as_much "$ours" "$(of_peers "$row" "$1" | tail -n 1)")" "${TARGET[$row]}" \
      "$(percent "$ours" "$(median "$row" "disk 1")")"
  done
  for row in "CPU for "{write,read,eight-writers} "network for "{checkpoint,mapping}; do
    ours=$(median "$row" "blobweave $1")
    [[ $ours ]] || continue
    line "$row" "${UNIT[$row]:-s/GB}" "$(cells "$row" "$1")" \
      "$(ratio %.3g 1 "$ours" "$(of_peers "$row" "$1" | head -n 1)")" "${TARGET[$row]:-}" \
      "$(percent "$ours" "$(median "$row" "disk 1")")"
  done
  ((${#peers[@]} > 0)) || return 0
  {
    printf '%s\t' workload blobweave "${peers[@]}" && echo
    for row in "${speeds[@]}"; do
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
    [[ $row != mapping ]] || continue
    line "$row" "$(cell_and_range "$row" "disk 1")" "$(cell_and_range "$row" "blobweave 1")" \
      "$(cell_and_range "$row" "blobweave-tls 1")" \
      "$(percent "$(median "$row" "blobweave-tls 1")" "$(median "$row" "blobweave 1")")"
  done
}

main() {
  local peer copies row
  for row in "${workloads[@]}"; do
    [[ " ${all_workloads[*]} " == *" $row "* ]] || die "WORKLOADS has $row: choose from ${all_workloads[*]}"
  done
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
