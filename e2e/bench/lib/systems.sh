# shellcheck shell=bash
# The systems that are compared. Each has one metadata server and three storage servers, and syncs what is synced.
#
# NAME_start COPIES starts the servers, NAME_mount mounts on `mnt`, and NAME_version says what runs.

# MooseFS and GlusterFS take no loopback address.
HERE=10.1.0.1

name_this_host() {
  ip address add $HERE/32 dev lo
  hostname here
  printf '%s\n' '127.0.0.1 localhost' "$HERE here" >hosts
  mount --bind hosts /etc/hosts
}

# remount NAME: empties the caches of the client.
remount() {
  if [[ $1 == blobweave* ]]; then
    unmount_volume
    stop_cluster
    start_cluster "$MANAGERS" 1 3
  elif [[ $1 != disk ]]; then
    umount mnt
    rm -rf cache
  fi
  "$1_mount"
}

disk_start() { :; }
disk_mount() { :; }

blobweave_start() {
  MANAGERS=${MANAGERS:-$1}
  start_cluster "$MANAGERS" 1 3
  blobweave volume create bench -o "replicas=$1"
}
blobweave_mount() { mount_volume "" bench; }

blobweave-tls_start() {
  blobweave credentials authority authority
  blobweave credentials issue member --authority authority --member
  export BLOBWEAVE_CREDENTIALS=$PWD/member
  blobweave_start "$1"
}
blobweave-tls_mount() { blobweave_mount; }

moosefs_start() {
  local number
  mkdir master
  echo -n 'MFSM NEW' >master/metadata.mfs
  echo "$HERE / rw,admin,alldirs,maproot=0" >master/exports
  moosefs_serve mfsmaster master "EXPORTS_FILENAME = $PWD/master/exports"
  for number in 1 2 3; do
    mkdir -p chunks$number/disk
    echo "$PWD/chunks$number/disk" >chunks$number/disks
    moosefs_serve mfschunkserver chunks$number "HDD_CONF_FILENAME = $PWD/chunks$number/disks" "MASTER_HOST = $HERE" \
      "CSSERV_LISTEN_PORT = $((9500 + number))" "HDD_FSYNC_BEFORE_CLOSE = 1"
  done
  moosefs_mount
  mfssetgoal "$1" mnt
  await moosefs_has_all_disks
  umount mnt
}
moosefs_serve() {
  printf '%s\n' WORKING_{USER,GROUP}" = root" "DATA_PATH = $PWD/$2" "${@:3}" >"$2/settings"
  "$1" -c "$PWD/$2/settings" start
}
# A chunk server takes no chunks until it has scanned its disk.
moosefs_has_all_disks() {
  rm -f mnt/probe
  touch mnt/probe
  mfssetgoal 3 mnt/probe
  echo probe | dd of=mnt/probe conv=fsync
  [[ $(mfscheckfile mnt/probe) == *"with 3 copies"* ]]
}
moosefs_mount() { mfsmount -H $HERE mnt; }
moosefs_version() { dpkg-query -Wf '${Version}' moosefs-master; }

glusterfs_start() {
  local layout=()
  (($1 == 1)) || layout=(replica "$1")
  mkdir glusterd
  mount --bind glusterd /var/lib/glusterd
  mkdir -p /var/log/glusterfs /run/gluster
  mount -t tmpfs logs /var/log/glusterfs
  mount -t tmpfs sockets /run/gluster
  glusterd
  await gluster pool list
  gluster --mode=script volume create bench "${layout[@]}" "here:$PWD/brick"{1..3} force
  gluster volume start bench
  await glusterfs_has_all_bricks
}
glusterfs_has_all_bricks() { (($(gluster volume status bench detail | grep -c '^Online *: Y') == 3)); }
glusterfs_mount() { mount -t glusterfs here:bench "$PWD/mnt"; }
glusterfs_version() { dpkg-query -Wf '${Version}' glusterfs-server; }

cephfs_start() {
  local osd id
  id=$(</proc/sys/kernel/random/uuid)
  export CEPH_CONF=$PWD/ceph.conf
  cat >ceph.conf <<END
[global]
fsid = $id
mon_host = $HERE
auth_client_required = none
auth_cluster_required = none
auth_service_required = none
log_file = /dev/null
run_dir = $PWD
mon_data = $PWD/monitor
mds_data = $PWD/mds
mon_allow_pool_size_one = true
osd_pool_default_size = $1
osd_crush_chooseleaf_type = 0
[osd]
osd_data = $PWD/osd\$id
osd_crush_update_on_start = false
osd_class_update_on_start = false
bluestore_block_create = true
bluestore_block_size = $((16 << 30))
END
  mkdir monitor mds osd{0..2}
  monmaptool monitors --create --fsid "$id" --add only $HERE
  ceph-mon --id only --mkfs --monmap monitors
  ceph-mon --id only
  for osd in 0 1 2; do
    id=$(</proc/sys/kernel/random/uuid)
    # A monitor that has just started refuses a command now and then.
    await ceph osd new "$id"
    await ceph osd crush add osd.$osd 1 root=default
    ceph-osd --id $osd --osd-uuid "$id" --mkfs
    ceph-osd --id $osd
  done
  await ceph osd pool create metadata 8
  await ceph osd pool create data 32
  await ceph fs new bench metadata data
  ceph-mds --id only
  await cephfs_is_active
}
cephfs_is_active() { [[ $(ceph mds stat) == *up:active* ]]; }
cephfs_mount() { ceph-fuse "$PWD/mnt"; }
cephfs_version() { dpkg-query -Wf '${Version}' ceph-osd; }

# seaweedfs_start COPIES FILER_FLAG...
seaweedfs_start() {
  local number common=(-ip "$HERE" -master "$HERE:9333")
  weed master -ip $HERE -mdir master -peers none -defaultReplication "00$(($1 - 1))" -telemetry=false &
  for number in 1 2 3; do
    mkdir volumes$number
    weed volume "${common[@]}" -dir volumes$number -port $((8080 + number)) -max 100 &
  done
  weed filer "${common[@]}" -defaultStoreDir . "${@:2}" &
  await seaweedfs_has_all_servers
  await curl --fail --noproxy '*' http://$HERE:8888/
  echo 'fs.configure -locationPrefix=/ -fsync -apply' | weed shell -master $HERE:9333
}
seaweedfs_has_all_servers() {
  curl --fail --noproxy '*' http://$HERE:9333/dir/status | jq -e '[.Topology.DataCenters[].Racks[].DataNodes[]] | length == 3'
}
seaweedfs_mount() {
  weed mount -filer $HERE:8888 -dir "$PWD/mnt" -cacheDir "$PWD/cache" &
  await mountpoint mnt
}
seaweedfs_version() { weed version 2>&1 | awk '$1 == "version" {print $3}'; }

# It has no servers of its own: Redis keeps its metadata, and SeaweedFS its data.
juicefs_start() {
  export AWS_ACCESS_KEY_ID=bench AWS_SECRET_ACCESS_KEY=benchmark
  redis-server --bind 127.0.0.1 --dir . --appendonly yes --appendfsync always &
  seaweedfs_start "$1" -s3
  await juicefs format redis://127.0.0.1 bench --storage minio --bucket http://$HERE:8333/bench --trash-days 0
}
juicefs_mount() {
  juicefs mount redis://127.0.0.1 "$PWD/mnt" --background --no-usage-report --cache-dir "$PWD/cache" --log "$PWD/juicefs.log"
}
juicefs_version() { juicefs version | awk '{sub(/\+.*/, "", $3); print $3}'; }
