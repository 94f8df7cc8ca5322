# shellcheck shell=bash
# Boots a worker node: containerd, a kubelet and kube-proxy, on a disk of its own.

# A fresh /sys shows this host's network devices, and its cgroups as the root.
hierarchies=$(cgroup_hierarchies)
umount --recursive --lazy /sys
mount --types sysfs sysfs /sys
mount --types fusectl fusectl /sys/fs/fuse/connections
for directory in /sys/fs/cgroup /run /dev/shm; do mount --types tmpfs tmpfs "$directory"; done
[[ $hierarchies ]] || mount --types cgroup2 cgroup2 /sys/fs/cgroup
while read -r controllers directory _ && [[ $controllers ]]; do
  mount --mkdir --types cgroup --options "${controllers/#name=/none,name=}" cgroup "$directory"
  # As under systemd, the daemons have one share of the cores. With one for each thread, they would starve the pods.
  if [[ ,$controllers, == *,cpu,* ]]; then
    mkdir -p "$directory/system"
    echo $$ >"$directory/system/cgroup.procs"
  fi
done <<<"$hierarchies"

for directory in /opt /var/lib /var/log; do
  mkdir -p "disk$directory"
  mount --bind "disk$directory" "$directory"
done

# A kubelet rewrites these, and they belong to no namespace. Let it write to plain files.
for setting in /proc/sys/{kernel/{keys/root_maxbytes,keys/root_maxkeys,panic,panic_on_oops},vm/{overcommit_memory,panic_on_oom}}; do
  mkdir -p "/run$(dirname "$setting")"
  echo "$(<"$setting")" >"/run$setting"
  mount --bind "/run$setting" "$setting"
done
# CSI drivers pass their mounts to the kubelet by propagation.
mount --make-rshared /

within 60 ip link show eth0
join_network eth0
# Without a route, a connection to a Service fails before kube-proxy's rules see it.
ip route add "$SERVICE_NETWORK" dev eth0
echo 1 >"/proc/sys/net/$FORWARDING"

mkdir -p cni
cat >cni/10-pods.conflist <<JSON
{
  "name": "pods",
  "cniVersion": "1.0.0",
  "plugins": [{
    "type": "ptp",
    "ipam": {
      "type": "host-local",
      "ranges": [[{"subnet": "$(pod_subnet "$NUMBER")"}]],
      "routes": [{"dst": "$DEFAULT_ROUTE"}],
      "dataDir": "/run/pod-addresses"
    }
  }]
}
JSON

cat >containerd.toml <<TOML
version = 3

[plugins."io.containerd.cri.v1.images".pinned_images]
sandbox = "localhost/sandbox:1"

[plugins."io.containerd.cri.v1.runtime"]
# Sandboxed machines may not lower an OOM score.
restrict_oom_score_adj = true

[plugins."io.containerd.cri.v1.runtime".cni]
conf_dir = "$PWD/cni"
bin_dirs = ["/usr/lib/cni"]
TOML
service containerd --config=containerd.toml
within 60 ctr version
for archive in "$CLUSTER_DIR"/images/*.tar "$CLUSTER_DIR/blobweave.tar"; do
  if [[ -f $archive ]]; then ctr --namespace k8s.io images import "$archive"; fi
done

cat >kubelet.yaml <<YAML
kind: KubeletConfiguration
apiVersion: kubelet.config.k8s.io/v1beta1
authentication:
  x509: {clientCAFile: "$PKI/ca.crt"}
clusterDomain: cluster.local
clusterDNS: ["$(host_address 0)"]
resolvConf: ""
volumePluginDir: "$PWD/volume-plugins"
# A container that a test has killed comes back at once, and not after 10, 20 and 40 s.
crashLoopBackOff: {maxContainerRestartPeriod: 2s}
# Take the machine as it is.
failCgroupV1: false
failSwapOn: false
oomScoreAdj: 0
# The disk is shared with the machine, and no image could be pulled again: never make room on it.
imageGCHighThresholdPercent: 100
evictionHard:
  imagefs.available: 0%
  nodefs.available: 0%
YAML
# No test reads cAdvisor's statistics, which it would gather for every container each 10 s.
service kubelet --config=kubelet.yaml --housekeeping-interval=60s --kubeconfig="$PKI/$NAME.yaml" --node-ip="$(host_address "$NUMBER")" \
  --node-labels="topology.kubernetes.io/zone=zone$NUMBER"

# A conntrack limit of 0 leaves the machine's alone.
service kube-proxy --kubeconfig="$KUBECONFIG" --cluster-cidr="$POD_NETWORK" --proxy-mode=nftables \
  --conntrack-max-per-core=0
