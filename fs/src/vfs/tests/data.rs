//! Reads, writes and write-back.

use std::time::Duration;

use blobweave_client::ErrorKind;
use rustix::io::Errno;
use tokio_util::sync::CancellationToken;

use super::{BUDGET_BYTES, PROCESS, TestMount, errno, name, next_call, volume, write_call};
use crate::vfs::{Allocate, FilePosition, Process};
use crate::writeback::{Role, SeekTo};

/// Random changes to one file and to a vector, with fsyncs and changes of worker among them.
async fn agrees_with_a_model(options: &[(&str, &str)], budget_bytes: usize) {
    for seed in 1..=4_u64 {
        let mut state = seed;
        let mut below = |bound: usize| {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (state >> 33) as usize % bound
        };
        let mut mount = TestMount::with(&volume(options), Role::Writer, budget_bytes).await;
        let handle = mount.create("f").await;
        let number = mount.number("f").await;
        let mut model = Vec::new();
        for step in 0..80 {
            let offset = below(20_000);
            let length = 1 + below(6000);
            let data: Vec<u8> = (0..length).map(|at| (at * 7 + step) as u8).collect();
            match below(12) {
                0..=3 => {
                    mount.write(handle, Some(offset as u64), &data).await;
                    model.resize(model.len().max(offset + length), 0);
                    model[offset..][..length].copy_from_slice(&data);
                }
                4 | 5 => {
                    mount.write(handle, None, &data).await;
                    model.extend(data);
                }
                6 => {
                    mount.truncate(number, offset as u64).await;
                    model.resize(offset, 0);
                }
                7 | 8 => {
                    let punch = below(2) == 0;
                    let allocate = Allocate { offset: offset as u64, length: length as u64, punch, grow: !punch };
                    mount.fs.allocate(handle, allocate).await.unwrap();
                    if punch {
                        model.iter_mut().skip(offset).take(length).for_each(|byte| *byte = 0);
                    } else {
                        model.resize(model.len().max(offset + length), 0);
                    }
                }
                9 => {
                    mount.fs.fsync(handle).await.unwrap();
                    assert!(mount.volume.committed("f").unwrap() == model, "seed {seed}, step {step}");
                }
                10 => mount.replace_worker().await,
                _ => assert!(mount.read(handle).await == model, "seed {seed}, step {step}"),
            }
            assert_eq!(mount.fs.stat(number).await.unwrap().attributes.size, model.len() as u64);
        }
        assert!(mount.read(handle).await == model, "seed {seed}");
        mount.close(handle).await;
        assert!(mount.volume.committed("f").unwrap() == model, "seed {seed}");
    }
}

#[tokio::test]
async fn streamed_writes_agree_with_a_model() {
    agrees_with_a_model(&[], BUDGET_BYTES).await;
}

#[tokio::test]
async fn staged_writes_agree_with_a_model() {
    agrees_with_a_model(&[("writeMode", "staged")], BUDGET_BYTES).await;
}

#[tokio::test]
async fn writes_agree_with_a_model_when_memory_is_short() {
    agrees_with_a_model(&[], 16 << 10).await;
}

#[tokio::test]
async fn writes_stay_pending_until_fsync_and_are_then_one_version() {
    let mount = TestMount::new(&volume(&[])).await;
    let handle = mount.create("f").await;
    let head = mount.head();
    mount.write(handle, Some(0), &[1; 5000]).await;
    mount.write(handle, Some(9000), b"x").await;
    assert_eq!(mount.head(), head);
    assert_eq!(mount.volume.state().uploaded_bytes, 4096, "a full page is uploaded at once");

    mount.fs.fsync(handle).await.unwrap();
    mount.fs.fsync(handle).await.unwrap();
    assert_eq!(mount.head(), head + 1);
    assert_eq!(mount.volume.committed("f").unwrap().len(), 9001);
}

#[tokio::test]
async fn only_the_writer_commits_by_closing() {
    let mount = TestMount::new(&volume(&[])).await;
    let handle = mount.create("f").await;
    mount.write(handle, Some(0), b"half").await;
    mount.fs.close(handle, Process(2)).await.unwrap();
    assert_eq!(mount.volume.committed("f").unwrap(), b"");
    mount.fs.close(handle, PROCESS).await.unwrap();
    assert_eq!(mount.volume.committed("f").unwrap(), b"half");
}

#[tokio::test]
async fn the_timer_commits_an_open_file() {
    let mount = TestMount::new(&volume(&[("commitInterval", "1s")])).await;
    let handle = mount.create("f").await;
    mount.write(handle, Some(0), b"late").await;
    let ended = CancellationToken::new();
    let committed = async {
        while mount.volume.committed("f").unwrap() != b"late" {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        ended.cancel();
    };
    let both = async { tokio::join!(mount.fs.run_background_work(&ended), committed) };
    tokio::time::timeout(Duration::from_secs(30), both).await.unwrap();
}

#[tokio::test]
async fn a_failed_commit_fails_every_earlier_descriptor_for_good_and_no_later_one() {
    let mount = TestMount::new(&volume(&[])).await;
    mount.put("f", b"old").await;
    let writer = mount.open("f").await;
    let other = mount.open("f").await;
    mount.write(writer, Some(0), b"lost").await;
    mount.refuse_next_commit(ErrorKind::NoSpace);

    for handle in [writer, writer, other] {
        assert_eq!(errno(mount.fs.fsync(handle).await), Some(Errno::NOSPC));
    }
    assert_eq!(errno(mount.fs.write(writer, write_call(Some(0), b"x", next_call())).await), Some(Errno::NOSPC));
    assert_eq!(errno(mount.fs.close(writer, PROCESS).await), Some(Errno::NOSPC));

    let later = mount.open("f").await;
    assert_eq!(mount.read(later).await, b"old");
    mount.write(later, None, b"er").await;
    mount.close(later).await;
    assert_eq!(mount.volume.committed("f").unwrap(), b"older");
}

#[tokio::test]
async fn a_failed_upload_discards_all_pending_writes() {
    let mount = TestMount::new(&volume(&[])).await;
    let handle = mount.create("f").await;
    mount.write(handle, Some(0), b"first").await;
    mount.volume.state().fails_uploads = true;
    assert_eq!(errno(mount.fs.write(handle, write_call(None, &[1; 9000], next_call())).await), Some(Errno::NOSPC));
    mount.volume.state().fails_uploads = false;
    assert_eq!(errno(mount.fs.fsync(handle).await), Some(Errno::NOSPC));
    assert_eq!(mount.volume.committed("f").unwrap(), b"");
}

#[tokio::test]
async fn the_writes_and_appends_of_two_mounts_mix() {
    let volume = volume(&[]);
    let mounts = [TestMount::new(&volume).await, TestMount::new(&volume).await];
    mounts[0].put("f", b"....").await;
    let handles = [mounts[0].open("f").await, mounts[1].open("f").await];
    for (index, byte) in [b"a", b"b"].into_iter().enumerate() {
        mounts[index].write(handles[index], Some(index as u64), byte).await;
        mounts[index].write(handles[index], None, byte).await;
    }
    mounts[1].close(handles[1]).await;
    mounts[0].close(handles[0]).await;
    assert_eq!(volume.committed("f").unwrap(), b"ab..ba");
}

#[tokio::test]
async fn growing_cuts_off_nothing_that_another_mount_has_written() {
    let volume = volume(&[]);
    let [one, other] = [TestMount::new(&volume).await, TestMount::new(&volume).await];
    let handle = one.create("f").await;
    other.put("f", b"longer").await;
    one.fs.allocate(handle, Allocate { offset: 0, length: 2, punch: false, grow: true }).await.unwrap();
    assert_eq!(volume.committed("f").unwrap(), b"longer");
}

#[tokio::test]
async fn seek_finds_the_same_holes_before_and_after_the_commit() {
    let mount = TestMount::new(&volume(&[])).await;
    let handle = mount.create("f").await;
    mount.write(handle, Some(100), &[1; 50]).await;
    mount.fs.allocate(handle, Allocate { offset: 110, length: 10, punch: true, grow: false }).await.unwrap();
    for _ in 0..2 {
        for (from, data, hole) in [
            (0, Some(100), Some(0)),
            (100, Some(100), Some(110)),
            (115, Some(120), Some(115)),
            (120, Some(120), Some(150)),
            (150, None, None),
        ] {
            assert_eq!(mount.fs.seek(handle, from, SeekTo::Data).await.unwrap(), data);
            assert_eq!(mount.fs.seek(handle, from, SeekTo::Hole).await.unwrap(), hole);
        }
        mount.fs.fsync(handle).await.unwrap();
    }
}

#[tokio::test]
async fn a_copy_uploads_nothing() {
    let mut mount = TestMount::new(&volume(&[])).await;
    mount.put("from", b"0123456789").await;
    let from = FilePosition { handle: mount.open("from").await, offset: 4 };
    let to = FilePosition { handle: mount.create("to").await, offset: 1 };
    assert_eq!(mount.fs.copy(from, to, 100).await.unwrap(), 6);
    mount.replace_worker().await;
    mount.close(to.handle).await;
    assert_eq!(mount.volume.committed("to").unwrap(), b"\x00456789");
    assert_eq!(mount.volume.state().uploaded_bytes, 10);
}

#[tokio::test]
async fn read_ahead_gives_the_right_bytes() {
    let mount = TestMount::new(&volume(&[])).await;
    let data: Vec<u8> = (0..1_200_000_u32).map(|at| (at % 251) as u8).collect();
    mount.put("f", &data).await;
    let handle = mount.open("f").await;
    let mut most_ahead = 0;
    for (index, chunk) in data.chunks(100_000).enumerate() {
        assert!(mount.fs.read(handle, index as u64 * 100_000, 100_000).await.unwrap() == chunk);
        most_ahead = most_ahead.max(mount.fs.budget.reads.used_bytes());
    }
    assert!(most_ahead > 0);
    assert_eq!(mount.fs.budget.reads.used_bytes(), 0);
}

#[tokio::test]
async fn a_removed_file_takes_any_number_of_writes_and_commits_none() {
    let mount = TestMount::new(&volume(&[])).await;
    mount.put("f", b"ab").await;
    let handle = mount.open("f").await;
    mount.fs.remove(name("f"), false, next_call()).await.unwrap();
    let head = mount.head();
    for index in 2..1100 {
        mount.write(handle, Some(index * 2 - 1), b"x").await;
    }
    assert_eq!(mount.read(handle).await, [&b"ab"[..], &b"\0x".repeat(1098)].concat());
    mount.close(handle).await;
    assert_eq!(mount.head(), head);
}
