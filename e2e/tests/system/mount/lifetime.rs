//! Mounting and unmounting.

use std::io::Write;

use blobweave_client::{ErrorKind, Revision};

use super::*;

/// The type and the source of what is mounted there.
fn mounted_at(dir: &Path) -> Option<String> {
    let table = text("/proc/self/mounts");
    let mut lines = table.lines().map(|line| line.split(' ').collect::<Vec<_>>());
    lines.find(|fields| Path::new(fields[1]) == dir).map(|fields| format!("{} {}", fields[2], fields[0]))
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unmount_commits_what_is_pending_and_refuses_more() {
    let site = Site::without_interval().await;
    let Mounted { dir, mount } = site.mount().await;
    assert_eq!(mounted_at(dir.path()).unwrap(), "fuse.blobweave data");
    let mut file = write_only(dir.path().join("file"));
    file.write_all(b"pending").unwrap();
    mount.unmount().await.unwrap();
    assert_eq!(mounted_at(dir.path()), None);
    assert_eq!(site.committed("file").await, b"pending");
    assert_eq!(errno(file.write_all(b"late")), Errno::ROFS);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mount_ends_when_someone_else_unmounts_it() {
    let site = Site::new().await;
    let Mounted { dir, mount } = site.mount().await;
    let program = if rustix::process::geteuid().is_root() { "umount -l" } else { "fusermount3 -uz" };
    shell(Path::new("/"), &format!("{program} {}", dir.path().display()));
    mount.ended().await;
    mount.unmount().await.unwrap();
    assert_eq!(mounted_at(dir.path()), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dropped_mount_is_detached() {
    let site = Site::new().await;
    let Mounted { dir, mount } = site.mount().await;
    drop(mount);
    assert_eq!(mounted_at(dir.path()), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mount_that_cannot_be_made_says_why() {
    let (site, dir, worker) = (Site::new().await, TempDir::new().unwrap(), Worker::default());
    fs::write(dir.path().join("file"), "").unwrap();
    for (name, problem) in [("missing", "does not exist: create it"), ("file", "is not a directory")] {
        let path = dir.path().join(name);
        let error = worker.mount(site.volume.clone(), &path, MountOptions::default()).await.unwrap_err().to_string();
        assert!(error.contains(&format!("{} {problem}", path.display())), "{error}");
    }
    let mut options = MountOptions::default();
    options.revision = Revision::Number(99);
    let error = worker.mount(site.volume.clone(), dir.path(), options).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::VersionNotFound);
    assert_eq!(mounted_at(dir.path()), None);
}
