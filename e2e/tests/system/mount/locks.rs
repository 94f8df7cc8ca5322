//! `flock` and `fcntl` locks.

use std::os::fd::AsRawFd;
use std::thread;
use std::time::Duration;

use libc::{F_GETLK, F_OFD_SETLK, F_OFD_SETLKW, F_RDLCK, F_SETLK, F_SETLKW, F_UNLCK, F_WRLCK};
use rustix::process::{Signal, kill_process};

use super::mapping::Mapping;
use super::*;

/// The lock that an `fcntl` call reports. A length of 0 reaches to the end of the file.
#[derive(Debug, PartialEq)]
struct RangeLock {
    kind: i32,
    start: i64,
    length: i64,
}

#[allow(unsafe_code)]
fn fcntl(file: &File, command: i32, kind: i32, start: i64, length: i64) -> io::Result<RangeLock> {
    let mut lock = libc::flock { l_type: kind as i16, l_whence: 0, l_start: start, l_len: length, l_pid: 0 };
    // SAFETY: each of the commands takes a pointer to one `flock`.
    if unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } != 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(RangeLock { kind: lock.l_type.into(), start: lock.l_start, length: lock.l_len })
}

#[tokio::test(flavor = "multi_thread")]
async fn a_counter_under_a_lock_loses_no_increment() {
    let fixture = Fixture::without_commit_interval().await;
    let roots = [fixture.mount().await, fixture.mount().await];
    let locks: [fn(&File, bool); 2] = [
        |file, take| (if take { file.lock() } else { file.unlock() }).unwrap(),
        |file, take| _ = fcntl(file, F_OFD_SETLKW, if take { F_WRLCK } else { F_UNLCK }, 0, 8).unwrap(),
    ];
    for lock in locks {
        fixture.volume.put("counter", vec![0; 8]).await.unwrap();
        thread::scope(|scope| {
            for root in roots.iter().chain(&roots) {
                let file = read_write(root.join("counter"));
                scope.spawn(move || {
                    for _ in 0..25 {
                        lock(&file, true);
                        let count = u64::from_le_bytes(contents(&file).try_into().unwrap());
                        file.write_all_at(&(count + 1).to_le_bytes(), 0).unwrap();
                        lock(&file, false);
                    }
                });
            }
        });
        assert_eq!(fixture.committed("counter").await, 100_u64.to_le_bytes());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lock_carries_what_is_stored_in_a_mapping() {
    let fixture = Fixture::without_commit_interval().await;
    fixture.volume.put("file", vec![0; 4096]).await.unwrap();
    let roots = [fixture.mount().await, fixture.mount().await];
    let files = roots.each_ref().map(|root| read_write(root.join("file")));
    let mut mappings = files.each_ref().map(Mapping::of);
    for turn in 0..6 {
        files[turn % 2].lock().unwrap();
        assert_eq!(usize::from(mappings[turn % 2].bytes()[7]), turn);
        mappings[turn % 2].bytes()[7] += 1;
        files[turn % 2].unlock().unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn ranges_conflict_as_posix_has_it() {
    let fixture = Fixture::new().await;
    let one = fixture.mount().await;
    let other = fixture.mount().await;
    let ours = read_write(one.join("file"));
    let theirs = read_write(other.join("file"));
    fcntl(&ours, F_SETLK, F_WRLCK, 10, 10).unwrap();
    fcntl(&ours, F_SETLK, F_RDLCK, 100, 0).unwrap();
    assert_eq!(errno(fcntl(&theirs, F_SETLK, F_RDLCK, 19, 1)), Errno::AGAIN);
    assert_eq!(fcntl(&theirs, F_GETLK, F_RDLCK, 0, 0).unwrap(), RangeLock { kind: F_WRLCK, start: 10, length: 10 });
    assert_eq!(fcntl(&theirs, F_GETLK, F_WRLCK, 50, 0).unwrap(), RangeLock { kind: F_RDLCK, start: 100, length: 0 });
    assert_eq!(fcntl(&theirs, F_GETLK, F_RDLCK, 20, 0).unwrap().kind, F_UNLCK);
    // A `flock` never conflicts with `fcntl` locks.
    theirs.try_lock().unwrap();
    // Closing any descriptor ends the process's locks, even one that only reads.
    drop(File::open(one.join("file")).unwrap());
    fcntl(&theirs, F_OFD_SETLK, F_WRLCK, 0, 0).unwrap();
    assert_eq!(errno(fcntl(&ours, F_SETLK, F_RDLCK, 0, 1)), Errno::AGAIN);
    // The locks of an open file description end when it is closed.
    drop(theirs);
    fcntl(&ours, F_SETLKW, F_WRLCK, 0, 0).unwrap();
    ours.lock().unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_only_mount_locks_across_the_cluster_too() {
    let fixture = Fixture::new().await;
    let mut options = MountOptions::default();
    options.read_only = true;
    let writer = fixture.mount().await;
    let reader = fixture.mount_with(&Worker::default(), options).await;
    let ours = read_write(writer.join("file"));
    let theirs = File::open(reader.join("file")).unwrap();
    theirs.lock_shared().unwrap();
    assert!(ours.try_lock().is_err());
    ours.try_lock_shared().unwrap();
    fixture.volume.flush_mounts().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_signal_ends_a_wait() {
    let fixture = Fixture::new().await;
    let one = fixture.mount().await;
    let other = fixture.mount().await;
    let file = read_write(one.join("file"));
    file.lock().unwrap();
    // The first `flock` handles an alarm, and the second is killed.
    let script = "flock -w 0.3 file true || echo $?; timeout --foreground -s KILL 0.3 flock file true || echo $?";
    assert_eq!(shell(&other, script), "1\n137\n");
    file.unlock().unwrap();
    shell(&other, "flock -n file true");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_holder_that_is_paused_past_its_lease_has_its_late_write_refused() {
    let spec = ClusterSpec { configure: |config| config.lock_lease = Duration::from_secs(3), ..ClusterSpec::minimal() };
    let fixture = Fixture::on(Cluster::start_with(spec).await, |new| new.option("commitInterval", "never")).await;
    let paused = fixture.mount_process();
    let other = fixture.mount().await;
    let late = read_write(paused.join("file"));
    let next = read_write(other.join("file"));
    let worker = paused.worker_pid();
    let unlocked = read_write(paused.join("unlocked"));
    for (kind, start) in [(F_WRLCK, 0), (F_WRLCK, 20), (F_UNLCK, 20), (F_UNLCK, 0)] {
        fcntl(&unlocked, F_OFD_SETLK, kind, start, 10).unwrap();
    }
    late.lock().unwrap();
    late.write_all_at(b"late", 0).unwrap();
    kill_process(worker, Signal::STOP).unwrap();
    next.lock().unwrap();
    next.write_all_at(b"next", 0).unwrap();
    next.unlock().unwrap();
    kill_process(worker, Signal::CONT).unwrap();
    assert_eq!(errno(late.sync_all()), Errno::IO);
    assert_eq!(errno(late.unlock()), Errno::IO);
    assert_eq!(fixture.committed("file").await, b"next");

    // The mount goes on, under a new lease.
    unlocked.write_all_at(b"free", 0).unwrap();
    unlocked.sync_all().unwrap();
    let again = read_write(paused.join("file"));
    again.lock().unwrap();
    again.write_all_at(b"anew", 0).unwrap();
    again.unlock().unwrap();
    assert_eq!(fixture.committed("file").await, b"anew");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lock_outlasts_the_late_release_of_an_earlier_open() {
    let fixture = Fixture::new().await;
    let one = fixture.mount().await;
    let other = fixture.mount().await;
    for _ in 0..if is_soak_run() { 20 } else { 2 } {
        // The kernel queues the release of `earlier` behind those of these files. It also gives the next open file the
        // lock owner id of the last one closed.
        let crowd: Vec<_> = (0..100).map(|_| read_write(one.join("crowd"))).collect();
        let earlier = read_write(one.join("file"));
        for file in &crowd {
            file.lock_shared().unwrap();
        }
        earlier.lock().unwrap();
        drop((crowd, earlier));
        let later = read_write(one.join("file"));
        later.lock().unwrap();
        read_write(other.join("crowd")).lock().unwrap();
        assert!(read_write(other.join("file")).try_lock().is_err());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lock_on_a_past_file_is_on_that_version_for_every_mount() {
    let fixture = Fixture::new().await;
    let versions = [fixture.volume.put("file", "one").await.unwrap(), fixture.volume.put("file", "two").await.unwrap()];
    let one = fixture.mount().await;
    let other = fixture.mount().await;
    let past = |root: &Path, at: usize| File::open(root.join(format!(".versions/{}/file", versions[at]))).unwrap();
    let held = past(&one, 0);
    held.lock().unwrap();
    past(&other, 1).try_lock().unwrap();
    assert!(past(&other, 0).try_lock().is_err());
}
