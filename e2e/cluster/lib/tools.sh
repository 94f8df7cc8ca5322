# shellcheck shell=bash
# Builds programs from the Go modules pinned in go.mod. No container registry or release download is involved.

go_here() { CGO_ENABLED=0 GOTOOLCHAIN=auto go -C "$SOURCE" "$@"; }
module_version() { awk -v module="$1" '$1 == module {print $2}' "$SOURCE/go.mod"; }
module_dir() { go_here mod download "$1" && go_here list -m -f '{{.Dir}}' "$1"; }

# Go has switched to the toolchain that a go.mod asks for since 1.21.
go_is_usable() { [[ $(go env GOVERSION 2>/dev/null) =~ ^go1\.([0-9]+) ]] && ((BASH_REMATCH[1] >= 21)); }

go_programs() {
  local version minor stamp=k8s.io/component-base/version
  version=$(module_version k8s.io/kubernetes)
  IFS=. read -r _ minor _ <<<"$version"
  go_here build -mod=readonly -trimpath -o "$CLUSTER_TOOLS/bin/" \
    -ldflags "-s -w -X $stamp.gitVersion=$version -X $stamp.gitMajor=1 -X $stamp.gitMinor=$minor" "$@"
}

# What the tests need, whichever cluster they run on.
recipe_clients() {
  go_programs k8s.io/kubernetes/cmd/kubectl helm.sh/helm/v4/cmd/helm \
    github.com/kubernetes-csi/csi-test/v5/cmd/csi-sanity ./descriptors
  local snapshotter=github.com/kubernetes-csi/external-snapshotter
  mkdir -p "$CLUSTER_TOOLS"/share/snapshot-{crds,controller}
  install -m 644 "$(module_dir $snapshotter/client/v8)"/config/crd/*snapshot*.yaml "$CLUSTER_TOOLS/share/snapshot-crds"
  install -m 644 "$(module_dir $snapshotter/v8)"/deploy/kubernetes/snapshot-controller/*-controller.yaml \
    "$CLUSTER_TOOLS/share/snapshot-controller"
}

# Kubernetes itself, and the CSI sidecars: every `tool` of go.mod.
recipe_servers() {
  go_programs tool
  ln -sf server "$CLUSTER_TOOLS/bin/etcd" # Go names it after its module
  install -D -m 644 "$(module_dir github.com/rancher/local-path-provisioner)/deploy/local-path-storage.yaml" \
    "$CLUSTER_TOOLS/share/local-path.yaml"
}

# build_tools clients|servers: does nothing if that set was last built from the same sources.
build_tools() {
  local sources stamp=$CLUSTER_TOOLS/$1.built
  sources=$(cat "$SOURCE"/{go.mod,go.sum,lib/tools.sh} "$SOURCE"/*/*.go | sha256sum)
  if [[ -f $stamp && $(<"$stamp") == "$sources" ]]; then return; fi
  go_is_usable || die "building Kubernetes, kubectl and helm needs Go 1.21 or later on PATH"
  say "building the $1 into $CLUSTER_TOOLS; the first build of everything takes about 15 minutes on two cores"
  rm -f "$stamp"
  mkdir -p "$CLUSTER_TOOLS/bin"
  "recipe_$1"
  echo "$sources" >"$stamp"
}
