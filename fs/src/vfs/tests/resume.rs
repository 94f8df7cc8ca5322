//! What the next worker makes of the journal.

use blobweave_client::ErrorKind;
use futures::FutureExt;
use rustix::io::Errno;

use super::{TestMount, errno, name, next_call, read_write, volume, write_call};
use crate::backend::memory::Fault;
use crate::base::Owner;
use crate::base::fixed::golden;
use crate::writeback::journal::Key;

#[tokio::test]
async fn a_commit_that_its_worker_did_not_outlive_takes_effect_once() {
    for fault in [Fault::LoseRequest, Fault::LoseReply] {
        let mut mount = TestMount::new(&volume(&[])).await;
        let handle = mount.create("log").await;
        mount.write(handle, None, b"once").await;
        mount.inject(fault);
        assert!(mount.fs.fsync(handle).now_or_never().is_none());

        mount.replace_worker().await;
        assert_eq!(mount.volume.committed("log").unwrap(), b"once", "{fault:?}");
        mount.write(handle, None, b" more").await;
        mount.close(handle).await;
        assert_eq!(mount.volume.committed("log").unwrap(), b"once more", "{fault:?}");
    }
}

#[tokio::test]
async fn a_resent_append_lands_once() {
    let mut mount = TestMount::new(&volume(&[])).await;
    let handle = mount.create("log").await;
    let call = next_call();
    for _ in 0..3 {
        mount.fs.write(handle, write_call(None, b"once", call)).await.unwrap();
        mount.replace_worker().await;
        mount.fs.fsync(handle).await.unwrap();
    }
    assert_eq!(mount.volume.committed("log").unwrap(), b"once");
}

#[tokio::test]
async fn a_resent_exclusive_create_succeeds_and_leaves_only_the_lease_behind() {
    let mut mount = TestMount::new(&volume(&[])).await;
    let call = next_call();
    let access = crate::vfs::Access { exclusive: true, ..read_write() };
    mount.inject(Fault::LoseReply);
    assert!(mount.fs.create_and_open(name("f"), 0o644, Owner::default(), access, call).now_or_never().is_none());

    mount.replace_worker().await;
    let (_, opened) = mount.fs.create_and_open(name("f"), 0o644, Owner::default(), access, call).await.unwrap();
    assert_eq!(mount.head(), 1);
    mount.fs.committer.journal.forget_call(call);
    mount.write(opened.handle, None, b"x").await;
    mount.close(opened.handle).await;
    assert_eq!(mount.fs.records().keys(), [Key::Lease]);
    mount.fs.committer.shut_down().await;
    assert_eq!(mount.journal_root.path().read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn a_removed_file_and_a_loss_outlive_the_worker() {
    let mut mount = TestMount::new(&volume(&[])).await;
    mount.put("removed", b"base").await;
    let removed = mount.open("removed").await;
    mount.fs.remove(name("removed"), false, next_call()).await.unwrap();
    mount.write(removed, None, b" and more").await;
    let failed = mount.create("failed").await;
    mount.write(failed, None, b"x").await;
    mount.refuse_next_commit(ErrorKind::NoSpace);
    assert!(mount.fs.flush().await.is_err());

    mount.replace_worker().await;
    assert_eq!(mount.read(removed).await, b"base and more");
    assert_eq!(errno(mount.fs.fsync(failed).await), Some(Errno::NOSPC));
}

#[tokio::test]
async fn a_log_in_the_released_format_replays_and_a_corrupt_one_is_a_loss() {
    let released = [golden(&[1, 3, 900, 1, 0]), golden(&[2, 2, 901, 0, 0]), golden(&[3, 2, 3])].concat();
    for (entries, expected) in [(released, Some(&b"\0a\0cde"[..])), (golden(&[1, 99, 900, 0, 0]), None)] {
        let mut mount = TestMount::new(&volume(&[])).await;
        let handle = mount.create("f").await;
        let number = mount.number("f").await.0;
        let dir = mount.journal_root.path().join("blobweave-journal-0000000000000001");
        std::fs::write(dir.join(format!("{number}.steps")), entries).unwrap();
        std::fs::write(dir.join(format!("{number}.data")), "abcde").unwrap();

        mount.replace_worker().await;
        assert_eq!(errno(mount.fs.fsync(handle).await), expected.is_none().then_some(Errno::IO));
        assert_eq!(mount.volume.committed("f").unwrap(), expected.unwrap_or_default());
    }
}
