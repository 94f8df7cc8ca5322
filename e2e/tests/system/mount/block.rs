//! Tests of block volumes, against the promises of `docs/block.md`.

use std::io::{Seek, SeekFrom};
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use blobweave_client::{ErrorKind, Revision};
use blobweave_fs::{BLOCK_BLOB, BLOCK_DEFAULTS, BlockOptions, FsType};
use rustix::process::{Signal, kill_process};
use rustix::thread::{CapabilitySet, capabilities};

use super::process::{MountProcess, mount_command};
use super::programs::installed;
use super::*;
use crate::cli::program::Shell;
use crate::harness::{eventually, with_options};

impl Fixture {
    /// A cluster with a block volume, or `None` if this machine cannot attach one.
    pub(super) async fn for_block(spec: ClusterSpec, size_mib: usize, options: &[(&str, &str)]) -> Option<Self> {
        if !rustix::process::geteuid().is_root() {
            leave_out("block volumes need root");
            return None;
        }
        installed("mkfs.ext4").and(installed("mkfs.xfs"))?;
        let adjust = |new: NewVolume| {
            let new = with_options(new.size((size_mib * MIB) as u64), &BLOCK_DEFAULTS[..]);
            with_options(new, options)
        };
        Some(Self::on(Cluster::start_with(spec).await, adjust).await)
    }

    /// Checks a volume that holds ext4 and was unmounted, without repairing anything.
    pub(super) fn e2fsck(&self, volume: &str) {
        let mut raw = self.attach(&format!("{volume} --block --read-only"));
        shell(&raw, "e2fsck -fn device >&2");
        assert!(raw.stop());
    }

    /// The error of an attachment that must fail.
    async fn refusal(&self, volume: &Volume, fs_type: Option<FsType>) -> blobweave_client::Error {
        let dir = TempDir::new().unwrap();
        let mut options = BlockOptions::default();
        options.fs_type = fs_type;
        Worker::default().attach(volume.clone(), dir.path(), options).await.unwrap_err()
    }

    async fn used_bytes(&self) -> usize {
        self.volume.info().await.unwrap().used_bytes as usize
    }
}

fn device_bytes(root: &MountProcess) -> usize {
    File::open(&root.device).unwrap().seek(SeekFrom::End(0)).unwrap() as usize
}

fn capacity_bytes(root: &Path) -> usize {
    let found = rustix::fs::statvfs(root).unwrap();
    (found.f_blocks * found.f_frsize) as usize
}

/// The loop device's sequence number, which the kernel changes whenever the device is set up or cleared.
fn diskseq(root: &MountProcess) -> String {
    text(Path::new("/sys/block").join(root.device.file_name().unwrap()).join("diskseq"))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_raw_device_commits_discards_and_grows() {
    let Some(fixture) = Fixture::for_block(ClusterSpec::minimal(), 8, &[("commitInterval", "never")]).await else {
        return;
    };
    let mut root = fixture.attach("data --block");
    let device = read_write(root.join("device"));
    let mut expected = random_bytes(1, 8 * MIB);
    let sequence = diskseq(&root);
    assert_eq!(text(Path::new("/sys/block").join(root.device.file_name().unwrap()).join("loop/dio")), "1\n");
    device.write_all_at(&expected, 0).unwrap();
    device.sync_all().unwrap();
    assert_same(&fixture.committed(BLOCK_BLOB).await, &expected);

    shell(&root, "blkdiscard -f -o 1M -l 6M device");
    expected[MIB..7 * MIB].fill(0);
    device.sync_all().unwrap();
    assert_eq!(fixture.used_bytes().await, 2 * MIB);

    root.kill_worker();
    fixture.volume.resize(12 * MIB as u64).await.unwrap();
    eventually("the device has grown", async || device_bytes(&root) == 12 * MIB).await;
    expected.resize(12 * MIB, 0);
    assert_eq!(shell(&root, "dd if=device iflag=direct bs=1M skip=8 | tr -d '\\0' | wc -c"), "0\n");

    // Neither of the next two writes is synced.
    device.write_all_at(b"tagged", 11 * MIB as u64).unwrap();
    expected[11 * MIB..][..6].copy_from_slice(b"tagged");
    fixture.volume.tag(Revision::Head, "now").await.unwrap();
    device.write_all_at(b"last", 0).unwrap();
    let past = fixture.attach("data@now --block");
    assert_same(&fs::read(&past.device).unwrap(), &expected);
    assert_eq!(errno(read_write(&past.device).write_all_at(b"no", 0)), Errno::PERM);

    assert_eq!(fixture.refusal(&fixture.volume, None).await.kind(), ErrorKind::Conflict);
    assert_eq!(fixture.volume.put(BLOCK_BLOB, "other").await.unwrap_err().kind(), ErrorKind::Fenced);
    assert!(root.stop() && names(&*root).is_empty());
    assert_eq!(fixture.committed(BLOCK_BLOB).await[..4], *b"last");
    drop(device);
    eventually("the device is free", async || diskseq(&root) != sequence).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_raw_device_is_cleared_by_the_next_attachment() {
    let spec = ClusterSpec { configure: |config| config.lock_lease = Duration::from_secs(1), ..ClusterSpec::minimal() };
    let Some(fixture) = Fixture::for_block(spec, 8, &[]).await else { return };
    let root = fixture.attach("data --block");
    let sequence = diskseq(&root);
    let worker = root.worker_pid();
    assert_eq!(blobweave_fs::clear_dead_device(&root).unwrap_err().kind(), ErrorKind::AlreadyExists);
    root.process.signal(Signal::STOP);
    kill_process(worker, Signal::KILL).unwrap();
    root.process.signal(Signal::KILL);
    let attach = async || Worker::default().attach(fixture.volume.clone(), &root, BlockOptions::default()).await;
    eventually("it is attached anew", async || async { attach().await?.unmount().await }.await.is_ok()).await;
    eventually("the dead device is free", async || diskseq(&root) != sequence).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn small_overwrites_do_not_pile_up() {
    const BLOCKS: usize = 4 * MIB / 4096;
    let Some(fixture) = Fixture::for_block(ClusterSpec::minimal(), 4, &[("keepFor", "0")]).await else { return };
    let fixture = fixture.at_feature_level_two().await;
    let mut root = fixture.attach("data --block");
    let device = read_write(&root.device);
    let mut expected = random_bytes(0, 4 * MIB);
    device.write_all_at(&expected, 0).unwrap();
    device.sync_all().unwrap();
    for round in 1..=if is_soak_run() { 50 * BLOCKS } else { 3 * BLOCKS } {
        let offset = rand::random_range(0..BLOCKS) * 4096;
        let block = random_bytes(round as u64, 4096);
        device.write_all_at(&block, offset as u64).unwrap();
        expected[offset..][..4096].copy_from_slice(&block);
        if round % 64 == 0 {
            device.sync_all().unwrap();
        }
    }
    drop(device);
    assert!(root.stop());
    fixture.volume.client().collect_garbage().await.unwrap();
    let stored = fixture.cluster.status().await.stored_bytes as usize;
    println!("{stored} bytes are stored for {}", expected.len());
    // A page of the first write is kept for as long as any of its blocks is not overwritten.
    assert!(stored < 2 * expected.len(), "{stored}");
    assert_same(&fixture.committed(BLOCK_BLOB).await, &expected);
}

async fn a_file_system_is_cloned_and_grown(fs_type: &str, size_mib: usize) {
    let Some(fixture) = Fixture::for_block(ClusterSpec::minimal(), size_mib, &[]).await else { return };
    let mut root = fixture.attach(&format!("data --fs-type {fs_type}"));
    assert_eq!(shell(&root, "findmnt -no FSTYPE ."), format!("{fs_type}\n"));
    fs::write(root.join("unsynced"), random_bytes(1, 3 * MIB)).unwrap();
    let version = fixture.volume.tag(Revision::Head, "now").await.unwrap().version;

    let mut past = fixture.attach(&format!("data@now --fs-type {fs_type}"));
    past.kill_worker();
    assert_same(&fs::read(past.join("unsynced")).unwrap(), &random_bytes(1, 3 * MIB));
    assert_eq!(errno(fs::write(past.join("new"), "")), Errno::ROFS);
    assert!(past.stop());

    fixture.volume.clone_to(version, NewVolume::new("clone").size(1 << 30)).await.unwrap();
    let mut clone = fixture.attach(&format!("clone --fs-type {fs_type}"));
    assert_same(&fs::read(clone.join("unsynced")).unwrap(), &random_bytes(1, 3 * MIB));
    assert!(capacity_bytes(&clone) > 900 * MIB);
    assert!(clone.stop());

    fixture.volume.resize(700 * MIB as u64).await.unwrap();
    eventually("the device has grown", async || device_bytes(&root) == 700 * MIB).await;
    if fs_type == "xfs" || capabilities(None).unwrap().effective.contains(CapabilitySet::SYS_RESOURCE) {
        eventually("the file system has grown", async || capacity_bytes(&root) > 600 * MIB).await;
    }
    fs::write(root.join("last"), "unsynced too").unwrap();
    let lingering = File::open(root.join("last")).unwrap();
    assert!(root.stop() && names(&*root).is_empty());
    if fs_type == "ext4" {
        // The superblock's `needs_recovery` flag is clear, so no journal is left to replay.
        assert_eq!(fixture.volume.head().open(BLOCK_BLOB).await.unwrap().read(1024 + 0x60, 1).await.unwrap()[0] & 4, 0);
    }
    drop(lingering);

    let mut root = fixture.attach(&format!("data --fs-type {fs_type}"));
    assert_eq!((text(root.join("last")), capacity_bytes(&root) > 600 * MIB), ("unsynced too".into(), true));
    let used = fixture.used_bytes().await;
    let sequence = diskseq(&root);
    shell(&root, "rm unsynced; sync -f .");
    eventually("the space is given back", async || fixture.used_bytes().await < used - 2 * MIB).await;
    shell(Path::new("/"), &format!("umount {}", root.display()));
    assert!(root.process.child.wait().unwrap().success() && diskseq(&root) != sequence);
    if fs_type == "ext4" {
        fixture.e2fsck("data");
        fixture.e2fsck("clone");
    } else {
        shell(&fixture.attach("data --block --read-only"), "xfs_repair -n device >&2");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn ext4_is_cloned_and_grown() {
    a_file_system_is_cloned_and_grown("ext4", 64).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "slow"]
async fn xfs_is_cloned_and_grown() {
    a_file_system_is_cloned_and_grown("xfs", 300).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_volume_that_was_never_attached_is_formatted() {
    let Some(fixture) = Fixture::for_block(ClusterSpec::minimal(), 16, &[]).await else { return };
    let refused = async |volume: &Volume, fs_type, why: &str| {
        let before = volume.info().await.unwrap().version;
        let error = fixture.refusal(volume, fs_type).await.to_string();
        assert!(error.contains(why) && volume.info().await.unwrap().version == before, "{error}");
    };
    refused(&fixture.volume, Some(FsType::Xfs), "at least 300Mi").await;

    // A mkfs that dies half way leaves nothing behind.
    let host = Shell::at(&fixture.cluster.endpoints().join(","));
    let before = fixture.version().await;
    host.write("bin/mkfs.ext4", "#!/bin/sh\necho half >/proc/self/fd/0; kill -9 $$");
    fs::set_permissions(host.path("bin/mkfs.ext4"), fs::Permissions::from_mode(0o755)).unwrap();
    let output = mount_command(&host, "data bin --fs-type ext4").env("PATH", host.path("bin")).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("mkfs.ext4"), "{output:?}");
    assert_eq!(fixture.version().await, before);

    assert!(fixture.attach("data --fs-type ext4").stop());
    refused(&fixture.volume, Some(FsType::Xfs), "holds ext4 and not xfs").await;
    fixture.volume.write(BLOCK_BLOB, 0, vec![0; 4096]).await.unwrap();
    refused(&fixture.volume, Some(FsType::Ext4), "is not formatted").await;
    fixture.volume.resize(8 * MIB as u64).await.unwrap();
    refused(&fixture.volume, None, "resize it to 16Mi").await;

    let create = async |new| fixture.volume.client().create_volume(new).await.unwrap();
    let shared = create(NewVolume::new("shared")).await;
    refused(&shared, None, "needs a size").await;
    shared.put("file", "data").await.unwrap();
    refused(&shared, Some(FsType::Ext4), "holds files").await;
    refused(&create(NewVolume::new("expiring").option("expireAfter", "1d")).await, None, "expireAfter").await;
}
