#!/usr/bin/env bash
# cluster.sh BINARY: runs inside the guest. One Kubernetes node under cgroup v2 serves a claim, while its node plugin is
# upgraded and then killed.
set -euo pipefail
[[ $(hostname) == guest ]] || { echo "this is for the guest: run make soak-guest" >&2 && exit 2; }
root=$(cd "$(dirname "$0")/../.." && pwd)
export CLUSTER_DIR=/disk/cluster CLUSTER_WORKERS=1 CLUSTER_SLOWDOWN=5
if [[ $1 != try ]]; then exec "$root/e2e/cluster/cluster.sh" with "$1" "$0" try; fi

step() { echo "guest, at $(cut -d. -f1 /proc/uptime) s: $*"; }
in_writer() { kubectl exec writer-0 -- sh -euc "$1"; }
plugins() { kubectl --namespace blobweave-system "$@"; }
# Waits until the writer has gone on, and checks that it has lost no line and seen no error.
check_writer() {
  # shellcheck disable=SC2016
  in_writer 'before=$(wc -l </data/log); until [ $(wc -l </data/log) -gt $((before + 3)) ]; do [ ! -e /tmp/failed ]; sleep 1; done
    awk "\$1 != NR {exit 1}" /data/log'
}
trap '(($? == 0)) || { kubectl get pods --all-namespaces; kubectl events --all-namespaces --types=Warning; }' EXIT

step "the node is ready"
# The script's own timeouts suit a real machine, and it can be run again.
"$root/examples/one-node/try.sh" || "$root/examples/one-node/try.sh" || "$root/examples/one-node/try.sh"
step "two pods share a claim"
# shellcheck disable=SC2016
in_writer ': >/data/log; (exec 3>>/data/log; n=0; while n=$((n + 1)); echo $n >&3; do sleep 0.1; done; : >/tmp/failed) >/dev/null 2>&1 &'
check_writer

upgrade() { helm upgrade blobweave "$root/charts/blobweave" --namespace blobweave-system --reuse-values --set logLevel=info; }
# Without this annotation the plugin passes for one of the first release.
marker=cluster-autoscaler.kubernetes.io/enable-ds-eviction
plugins annotate pods --selector app.kubernetes.io/component=csi-node "$marker-"
[[ $(upgrade 2>&1) == *"whose mounts would end"* ]]
plugins annotate pods --selector app.kubernetes.io/component=csi-node "$marker=false"
upgrade >/dev/null
plugins rollout status daemonset/blobweave-csi-node --timeout=15m
until [[ $(plugins get pods --selector app.kubernetes.io/component=csi-node --output name | wc -l) == 1 ]]; do sleep 5; done
check_writer
step "the mount has outlived an upgrade"

plugins delete pods --selector app.kubernetes.io/component=csi-node --grace-period=1
check_writer
step "the mount has outlived its plugin"
