//! Mounting and unmounting.

use std::io::Write;

use blobweave_client::{ErrorKind, Revision};

use super::mapping::Mapping;
use super::*;
use crate::cli::program::Shell;

/// The type and the source of what is mounted on `dir`, or `None` if nothing is.
fn mounted_at(dir: &Path) -> Option<String> {
    let table = text("/proc/self/mounts");
    let mut lines = table.lines().map(|line| line.split(' ').collect::<Vec<_>>());
    lines.find(|fields| Path::new(fields[1]) == dir).map(|fields| format!("{} {}", fields[2], fields[0]))
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unmount_commits_what_is_pending_and_refuses_more() {
    let fixture = Fixture::without_commit_interval().await;
    let TestMount { dir, mount } = fixture.mount().await;
    assert_eq!(mounted_at(dir.path()).unwrap(), "fuse.blobweave data");
    let mut file = write_only(dir.path().join("file"));
    file.write_all(b"pending").unwrap();
    fs::write(dir.path().join("mapped"), "....").unwrap();
    let mut mapping = Mapping::of(&read_write(dir.path().join("mapped")));
    let unmounting = tokio::spawn(mount.unmount());
    harness::eventually("the directory is free", async || mounted_at(dir.path()).is_none()).await;
    mapping.bytes().copy_from_slice(b"late");
    unmounting.await.unwrap().unwrap();
    assert_eq!(fixture.committed("mapped").await, b"late");
    assert_eq!(fixture.committed("file").await, b"pending");
    assert_eq!(errno(file.write_all(b"late")), Errno::ROFS);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mount_ends_when_someone_else_unmounts_it() {
    let fixture = Fixture::new().await;
    let TestMount { dir, mount } = fixture.mount().await;
    let program = if rustix::process::geteuid().is_root() { "umount -l" } else { "fusermount3 -uz" };
    shell(Path::new("/"), &format!("{program} {}", dir.path().display()));
    mount.ended().await;
    mount.unmount().await.unwrap();
    assert_eq!(mounted_at(dir.path()), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dropped_mount_is_detached() {
    let fixture = Fixture::new().await;
    let TestMount { dir, mount } = fixture.mount().await;
    drop(mount);
    assert_eq!(mounted_at(dir.path()), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mount_that_cannot_be_made_says_why() {
    let fixture = Fixture::new().await;
    let dir = TempDir::new().unwrap();
    let worker = Worker::default();
    fs::write(dir.path().join("file"), "").unwrap();
    for (name, problem) in [("missing", "does not exist: create it"), ("file", "is not a directory")] {
        let path = dir.path().join(name);
        let error = worker.mount(fixture.volume.clone(), &path, MountOptions::default()).await.unwrap_err().to_string();
        assert!(error.contains(&format!("{} {problem}", path.display())), "{error}");
    }
    let mut options = MountOptions::default();
    options.revision = Revision::Number(99);
    let error = worker.mount(fixture.volume.clone(), dir.path(), options).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::VersionNotFound);
    assert_eq!(mounted_at(dir.path()), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_user_who_is_not_root_mounts_and_outlives_the_worker() {
    // When the suite does not run as root, all its other tests show this already.
    if !rustix::process::geteuid().is_root() {
        return;
    }
    let fixture = Fixture::new().await;
    let host = Shell::at(&fixture.cluster.endpoints().join(","));
    // The user gets a mount namespace with a /dev/fuse that is open to all, as it is on most hosts.
    let prepare = "mount -t tmpfs tmpfs \"$PWD\"; cd \"$PWD\"; mknod -m 666 fuse c 10 229; mount --bind fuse /dev/fuse; \
                   touch blobweave; mount --bind \"$0\" blobweave; \
                   exec setpriv --reuid 65534 --regid 65534 --clear-groups sh -ec \"$1\"";
    let work = "mkdir mnt; mkfifo said; TMPDIR=. ./blobweave mount data mnt --journal-dir journal > said & \
                trap 'kill $!' EXIT; read line < said; exec 3> mnt/file; printf before, >&3; \
                kill -9 $(cat /proc/$!/task/*/children); printf after >&3; exec 3>&-; stat -c %u mnt/file; \
                mkdir raw; TMPDIR=. ./blobweave mount data raw --block --read-only 2>&1 | grep -o 'takes root'; \
                trap - EXIT; kill $!; wait $!; ls mnt";
    let mut command = Command::new("unshare");
    command.args(["--mount", "--propagation", "slave", "sh", "-ec", prepare]).arg(host.command("").get_program());
    let output =
        command.arg(work).current_dir(host.path("")).env("BLOBWEAVE_ENDPOINT", &host.endpoint).output().unwrap();
    assert!(output.status.success() && output.stdout == b"65534\ntakes root\n", "{output:?}");
    assert_eq!(fixture.committed("file").await, b"before,after");
}
