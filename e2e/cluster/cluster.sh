#!/usr/bin/env bash
# A local Kubernetes for tests and trials. docs/development.md describes it.
set -euo pipefail
shopt -s inherit_errexit
lib=$(dirname "${BASH_SOURCE[0]}")/lib
# shellcheck source-path=SCRIPTDIR/lib
{
  source "$lib/common.sh"
  source "$lib/tools.sh"
  source "$lib/images.sh"
  source "$lib/pki.sh"
  source "$lib/hosts.sh"
  source "$lib/native.sh"
  source "$lib/kind.sh"
}

usage() {
  cat >&2 <<'TEXT'
usage: cluster.sh COMMAND
  up [BINARY]       start the cluster unless it runs, load an image of BINARY, and print the kubeconfig's path
  down              remove all of it
  load ARCHIVE      import an image archive into every node
  with BINARY CMD   run CMD on a fresh cluster, and take that down whatever happens
  tools             build kubectl, helm and csi-sanity, and print their directory
  backend           print native or kind, or why this machine can run neither
  run N CMD         run CMD on host N, where 0 is the control plane (native only)
  stop N, start N   kill every process of node N; boot it on its disk, or as a new node (native only)
settings: CLUSTER_DIR, CLUSTER_PORT, CLUSTER_WORKERS, CLUSTER_FAMILY, CLUSTER_TOOLS, CLUSTER_SLOWDOWN, CLUSTER_DNS_CACHE
TEXT
  exit 2
}

# Marks the directory as ours, and keeps the settings that the cluster was started with.
RECORD=$CLUSTER_DIR/blobweave-cluster

read_record() { [[ -f $RECORD ]] && read -r BACKEND CLUSTER_WORKERS CLUSTER_FAMILY <"$RECORD"; }
require_cluster() { read_record || die "there is no cluster in $CLUSTER_DIR: run make cluster"; }

backend() {
  local native kind
  native=$(native_obstacle)
  if [[ -z $native ]]; then echo native && return; fi
  kind=$(kind_obstacle)
  if [[ -z $kind ]]; then echo kind && return; fi
  die "this machine can run neither the native cluster ($native) nor kind ($kind)"
}

down() (
  read_record || return 0
  "${BACKEND}_down"
  rm -rf --one-file-system "$CLUSTER_DIR"
)

is_up() (read_record && [[ -f $CLUSTER_DIR/started ]] && "${BACKEND}_is_up")

start_afresh() {
  [[ $CLUSTER_WORKERS =~ ^[1-9]$ ]] || die "CLUSTER_WORKERS must be from 1 to 9"
  [[ $CLUSTER_PORT =~ ^[1-9][0-9]*$ ]] || die "CLUSTER_PORT must be a port number"
  BACKEND=$(backend)
  [[ $BACKEND:$CLUSTER_FAMILY =~ :IPv4$|^native:IPv6$ ]] || die "CLUSTER_FAMILY must be IPv4, or IPv6 on the native cluster"
  down
  if [[ -e $CLUSTER_DIR ]]; then
    rmdir "$CLUSTER_DIR" 2>/dev/null || die "$CLUSTER_DIR holds other files: set CLUSTER_DIR to a new or empty directory"
  fi
  mkdir -p "$(dirname "$CLUSTER_DIR")"
  mkdir -m 700 "$CLUSTER_DIR" "$CLUSTER_DIR/images"
  echo "$BACKEND $CLUSTER_WORKERS $CLUSTER_FAMILY" >"$RECORD"
  say "starting $CLUSTER_WORKERS nodes ($BACKEND) in $CLUSTER_DIR"
  "${BACKEND}_up"
  touch "$CLUSTER_DIR/started"
}

load() {
  [[ -f $1 ]] || die "there is no image archive at '$1': name a file from docker save"
  require_cluster
  "${BACKEND}_load" "$1"
}

up() {
  build_tools clients
  if ! is_up; then start_afresh; fi
  if (($# > 0)); then
    pack_blobweave "$CLUSTER_DIR/blobweave.tar" "$1"
    load "$CLUSTER_DIR/blobweave.tar"
  fi
  echo "$KUBECONFIG"
}

# The cluster is about to go, and with it the evidence.
keep_logs() {
  local kept=$CLUSTER_DIR-logs.tar.gz
  read_record || return 0
  (cd "$CLUSTER_DIR" && shopt -s nullglob && tar -czf "$kept" "${RECORD##*/}" ./*/*.log ./*/disk/var/log) 2>/dev/null || true
  say "the logs of $CLUSTER_DIR, those of pods among them, are kept in $kept"
}

with() {
  trap '(($? == 0)) || keep_logs; down' EXIT
  trap 'exit 130' INT TERM HUP
  down
  up "$1" >/dev/null
  "${@:2}"
}

native_host() {
  require_cluster
  [[ $BACKEND == native ]] || die "only the native cluster can do that"
  [[ $1 =~ ^[0-9]$ ]] || die "hosts are numbered from 0 to 9"
}

case ${1:-}:$# in
  up:[12] | down:1 | load:2 | backend:1) "$@" ;;
  tools:1)
    build_tools clients
    echo "$CLUSTER_TOOLS/bin"
    ;;
  with:*)
    (($# > 2)) || usage
    "$@"
    ;;
  run:*)
    (($# > 2)) || usage
    native_host "$2"
    on_host "${@:2}"
    ;;
  stop:2 | start:2)
    native_host "$2"
    (($2 > 0)) || die "the control plane is also the network: use down and up"
    stop_host "$2"
    if [[ $1 == start ]]; then start_host "$2"; fi
    ;;
  *) usage ;;
esac
