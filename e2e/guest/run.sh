#!/usr/bin/env bash
# run.sh COMMAND...: runs a command as root under Debian 12's Linux 6.1 with cgroup v2, in software emulation.
#
# The guest has no network card. It sees this machine's files, and what it changes in them is lost when it ends. Only
# /disk, an ext4 that holds TMPDIR, is on a disk of its own. The exit status is the command's, or 125 if the guest
# stopped before that had ended.
#
# Settings: GUEST_DISK keeps /disk in this file; GUEST_MEMORY; GUEST_SECONDS, after which the guest is ended;
# GUEST_KERNEL, a directory into which another kernel's package is unpacked; GUEST_OPTIONS for the kernel.
set -euo pipefail
shopt -s inherit_errexit
here=$(cd "$(dirname "$0")" && pwd)
PATH=$PATH:/usr/sbin:/sbin
: "${CLUSTER_TOOLS:=${XDG_CACHE_HOME:-$HOME/.cache}/blobweave/tools}" "${GUEST_KERNEL:=$CLUSTER_TOOLS/guest}"
(($# > 0)) || { echo "usage: run.sh COMMAND..." >&2 && exit 2; }
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# The package is unpacked and not installed, which would add it to this machine's boot menu.
fetch_kernel() {
  local package
  package=$(apt-cache depends linux-image-amd64 | grep -om1 'linux-image-6\.1\..*') ||
    { echo "guest: apt offers no Linux 6.1: use Debian 12, or set GUEST_KERNEL" >&2 && exit 125; }
  (cd "$work" && apt-get download -qq -o APT::Sandbox::User="$(id -un)" "$package")
  rm -rf "$GUEST_KERNEL.new"
  mkdir -p "$GUEST_KERNEL.new"
  dpkg-deb -x "$work"/*.deb "$GUEST_KERNEL.new"
  mv -T "$GUEST_KERNEL.new" "$GUEST_KERNEL"
}

# The first file system has busybox, and the modules that it takes to reach this machine's files.
pack_initrd() {
  local root=$work/root module
  mkdir -p "$root"/{bin,lib/modules/"$release"}
  cp "$(command -v busybox)" "$root/bin"
  cp "$here/init.sh" "$root/init"
  cp "$modules/modules.dep" "$root/lib/modules/$release"
  for module in virtio_pci virtio_blk 9pnet_virtio 9p overlay; do
    { grep "/$module.ko:" "$modules/modules.dep" || true; } | tr -d : |
      (cd "$modules" && xargs -r cp --parents -t "$root/lib/modules/$release")
  done
  printf '%s\n' "$modules" >"$root/modules"
  {
    printf 'export PATH=%q HOME=%q CLUSTER_TOOLS=%q TMPDIR=/disk/tmp\n' "$PATH" "$HOME" "$CLUSTER_TOOLS"
    printf 'cd %q && exec' "$PWD"
    printf ' %q' "$@"
  } >"$root/command"
  (cd "$root" && find . | busybox cpio -o -H newc 2>/dev/null) >"$work/initrd"
}

[[ -d $GUEST_KERNEL/boot ]] || fetch_kernel
release=$(basename "$GUEST_KERNEL"/lib/modules/*)
modules=$(realpath "$GUEST_KERNEL/lib/modules/$release")
[[ -f $modules/modules.dep ]] || busybox depmod -b "$GUEST_KERNEL" "$release"
pack_initrd "$@"

disk=${GUEST_DISK:-$work/disk}
[[ -s $disk ]] || mkfs.ext4 -q -E lazy_itable_init=0,assume_storage_prezeroed=1 "$disk" 16G >/dev/null
timeout --foreground "${GUEST_SECONDS:-1800}" qemu-system-x86_64 -accel tcg -cpu max -smp 2 -m "${GUEST_MEMORY:-4G}" \
  -nodefaults -display none -no-reboot -serial stdio -serial "file:$work/status" \
  -drive "file=${disk//,/,,},format=raw,if=virtio" \
  -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap \
  -kernel "$GUEST_KERNEL/boot/vmlinuz-$release" -initrd "$work/initrd" \
  -append "console=ttyS0 quiet panic=-1 mitigations=off ${GUEST_OPTIONS:-}" </dev/null || true

status=$(tr -dc 0-9 <"$work/status")
[[ $status ]] || echo "guest: it stopped before the command had ended" >&2
exit "${status:-125}"
