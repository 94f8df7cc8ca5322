//! Flushes for tags and clones, and attachments.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;
use std::time::Duration;

use blobweave_client::ErrorKind;
use blobweave_fs::FlushHook;
use parking_lot::Mutex;

use super::mapping::Mapping;
use super::*;

fn attached() -> MountOptions {
    let mut options = MountOptions::default();
    options.attach = true;
    options
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tag_holds_what_no_mount_has_synced() {
    let site = Site::without_interval().await;
    site.volume.put("mapped", vec![b'.'; 8192]).await.unwrap();
    let (one, other) = (site.mount().await, site.mount().await);
    let mut file = write_only(one.join("written"));
    file.write_all(b"pending").unwrap();
    let mut mapping = Mapping::of(&read_write(other.join("mapped")));
    mapping.bytes()[5000..5005].copy_from_slice(b"dirty");
    site.volume.tag(blobweave_client::Revision::Head, "now").await.unwrap();
    assert_eq!(text(one.join(".versions/now/written")), "pending");
    assert_eq!(text(one.join(".versions/now/mapped")).trim_matches('.'), "dirty");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_hook_runs_before_a_requested_flush() {
    let (site, above) = (Site::without_interval().await, Arc::new(Mutex::new(None::<File>)));
    let (mut options, file) = (MountOptions::default(), above.clone());
    options.before_flush = Some(FlushHook::new(move || {
        let file = file.clone();
        async move { tokio::task::block_in_place(|| file.lock().as_ref().unwrap().write_all(b"from above").unwrap()) }
    }));
    let root = site.mount_with(&Worker::default(), options).await;
    *above.lock() = Some(write_only(root.join("file")));
    site.volume.flush_mounts().await.unwrap();
    assert_eq!(site.committed("file").await, b"from above");
    // The hook's descriptor must not outlive the threads that answer its close.
    above.lock().take();
}

#[tokio::test(flavor = "multi_thread")]
async fn one_mount_is_attached_at_a_time() {
    let (site, worker, dir) = (Site::new().await, Worker::default(), TempDir::new().unwrap());
    let first = site.mount_with(&worker, attached()).await;
    fs::write(first.join("disk"), "first").unwrap();
    let refused = worker.mount(site.volume.clone(), dir.path(), attached()).await.unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::Conflict);
    assert_eq!(site.volume.put("disk", "other").await.unwrap_err().kind(), ErrorKind::Fenced);
    first.mount.unmount().await.unwrap();
    assert_eq!(text(site.mount_with(&worker, attached()).await.join("disk")), "first");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fenced_mount_fails_every_write() {
    // Every lease has lapsed as soon as it is in somebody's way.
    let cluster = Cluster::of(Shape { tune: |config| config.lock_lease = Duration::ZERO, ..Shape::quiet() }).await;
    let site = Site::on(cluster, |new| new.option("commitInterval", "never")).await;
    let first = site.mount_with(&Worker::default(), attached()).await;
    let late = write_only(first.join("disk"));
    late.write_all_at(b"late", 0).unwrap();
    let second = site.mount_with(&Worker::default(), attached()).await;
    fs::write(second.join("disk"), "second").unwrap();
    assert_eq!(errno(late.sync_all()), Errno::IO);
    assert_eq!(errno(late.write_all_at(b"later", 0)), Errno::IO);
    assert_eq!(errno(fs::write(first.join("disk"), "anew")), Errno::IO);
    assert_eq!(site.committed("disk").await, b"second");
}

#[tokio::test(flavor = "multi_thread")]
async fn direct_reads_bypass_the_kernels_cache() {
    let site = Site::new().await;
    site.volume.put("file", noise(1, 64 * KIB)).await.unwrap();
    let (client, dir) = (site.volume.client(), TempDir::new().unwrap());
    let _mount = Worker::default().mount(site.volume.clone(), dir.path(), MountOptions::default()).await.unwrap();
    let file = File::options().read(true).custom_flags(libc::O_DIRECT).open(dir.path().join("file")).unwrap();
    for _ in 0..2 {
        let before = client.traffic().received_bytes;
        assert_same(&contents(&file), &noise(1, 64 * KIB));
        assert!(client.traffic().received_bytes > before);
    }
}
