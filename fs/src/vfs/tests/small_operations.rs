//! The requests and the waits that a database and `rm -r` are spared.

use futures::FutureExt;
use rustix::io::Errno;

use super::{TestMount, errno, name, next_call, volume};
use crate::backend::memory::Fault;
use crate::base::{HandleId, Thread};
use crate::vfs::FilePosition;

/// A file of 20 dots that is open, and has been read.
async fn open_file() -> (TestMount, HandleId) {
    let mount = TestMount::new(&volume(&[])).await;
    mount.put("file", &[b'.'; 20]).await;
    let handle = mount.open("file").await;
    mount.read(handle).await;
    (mount, handle)
}

/// A new mount of a volume that has 200 files, named by their numbers.
async fn with_files() -> TestMount {
    let creator = TestMount::new(&volume(&[])).await;
    for number in 100..300 {
        creator.put(&number.to_string(), b"x").await;
    }
    creator.fs.committer.pipeline.recall(creator.fs.flush()).await.unwrap();
    TestMount::new(&creator.volume).await
}

async fn remove(mount: &TestMount, file: &str) {
    mount.number(file).await;
    mount.fs.remove_by(name(file), false, Thread::default(), next_call()).await.unwrap();
}

/// Removes files until one stays in the pipeline, and returns its name.
async fn remove_until_pipelined(mount: &TestMount) -> String {
    for file in (100..300).map(|number| number.to_string()) {
        remove(mount, &file).await;
        if mount.volume.committed(&file).is_some() {
            return file;
        }
    }
    panic!("the mount pipelines no removal");
}

#[tokio::test]
async fn a_read_after_an_own_commit_costs_no_request_unless_another_host_has_written() {
    let (mount, handle) = open_file().await;
    let queries = mount.volume.state().queries;
    for (offset, data) in [(2, "aaaa"), (4, "bb"), (22, "c")] {
        mount.write(handle, Some(offset), data.as_bytes()).await;
        mount.fs.fsync(handle).await.unwrap();
    }
    assert_eq!(mount.read(handle).await, b"..aabb..............\0\0c");
    assert_eq!(mount.volume.state().queries, queries);

    let other = TestMount::new(&mount.volume).await;
    let theirs = other.open("file").await;
    other.write(theirs, Some(3), b"XX").await;
    other.close(theirs).await;
    mount.write(handle, Some(0), b"d").await;
    mount.fs.fsync(handle).await.unwrap();
    assert_eq!(mount.read(handle).await, b"d.aXXb..............\0\0c");
}

#[tokio::test]
async fn a_synced_file_that_another_host_removes_stays_readable() {
    let (mut mount, handle) = open_file().await;
    mount.write(handle, Some(0), b"a").await;
    mount.fs.fsync(handle).await.unwrap();
    let inode = mount.fs.files.get(handle).unwrap().inode.clone();
    remove(&TestMount::new(&mount.volume).await, "file").await;
    let expected = b"a...................";

    let start_of = |handle| FilePosition { handle, offset: 0 };
    let copied = mount.fs.copy(start_of(handle), start_of(mount.create("copy").await), 20).await;
    assert_eq!(errno(copied), Some(Errno::OPNOTSUPP));
    assert_eq!(mount.read(handle).await, expected);
    // This is what follows a rewrite.
    mount.fs.lock(&inode).await.renew_base(&mount.fs.view).await;
    assert_eq!(mount.read(handle).await, expected);
    mount.replace_worker().await;
    assert_eq!(mount.read(handle).await, expected);
}

#[tokio::test]
async fn only_a_read_of_what_a_commit_changes_waits_for_it() {
    let (mount, handle) = open_file().await;
    mount.write(handle, Some(1), b"a").await;
    mount.fs.fsync(handle).await.unwrap();
    mount.write(handle, Some(10), b"b").await;
    mount.inject(Fault::LoseReply);
    let mut commit = Box::pin(mount.fs.fsync(handle));
    assert!((&mut commit).now_or_never().is_none());

    let read = |offset, length| mount.fs.read(handle, offset, length).now_or_never().map(Result::unwrap);
    assert_eq!(read(0, 10).unwrap(), ".a........");
    assert_eq!(read(11, 9).unwrap(), ".........");
    assert_eq!(read(5, 6), None);
}

#[tokio::test]
async fn a_pipelined_removal_shows_here_at_once_and_outlives_the_worker() {
    let mut mount = with_files().await;
    let file = remove_until_pipelined(&mount).await;
    mount.replace_worker().await;
    assert_eq!(mount.volume.committed(&file), None);

    let mount = with_files().await;
    let file = remove_until_pipelined(&mount).await;
    assert_eq!(errno(mount.fs.lookup(name(&file)).await), Some(Errno::NOENT));
}

#[tokio::test]
async fn a_late_removal_spares_the_file_that_another_host_has_given_the_name() {
    let mount = with_files().await;
    let file = remove_until_pipelined(&mount).await;
    mount.volume.state().revoke_leases();
    let other = TestMount::new(&mount.volume).await;
    remove(&other, &file).await;
    other.put(&file, b"theirs").await;

    mount.fs.fsync_directory().await.unwrap();
    assert_eq!(mount.volume.committed(&file).unwrap(), b"theirs");
}
