//! A mount, with its open files and pending writes, survives the death of its worker or of its keeper.

use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use blobweave_fs::Keeper;
use rustix::process::{Signal, kill_process};

use super::mapping::Mapping;
use super::process::mount_command;
use super::*;
use crate::cli::program::Process;

fn appending(path: impl AsRef<Path>) -> File {
    File::options().append(true).create(true).open(path).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn all_that_is_open_outlives_the_worker() {
    let fixture = Fixture::without_commit_interval().await;
    fixture.volume.put("dir/mapped", random_bytes(1, MIB)).await.unwrap();
    fixture.volume.put("dir/replaced", random_bytes(2, MIB)).await.unwrap();
    let version = fixture.volume.put("dir/removed", "committed").await.unwrap();
    let root = fixture.mount_process();
    let other = fixture.mount().await;
    let written = read_write(root.join("written"));
    let mut log = appending(root.join("log"));
    written.write_all_at(&random_bytes(3, 3 * MIB), 0).unwrap();
    written.set_len(3 * MIB as u64 - 5).unwrap();
    written.lock().unwrap();
    log.write_all(b"one,").unwrap();
    assert_eq!(fixture.committed("log").await, b"");
    let mut mapping = Mapping::of(&read_write(root.join("dir/mapped")));
    mapping.bytes()[..5].copy_from_slice(b"dirty");
    let orphan = read_write(root.join("dir/removed"));
    fs::remove_file(root.join("dir/removed")).unwrap();
    orphan.write_all_at(b" and not", 9).unwrap();
    let replaced = File::open(root.join("dir/replaced")).unwrap();
    fs::remove_file(other.join("dir/replaced")).unwrap();
    let past = File::open(root.join(format!(".versions/{version}/dir/replaced"))).unwrap();
    let listing = fs::read_dir(root.join("dir")).unwrap();
    let logged = log.metadata().unwrap().modified().unwrap();

    root.kill_worker();
    root.kill_worker();

    assert_same(&contents(&written), &random_bytes(3, 3 * MIB)[..3 * MIB - 5]);
    assert_same(&mapping.bytes()[5..], &random_bytes(1, MIB)[5..]);
    assert_eq!((contents(&orphan), orphan.metadata().unwrap().nlink()), (b"committed and not".into(), 0));
    assert_same(&contents(&replaced), &random_bytes(2, MIB));
    assert_same(&contents(&past), &random_bytes(2, MIB));
    assert_eq!(listing.map(|entry| entry.unwrap().file_name()).collect::<Vec<_>>(), ["mapped"]);
    let rival = read_write(other.join("written"));
    assert!(rival.try_lock().is_err());
    written.unlock().unwrap();
    rival.try_lock().unwrap();
    assert_same(&contents(&rival), &random_bytes(3, 3 * MIB)[..3 * MIB - 5]);

    log.sync_all().unwrap();
    assert_eq!(fs::metadata(other.join("log")).unwrap().modified().unwrap(), logged);

    // The next worker has resumed the lease too, so a flush reaches it.
    log.write_all(b"two").unwrap();
    fixture.volume.flush_mounts().await.unwrap();
    assert_eq!(fixture.committed("log").await, b"one,two");
    assert_eq!(fixture.committed("dir/mapped").await[..5], *b"dirty");
}

/// Appends, renames and overwrites while the worker is killed again and again. Every call must take effect once.
async fn work_through_kills(fixture: Fixture) {
    let root = fixture.mount_process();
    let done = AtomicBool::new(false);
    let rounds = |round: &mut dyn FnMut(usize)| (0..).take_while(|_| !done.load(SeqCst)).map(round).count();
    let record = |number: usize| format!("{number:>width$}\n", width = number % 5000);
    let [appended, renamed, written] = thread::scope(|scope| {
        let append = scope.spawn(|| {
            let mut log = appending(root.join("log"));
            rounds(&mut |number| {
                log.write_all(record(number).as_bytes()).unwrap();
                if number % 7 == 0 {
                    log.sync_all().unwrap();
                }
            })
        });
        let rename = scope.spawn(|| {
            rounds(&mut |number| {
                fs::create_dir(root.join("dir")).unwrap();
                File::create_new(root.join("dir/new")).unwrap().write_all(record(number).as_bytes()).unwrap();
                fs::rename(root.join("dir/new"), root.join("last")).unwrap();
                fs::remove_dir(root.join("dir")).unwrap();
            })
        });
        let write = scope.spawn(|| {
            let file = write_only(root.join("ring"));
            let reader = File::open(root.join("ring")).unwrap();
            rounds(&mut |number| {
                let offset = (number % 16 * 100_000) as u64;
                let mut found = vec![0; 100_000];
                file.write_all_at(&random_bytes(number as u64, 100_000), offset).unwrap();
                reader.read_exact_at(&mut found, offset).unwrap();
                assert_same(&found, &random_bytes(number as u64, 100_000));
            })
        });
        for _ in 0..if is_soak_run() { 200 } else { 15 } {
            thread::sleep(std::time::Duration::from_millis(rand::random_range(0..150)));
            root.kill_worker();
        }
        done.store(true, SeqCst);
        [append, rename, write].map(|thread| thread.join().unwrap())
    });
    assert_same(&fixture.committed("log").await, (0..appended).map(record).collect::<String>().as_bytes());
    assert_same(&fixture.committed("last").await, record(renamed - 1).as_bytes());
    let ring = fixture.committed("ring").await;
    for number in written.saturating_sub(16)..written {
        assert_same(&ring[number % 16 * 100_000..][..100_000], &random_bytes(number as u64, 100_000));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn streamed_work_goes_on_through_kills() {
    work_through_kills(Fixture::with(|new| new.option("commitInterval", "1s")).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn staged_work_goes_on_through_kills() {
    work_through_kills(Fixture::with(|new| new.option("writeMode", "staged")).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_loss_is_still_reported_by_the_next_worker() {
    let fixture = Fixture::with(|new| new.size(MIB as u64)).await;
    let root = fixture.mount_process();
    let file = write_only(root.join("file"));
    file.write_all_at(&random_bytes(1, 2 * MIB), 0).unwrap();
    assert_eq!(errno(file.sync_all()), Errno::NOSPC);
    root.kill_worker();
    assert_eq!(errno(file.sync_all()), Errno::NOSPC);
}

#[tokio::test(flavor = "multi_thread")]
async fn keepers_and_workers_recover_from_each_other() {
    let fixture = Fixture::without_commit_interval().await;
    let dir = TempDir::new().unwrap();
    let socket = dir.path().join("keeper");
    let first = Keeper::start(&socket).await.unwrap();
    let mut root = fixture.mount_process_with(|command| _ = command.env("BLOBWEAVE_MOUNT_KEEPER", &socket));
    let mut file = appending(root.join("file"));
    file.write_all(b"before,").unwrap();
    assert_eq!(first.mounts(), 1);

    drop(first);
    harness::eventually("the keeper is gone", async || tokio::net::UnixStream::connect(&socket).await.is_err()).await;
    let second = Keeper::start(&socket).await.unwrap();
    harness::eventually("the worker has supplied the new keeper", async || second.mounts() == 1).await;

    // Starting a program closes its copy of `file`, and that close needs a worker. So the shell for the next worker is
    // started now, and waits for a line before it runs that worker.
    let worker = mount_command(&root.shell, "data mnt");
    let mut waiting = Command::new("sh");
    waiting.args(["-c", "echo; read go; exec \"$@\"", "sh"]).arg(worker.get_program()).args(worker.get_args());
    waiting.envs(worker.get_envs().filter_map(|(name, value)| Some((name, value?))));
    let mut next = Process::start(waiting.current_dir(root.shell.path("")).env("BLOBWEAVE_MOUNT_KEEPER", &socket));
    next.line();
    root.process.child.kill().unwrap();
    let third = Keeper::start(&socket).await.unwrap();
    second.replaced().await;
    drop(second);
    next.child.stdin.as_mut().unwrap().write_all(b"\n").unwrap();
    root.process = next;
    file.write_all(b"after").unwrap();
    drop(file);
    assert_eq!(fixture.committed("file").await, b"before,after");

    root.process.signal(Signal::TERM);
    harness::eventually("the keeper has let go", async || third.mounts() == 0).await;
    assert!(names(root.shell.path("journal")).is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn with_both_lost_every_call_fails_and_a_new_mount_says_why() {
    let fixture = Fixture::without_commit_interval().await;
    let root = fixture.mount_process();
    let file = write_only(root.join("file"));
    let worker = root.worker_pid();
    file.write_all_at(b"pending", 0).unwrap();
    root.process.signal(Signal::STOP);
    kill_process(worker, Signal::KILL).unwrap();
    root.process.signal(Signal::KILL);
    harness::eventually("the mount is dead", async || rustix::fs::statvfs(&*root).err() == Some(Errno::NOTCONN)).await;
    assert_eq!(errno(file.write_all_at(b"late", 0)), Errno::NOTCONN);
    harness::eventually("its attributes have expired", async || fs::metadata(&*root).is_err()).await;
    root.shell.fails("mount data mnt", "whose process is gone");
    // This mount finds the dead one's journal first, and then fails because its directory is missing.
    let stderr = mount_command(&root.shell, "data missing").output().unwrap().stderr;
    assert!(String::from_utf8_lossy(&stderr).contains("writes that were never committed"));
    assert!(names(root.shell.path("journal")).is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_worker_whose_keeper_dies_commits_and_unmounts() {
    let fixture = Fixture::without_commit_interval().await;
    let root = fixture.mount_process();
    let file = write_only(root.join("file"));
    file.write_all_at(b"pending", 0).unwrap();
    root.process.signal(Signal::KILL);
    harness::eventually("the journal is gone", async || names(root.shell.path("journal")).is_empty()).await;
    assert_eq!(fixture.committed("file").await, b"pending");
    assert!(names(&*root).is_empty());
}
