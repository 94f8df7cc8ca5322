# shellcheck shell=bash
# A host is a set of namespaces, a cgroup in every hierarchy, and a directory that is its disk.
# Its processes are always found through its cgroups: a saved process id could be someone else's after a crash.

# Moves the calling process into the cgroups of host $1. A kubelet removes the pod cgroups that it does not know,
# so no two may see the same tree.
enter_cgroups() {
  local controllers mount place group
  # In v2 only the root may have both processes and children with controllers, so a host cannot be below our own cgroup.
  if has_cgroup_v2; then
    group=/sys/fs/cgroup/$CLUSTER_NAME-$1
    echo "$group" >>"$(host_dir "$1")/cgroups"
    enable_controllers /sys/fs/cgroup
    mkdir -p "$group"
    echo "$BASHPID" >"$group/cgroup.procs"
    return
  fi
  while read -r controllers mount place; do
    group=$mount${place%/}/$CLUSTER_NAME-$1
    echo "$group" >>"$(host_dir "$1")/cgroups"
    mkdir -p "$group"
    if [[ $controllers == *cpuset* ]]; then
      cat "$group/../cpuset.cpus" >"$group/cpuset.cpus"
      cat "$group/../cpuset.mems" >"$group/cpuset.mems"
    fi
    echo "$BASHPID" >"$group/cgroup.procs"
  done <<<"$(cgroup_hierarchies)"
}

# enable_controllers CGROUP: for its children, in v2.
enable_controllers() { sed 's/[^ ]*/+&/g' "$1/cgroup.controllers" >"$1/cgroup.subtree_control"; }

# Empties the top of worker $1's cgroups in v2, so that its kubelet can use controllers below. It fails if a process has
# forked meanwhile.
move_daemons_down() {
  local group=/sys/fs/cgroup/$CLUSTER_NAME-$1 pid
  mkdir -p "$group/system"
  while read -r pid; do echo "$pid" >"$group/system/cgroup.procs" || true; done <<<"$(<"$group/cgroup.procs")"
  enable_controllers "$group"
}

# find_in_cgroups HOST EXPRESSION...
find_in_cgroups() {
  local group list
  list=$(host_dir "$1")/cgroups
  [[ -f $list ]] || return 0
  while read -r group; do
    if [[ -d $group ]]; then find "$group" "${@:2}" 2>/dev/null || true; fi
  done <"$list"
}

host_processes() { find_in_cgroups "$1" -name cgroup.procs -exec cat {} + | sort -un; }

# The id, as this machine sees it, of the host's process 1. Containers have one too, a level further down.
host_init() {
  local pid depth
  depth=$(awk '$1 == "NSpid:" {print NF}' /proc/self/status)
  for pid in $(host_processes "$1"); do
    if awk -v depth="$depth" '$1 == "NSpid:" && NF == depth + 1 && $NF == 1 {found = 1} END {exit !found}' \
      "/proc/$pid/status" 2>/dev/null; then
      echo "$pid"
      return
    fi
  done
  return 1
}

on_host() {
  local init
  init=$(host_init "$1") || die "$(host_name "$1") is not running"
  nsenter --target "$init" --mount --net --pid --uts -- "${@:2}"
}

# spawn HOST LOG COMMAND...: in the host's cgroups, and detached from this terminal.
spawn() {
  (
    enter_cgroups "$1"
    exec setsid "${@:3}"
  ) </dev/null &>>"$(host_dir "$1")/$2.log" &
  disown
}

start_host() {
  local name
  name=$(host_name "$1")
  mkdir -p "$(host_dir "$1")"
  spawn "$1" boot unshare --fork --kill-child --pid --mount-proc --mount --net --uts --ipc --cgroup \
    "$SOURCE/boot/init.sh" "$1"
  within 30 host_init "$1" || die "$name did not boot: read $(host_dir "$1")/boot.log"
  if (($1 > 0)); then
    ! has_cgroup_v2 || within 30 move_daemons_down "$1" || die "cannot enable the cgroup controllers of $name"
    ip link add "$name" netns "$(host_init 0)" type veth peer name eth0 netns "$(host_init "$1")"
    on_host 0 ip link set "$name" up master switch
  fi
}

# Ends the FUSE connections of the host's volumes, on which a killed process could otherwise wait for ever.
abort_mounts() {
  local init device path
  init=$(host_init "$1") || return 0
  while read -r device path; do
    [[ $path == /var/lib/kubelet/* ]] || continue
    echo 1 2>/dev/null >"/proc/$init/root/sys/fs/fuse/connections/${device#0:}/abort" || true
  done < <(fuse_mounts "$init" | sort -u -k1,1)
}

# The loop devices of the host's raw block volumes. No namespace owns them, and nothing else would free them.
raw_devices() {
  local init link
  init=$(host_init "$1") || return 0
  for link in "/proc/$init/root/var/lib/kubelet/plugins/kubernetes.io/csi/volumeDevices/staging"/*/device; do
    [[ ! -L $link ]] || readlink "$link"
  done
}

# The kubelet holds each with a second one.
free_device() {
  [[ $(cat "/sys/block/${1##*/}/loop/backing_file" 2>/dev/null) == /disk ]] || return 0
  losetup --associated "$1" --noheadings --output NAME | xargs -r losetup --detach
  losetup --detach "$1"
}

kill_processes() {
  local pids
  mapfile -t pids < <(host_processes "$1")
  ((${#pids[@]} > 0)) || return 0
  kill -KILL "${pids[@]}"
  return 1
}

remove_cgroups() {
  find_in_cgroups "$1" -depth -type d -delete
  [[ -z $(find_in_cgroups "$1" -maxdepth 0) ]]
}

# Like pulling the plug, except that the page cache survives. The disk stays.
stop_host() {
  local name device devices
  name=$(host_name "$1") devices=$(raw_devices "$1")
  if (($1 > 0)); then (on_host 0 ip link delete "$name") 2>/dev/null || true; fi
  abort_mounts "$1"
  within 60 kill_processes "$1" || die "these processes of $name do not end: $(host_processes "$1" | xargs)"
  for device in $devices; do free_device "$device"; done
  within 30 remove_cgroups "$1" || die "cannot remove the cgroups listed in $(host_dir "$1")/cgroups"
  rm -f "$(host_dir "$1")/cgroups"
}
