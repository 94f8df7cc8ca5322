# shellcheck shell=bash
# Boots the control plane, which is also the switch that the workers are plugged into.

ip link add switch type bridge
join_network switch
service socat UNIX-LISTEN:api.sock,fork,unlink-early TCP:127.0.0.1:6443,nodelay

service etcd --data-dir=etcd --unsafe-no-fsync --log-level=warn
# GKE's rule: a pod of a system priority class needs a quota for that class.
critical='{scopeName: PriorityClass, operator: In, values: [system-node-critical, system-cluster-critical]}'
cat >admission.yaml <<YAML
apiVersion: apiserver.config.k8s.io/v1
kind: AdmissionConfiguration
plugins:
  - name: ResourceQuota
    configuration:
      apiVersion: apiserver.config.k8s.io/v1
      kind: ResourceQuotaConfiguration
      limitedResources: [{resource: pods, matchScopes: [$critical]}]
YAML
# The plugin that guards owner references is on in OpenShift.
service kube-apiserver \
  --admission-control-config-file=admission.yaml \
  --advertise-address="$(host_address 0)" \
  --allow-privileged \
  --authorization-mode=Node,RBAC \
  --client-ca-file="$PKI/ca.crt" \
  --enable-admission-plugins=OwnerReferencesPermissionEnforcement \
  --etcd-servers=http://127.0.0.1:2379 \
  --kubelet-client-certificate="$PKI/admin.crt" \
  --kubelet-client-key="$PKI/admin.key" \
  --kubelet-preferred-address-types=InternalIP \
  --service-account-issuer=https://kubernetes.default.svc \
  --service-account-key-file="$PKI/api.crt" \
  --service-account-signing-key-file="$PKI/api.key" \
  --service-cluster-ip-range="$SERVICE_NETWORK" \
  --tls-cert-file="$PKI/api.crt" \
  --tls-private-key-file="$PKI/api.key"
within 180 kubectl get --raw /readyz

kubectl apply -f "$CLUSTER_TOOLS/share/snapshot-crds" -f "$CLUSTER_TOOLS/share/local-path.yaml"
kubectl apply --namespace local-path-storage -f - <<YAML
apiVersion: v1
kind: ResourceQuota
metadata: {name: helpers}
spec: {hard: {pods: 1G}, scopeSelector: {matchExpressions: [$critical]}}
YAML
# Unlike hostPath volumes, local ones honour a pod's fsGroup, as real disks do.
kubectl annotate --overwrite storageclass/local-path defaultVolumeType=local \
  storageclass.kubernetes.io/is-default-class=true

single_instance=(--kubeconfig="$KUBECONFIG" --leader-elect=false --secure-port=0)
service kube-scheduler "${single_instance[@]}"
# By default each controller makes 20 calls a second, and a claim that missed its volume waits 15 s for another try.
service kube-controller-manager "${single_instance[@]}" \
  --kube-api-qps=100 --kube-api-burst=200 --pvclaimbinder-sync-period=3s \
  --flex-volume-plugin-dir="$PWD/volume-plugins" \
  --root-ca-file="$PKI/ca.crt" \
  --service-account-private-key-file="$PKI/api.key"
service snapshot-controller --kubeconfig="$KUBECONFIG"

# kubeadm's CoreDNS caches answers for 30 s, which makes every new pod wait.
cache=
if ((CLUSTER_DNS_CACHE > 0)); then cache="cache $CLUSTER_DNS_CACHE"; fi
cat >Corefile <<CONFIG
. {
  $cache
  kubernetes cluster.local in-addr.arpa {
    kubeconfig "$KUBECONFIG"
    ttl $((CLUSTER_DNS_CACHE > 0 ? CLUSTER_DNS_CACHE : 5))
  }
}
CONFIG
service coredns
