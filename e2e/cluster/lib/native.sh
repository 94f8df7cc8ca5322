# shellcheck shell=bash
# The cluster made of Kubernetes' own programs, with each host in namespaces on this machine.

# Prints why this machine cannot run it, if it cannot.
native_obstacle() {
  local program
  if ((EUID != 0)); then
    echo "it needs root"
  elif has_cgroup_v2 && [[ -f /sys/fs/cgroup/cgroup.type ]]; then
    echo "it needs the root of cgroup v2, which a container does not see"
  elif ! has_cgroup_v2 && [[ ! -d /sys/fs/cgroup/memory ]]; then
    echo "it needs the memory cgroup"
  elif ! unshare --mount --net --pid --fork true 2>/dev/null; then
    echo "it needs the right to make namespaces"
  else
    for program in runc busybox ip nft socat openssl /usr/lib/cni/ptp; do
      command -v "$program" >/dev/null || { echo "it needs $program (make setup installs it)" && break; }
    done
  fi
}

api_answers() { kubectl --request-timeout 5s get --raw /readyz; }
port_is_taken() { [[ -n $(ss --no-header --listening --tcp "sport = :$CLUSTER_PORT") ]]; }
node_is_ready() { kubectl wait "node/$(host_name "$1")" --for condition=Ready --timeout 5s; }

native_is_up() { host_init 0 >/dev/null && within 10 api_answers; }

native_up() {
  local number control
  control=$(host_dir 0)
  case $CLUSTER_DIR/:$CLUSTER_TOOLS/:$SOURCE/ in
    /var/lib/* | /var/log/* | /opt/* | /run/* | *:/var/lib/* | *:/var/log/* | *:/opt/* | *:/run/*)
      die "each node has its own /var/lib, /var/log, /opt and /run: keep CLUSTER_DIR, CLUSTER_TOOLS and the sources elsewhere" ;;
  esac
  if port_is_taken; then die "port $CLUSTER_PORT is in use: set CLUSTER_PORT to another"; fi
  build_tools servers
  make_pki
  start_host 0
  # The only way in. A socket file crosses network namespaces without joining them.
  (cd "$control" && spawn 0 relay socat "TCP-LISTEN:$CLUSTER_PORT,bind=127.0.0.1,reuseaddr,fork,nodelay" UNIX-CONNECT:api.sock)
  pack_upstream "$CLUSTER_DIR/images"
  within 180 api_answers || die "the API server did not start: read $control/kube-apiserver.log and boot.log beside it"
  for number in $(workers); do start_host "$number"; done
  for number in $(workers); do
    within 240 node_is_ready "$number" ||
      die "a node did not become ready: read $(host_dir "$number")/kubelet.log and boot.log beside it"
  done
  kubectl --namespace local-path-storage rollout status deployment --timeout "$((180 * CLUSTER_SLOWDOWN))s" >/dev/null ||
    die "the first pod did not start: read $CLUSTER_DIR/node*/kubelet.log"
}

native_load() {
  local number
  for number in $(possible_workers); do
    host_init "$number" >/dev/null || continue
    CONTAINERD_SUPPRESS_DEPRECATION_WARNINGS=1 on_host "$number" ctr --namespace k8s.io images import - <"$1" >/dev/null
  done
}

native_down() {
  local number
  for number in $(possible_workers) 0; do
    if [[ -d $(host_dir "$number") ]]; then stop_host "$number"; fi
  done
}
