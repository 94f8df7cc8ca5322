# shellcheck shell=bash
# Namespaces that everything runs in, and hosts on links of a set speed.

ROUNDS=${ROUNDS:-3}

die() { echo "${0##*/}: $*" >&2 && exit 1; }

# dispatch BINARY: the last line of a benchmark. It runs the benchmark's `main`, or what `isolated` asks for.
dispatch() {
  if [[ ${1:-} == --inside ]]; then
    cd "$2" || exit
    ip link set lo up
    "${@:3}"
    exit
  fi
  [[ -x ${1:-} ]] || die "name the program to measure, such as target/release/blobweave"
  ((EUID == 0)) || die "run it as root: it makes namespaces and mounts"
  [[ $ROUNDS =~ ^[1-9][0-9]*$ ]] || die "ROUNDS must be a number from 1 up"
  # A variable of the caller's must not send anything to another cluster, or change what is measured.
  unset "${!BLOBWEAVE_@}" "${!OTEL_@}" "${!AWS_@}" RUST_LOG
  BINARY=$(realpath "$1")
  SCRATCH=$(mktemp -d "${BENCH_DIR:-/var/tmp}/blobweave-bench.XXXXXX")
  trap 'rm -rf --one-file-system "$SCRATCH"' EXIT
  chmod 755 "$SCRATCH"
  export BINARY SCRATCH FIGURES=$SCRATCH/figures BLOBWEAVE_LOG=error
  : >"$FIGURES"
  main
}

# isolated FUNCTION ARGUMENT...: in an empty directory, with a network of its own. All that it starts ends with it.
isolated() {
  local dir=$SCRATCH/work status=0
  echo "$*" >&2
  mkdir "$dir"
  timeout --foreground --signal KILL "${LIMIT:-20m}" \
    unshare --net --mount --uts --pid --fork --mount-proc --kill-child "$0" --inside "$dir" "$@" || status=$?
  ((status == 0)) || { tail -n 20 "$dir"/*.log >&2; die "\`$*\` failed"; }
  rm -rf --one-file-system "$dir"
  sync -f "$SCRATCH"
}

rounds() {
  local round
  for round in $(seq "$ROUNDS"); do
    echo "round $round of $ROUNDS" >&2
    "$@"
  done
}

# await COMMAND...: until it succeeds, for two minutes at most.
await() {
  local deadline=$((SECONDS + 120))
  until "$@" &>/dev/null; do
    ((SECONDS < deadline)) || die "\`$*\` still fails"
    sleep 0.2
  done
}

declare -A ADDRESS=()

# add_host NAME [MB_PER_SECOND]: a network namespace on the bridge, with that speed in each direction.
add_host() {
  local number=$((${#ADDRESS[@]} + 2))
  if ((number == 2)); then
    ip link add switch up type bridge
    ip address add 10.1.0.1/24 dev switch
  fi
  ADDRESS[$1]=10.1.0.$number
  touch "$1.net"
  unshare --net="$1.net" ip link set lo up
  ip link add "port$number" master switch up type veth peer name uplink netns "$PWD/$1.net"
  on "$1" ip address add "${ADDRESS[$1]}/24" dev uplink
  on "$1" ip link set uplink up
  if (($# > 1)); then
    # The bucket holds a millisecond of a fast link, and one segmented packet of a slow one.
    local shape=(root tbf rate "$2mbps" burst 128k latency 20ms)
    tc qdisc add dev "port$number" "${shape[@]}"
    on "$1" tc qdisc add dev uplink "${shape[@]}"
  fi
}

NEAR_END=10.2.0.1
DELAY=$(realpath "${BASH_SOURCE[0]%/*}")/delay.py

# add_distant_host NAME MILLISECONDS: a network namespace that reaches this one at NEAR_END, with that round trip.
add_distant_host() {
  ADDRESS[$1]=10.2.0.2
  touch "$1.net"
  unshare --net="$1.net" ip link set lo up
  python3 "$DELAY" "$(calculate "$2 / 2")" near far &
  await ip link show far
  ip link set far netns "$PWD/$1.net"
  ip address add $NEAR_END/24 dev near
  ip link set near mtu 9000 up
  on "$1" ip address add "${ADDRESS[$1]}/24" dev far
  on "$1" ip link set far mtu 9000 up
}

on() { nsenter --net="$PWD/$1.net" "${@:2}"; }

# tcp_rate FROM TO: what one TCP connection carries, in MB/s.
tcp_rate() {
  on "$2" iperf3 --server --one-off >/dev/null &
  await listens "$2" 5201
  on "$1" iperf3 --client "${ADDRESS[$2]}" --time 3 --json | jq '.end.sum_received.bits_per_second / 8e6'
}

listens() { [[ $(on "$1" ss -Hltn "sport = $2") ]]; }
