# shellcheck shell=bash
# Settings and helpers of every script here, on this machine and inside the hosts.

SOURCE=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
: "${CLUSTER_DIR:=/var/tmp/blobweave-cluster}" "${CLUSTER_PORT:=17443}" "${CLUSTER_WORKERS:=3}" "${CLUSTER_FAMILY:=IPv4}"
# Multiplies the timeouts, for a machine that is emulated.
export CLUSTER_SLOWDOWN=${CLUSTER_SLOWDOWN:-1}
export CLUSTER_DNS_CACHE=${CLUSTER_DNS_CACHE:-0}
: "${CLUSTER_TOOLS:=${XDG_CACHE_HOME:-$HOME/.cache}/blobweave/tools}"
[[ $CLUSTER_DIR == /* ]] || CLUSTER_DIR=$PWD/$CLUSTER_DIR
[[ $CLUSTER_TOOLS == /* ]] || CLUSTER_TOOLS=$PWD/$CLUSTER_TOOLS
export SOURCE CLUSTER_DIR CLUSTER_PORT CLUSTER_WORKERS CLUSTER_FAMILY CLUSTER_TOOLS
export PATH=$CLUSTER_TOOLS/bin:$PATH:/usr/sbin:/sbin KUBECONFIG=$CLUSTER_DIR/kubeconfig
# Kubernetes, kubectl and the Go compiler then collect garbage less often: cores are scarcer than memory.
export GOGC=${GOGC:-300}

# Names what lives outside the directory (cgroups, kind's containers), so that two clusters never meet.
CLUSTER_NAME=blobweave-$(cksum <<<"$CLUSTER_DIR" | cut -d' ' -f1)
export CLUSTER_NAME

# These networks exist only in the cluster's namespaces, which have no route out. Host 0 is the control plane.
if [[ $CLUSTER_FAMILY == IPv6 ]]; then
  export POD_NETWORK=fd00:212::/32 SERVICE_NETWORK=fd00:213::/112 API_SERVICE_ADDRESS=fd00:213::1
  export API_ENDPOINT="[fd00:211::10]:6443" HOST_PREFIX_BITS=64 DEFAULT_ROUTE=::/0 FORWARDING=ipv6/conf/all/forwarding
  host_address() { echo "fd00:211::$((10 + $1))"; }
  pod_subnet() { echo "fd00:212:$1::/64"; }
else
  export POD_NETWORK=10.212.0.0/16 SERVICE_NETWORK=10.213.0.0/16 API_SERVICE_ADDRESS=10.213.0.1
  export API_ENDPOINT=10.211.0.10:6443 HOST_PREFIX_BITS=24 DEFAULT_ROUTE=0.0.0.0/0 FORWARDING=ipv4/ip_forward
  host_address() { echo "10.211.0.$((10 + $1))"; }
  pod_subnet() { echo "10.212.$1.0/24"; }
fi
host_name() { if (($1 == 0)); then echo control; else echo "node$1"; fi; }
host_dir() { echo "$CLUSTER_DIR/$(host_name "$1")"; }
# Those that the cluster starts with, and those that can be started later.
workers() { seq "$CLUSTER_WORKERS"; }
possible_workers() { seq 9; }

say() { echo "cluster: $*" >&2; }
die() {
  say "$@"
  exit 1
}

# within SECONDS COMMAND...: repeats the command quietly until it succeeds, and fails when the time is up.
within() {
  local deadline=$((SECONDS + $1 * CLUSTER_SLOWDOWN))
  until "${@:2}" &>/dev/null; do
    ((SECONDS < deadline)) || return 1
    sleep 0.2
  done
}

has_cgroup_v2() { [[ -f /sys/fs/cgroup/cgroup.controllers ]]; }

# One line per cgroup v1 hierarchy: its controllers as a mount option, its mount point, and our place in it.
cgroup_hierarchies() {
  local controllers place
  while IFS=: read -r _ controllers place; do
    if [[ -n $controllers ]]; then echo "$controllers /sys/fs/cgroup/${controllers#name=} $place"; fi
  done </proc/self/cgroup
}

# fuse_mounts PID: the device number and mount point of each FUSE mount that a process sees.
fuse_mounts() { awk '/ - fuse(blk)?[. ]/ {print $3, $5}' "/proc/$1/mountinfo"; }
