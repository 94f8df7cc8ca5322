# shellcheck shell=bash
# The cluster for machines that cannot run the native one. It pulls its images from their registries.

kind_obstacle() {
  if ! command -v kind >/dev/null; then
    echo "kind is not installed"
  elif ! kind get clusters &>/dev/null; then
    echo "kind finds no container engine"
  fi
}

kind_is_up() { kubectl --request-timeout 10s get --raw /readyz &>/dev/null; }

kind_up() {
  local number
  {
    echo "{kind: Cluster, apiVersion: kind.x-k8s.io/v1alpha4, networking: {apiServerPort: $CLUSTER_PORT}, nodes: ["
    for number in $(workers); do echo "  {role: worker, labels: {topology.kubernetes.io/zone: zone$number}},"; done
    echo "  {role: control-plane}]}"
  } >"$CLUSTER_DIR/kind.yaml"
  kind create cluster --name "$CLUSTER_NAME" --config "$CLUSTER_DIR/kind.yaml" --wait 5m >&2
  kubectl apply -f "$CLUSTER_TOOLS/share/snapshot-crds" -f "$CLUSTER_TOOLS/share/snapshot-controller" >&2
}

kind_load() { kind load image-archive --name "$CLUSTER_NAME" "$1" >&2; }

kind_down() { kind delete cluster --name "$CLUSTER_NAME" >&2; }
