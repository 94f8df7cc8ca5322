#!/bin/busybox sh
# shellcheck shell=dash
# Process 1 of the guest. It puts a layer in RAM over the host's files, and runs /command there.
set -e
if [ "${1:-}" = run ]; then
  status=0
  bash /run/command </dev/null || status=$?
  echo "$status" >/dev/ttyS1
  exec /run/busybox poweroff -f
fi

/bin/busybox --install -s /bin
mkdir -p /proc /dev /host /layer /new
mount -t proc proc /proc
mount -t devtmpfs dev /dev
modprobe -a virtio_pci virtio_blk 9pnet_virtio 9p overlay
mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
mount -t tmpfs layer /layer
mkdir /layer/upper /layer/work
mount -t overlay -o lowerdir=/host,upperdir=/layer/upper,workdir=/layer/work root /new

mkdir -p /new/disk /new/lib/modules
ln -s "$(cat /modules)" /new/lib/modules/
mount -t proc proc /new/proc
mount -t sysfs sysfs /new/sys
mount -t cgroup2 cgroup2 /new/sys/fs/cgroup
mount -t devtmpfs dev /new/dev
mkdir /new/dev/shm /new/dev/pts
mount -t tmpfs shm /new/dev/shm
mount -t devpts devpts /new/dev/pts
ln -s /proc/self/fd /new/dev/fd
ln -s fd/0 /new/dev/stdin
ln -s fd/1 /new/dev/stdout
ln -s fd/2 /new/dev/stderr
mount -t tmpfs run /new/run
cp /bin/busybox /init /command /new/run
ln -s busybox /new/run/modprobe
chroot /new /run/modprobe -a crc32c_generic ext4 fuse loop
echo /run/modprobe >/proc/sys/kernel/modprobe
chmod 666 /new/dev/fuse
mount -t ext4 /dev/vda /new/disk
mkdir -p /new/disk/tmp
chmod 1777 /new/disk/tmp

hostname guest
ip link set lo up
stty -onlcr
exec switch_root /new /run/busybox sh /run/init run
