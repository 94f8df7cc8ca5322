//! Close-to-open consistency: what several mounts of one volume see of each other's changes.

use std::io::{Read, Write};
use std::os::unix::fs::symlink;
use std::sync::Barrier;
use std::thread;

use blobweave_client::Commit;

use super::*;

async fn two_mounts(fixture: &Fixture) -> [TestMount; 2] {
    [fixture.mount().await, fixture.mount().await]
}

/// Runs `work` on every mount at once, with the mount's index and its root.
fn on_each<T: Send>(mounts: &[TestMount], work: impl Fn(usize, &Path) -> T + Sync) -> Vec<T> {
    let start = &Barrier::new(mounts.len());
    let work = &work;
    thread::scope(|scope| {
        let spawn = |(index, root): (usize, &TestMount)| {
            let root = root.to_path_buf();
            scope.spawn(move || {
                start.wait();
                work(index, &root)
            })
        };
        let threads: Vec<_> = mounts.iter().enumerate().map(spawn).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

#[tokio::test(flavor = "multi_thread")]
async fn an_open_sees_what_another_mount_closed() {
    let fixture = Fixture::new().await;
    let [one, other] = two_mounts(&fixture).await;
    assert_eq!(errno(fs::read(other.join("file"))), Errno::NOENT);
    // A descriptor that stays open must not make later opens see an old version.
    let mut held = Vec::new();
    for (seed, length) in [10, 10, 5000, 3, 0, 2 * MIB, 2 * MIB, 7].into_iter().enumerate() {
        let expected = random_bytes(seed as u64, length);
        fs::write(one.join("file"), &expected).unwrap();
        held.push(File::open(other.join("file")).unwrap());
        assert_same(&contents(&held[seed]), &expected);
        assert_same(&fs::read(other.join("file")).unwrap(), &expected);
    }
    assert_eq!(names(&*other), ["file"]);
    fs::remove_file(one.join("file")).unwrap();
    assert_eq!(errno(File::open(other.join("file"))), Errno::NOENT);
    assert!(names(&*other).is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn an_open_follows_names_that_another_mount_replaced() {
    let fixture = Fixture::new().await;
    let [one, other] = two_mounts(&fixture).await;
    let at = |path: &str| one.join(path);
    fs::create_dir(at("dir")).unwrap();
    fs::write(at("moved"), "").unwrap();
    for round in (0..4).map(|round| round.to_string()) {
        fs::write(at("new"), &round).unwrap();
        fs::rename(at("new"), at("replaced")).unwrap();
        assert_eq!(text(other.join("replaced")), round);

        fs::rename(at("moved"), at(&format!("moved.{round}"))).unwrap();
        fs::write(at("moved"), &round).unwrap();
        assert_eq!(text(other.join("moved")), round);

        for name in ["file", &round] {
            fs::rename(at("dir"), at(&format!("dir.{round}.{name}"))).unwrap();
            fs::create_dir(at("dir")).unwrap();
            fs::write(at("dir").join(name), &round).unwrap();
            assert_eq!(text(other.join("dir").join(name)), round);
        }
        fs::remove_dir_all(at("dir")).unwrap();
        fs::create_dir(at("dir")).unwrap();
        fs::write(at("dir/file"), "again").unwrap();
        assert_eq!(names(other.join("dir")), ["file"]);
        assert_eq!(text(other.join("dir/file")), "again");

        fs::write(at(&round), &round).unwrap();
        symlink(&round, at("new")).unwrap();
        fs::rename(at("new"), at("link")).unwrap();
        assert_eq!(text(other.join("link")), round);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_working_directory_survives_being_moved_from_elsewhere() {
    let fixture = Fixture::new().await;
    let [one, other] = two_mounts(&fixture).await;
    shell(&one, "mkdir -p a/b; echo here >a/b/file");
    let script = format!("cd a/b; cat file; mv {0}/a {0}/c; cat file; ls; echo new >new", one.display());
    assert_eq!(shell(&other, &script), "here\nhere\nfile\n");
    assert_eq!(text(one.join("c/b/new")), "new\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_that_is_replaced_again_and_again_always_reads_whole() {
    let fixture = Fixture::new().await;
    let mounts = two_mounts(&fixture).await;
    fs::write(mounts[0].join("file"), [0; 100]).unwrap();
    let writer = mounts[0].to_path_buf();
    let writer = thread::spawn(move || {
        for round in 1..=100 {
            fs::write(writer.join("new"), [round; 100]).unwrap();
            fs::rename(writer.join("new"), writer.join("file")).unwrap();
        }
    });
    let mut last = 0;
    while !writer.is_finished() {
        let bytes = fs::read(mounts[1].join("file")).unwrap();
        assert!(bytes[0] >= last && bytes == [bytes[0]; 100], "{bytes:?} after {last}");
        last = bytes[0];
    }
    writer.join().unwrap();
    assert_eq!(fs::read(mounts[1].join("file")).unwrap(), [100; 100]);
}

#[tokio::test(flavor = "multi_thread")]
async fn disjoint_writes_all_land_even_inside_one_page() {
    let fixture = Fixture::new().await;
    let mounts = two_mounts(&fixture).await;
    for (name, stripe, length) in [("fine", 7, 4000), ("coarse", MIB + 13, 9 * MIB)] {
        let expected = random_bytes(10, length);
        on_each(&mounts, |index, root| {
            let file = read_write(root.join(name));
            for (number, stripe_bytes) in expected.chunks(stripe).enumerate().skip(index).step_by(2) {
                file.write_all_at(stripe_bytes, (number * stripe) as u64).unwrap();
                file.read_exact_at(&mut [0], 0).unwrap();
            }
        });
        assert_same(&fixture.committed(name).await, &expected);
        for root in &mounts {
            assert_same(&fs::read(root.join(name)).unwrap(), &expected);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn appended_records_land_once_and_whole() {
    let fixture = Fixture::new().await;
    let mounts = two_mounts(&fixture).await;
    let record = |writer: usize, number: usize| format!("{writer} {number} {}\n", "x".repeat(number * 37 % 9000));
    on_each(&mounts, |writer, root| {
        let mut file = File::options().append(true).create(true).open(root.join("log")).unwrap();
        for number in 0..400 {
            file.write_all(record(writer, number).as_bytes()).unwrap();
            if number % 25 == 0 {
                file.sync_data().unwrap();
            }
        }
    });
    let log = text(mounts[0].join("log"));
    assert_eq!(log.lines().count(), 800);
    for writer in 0..2 {
        let own = log.split_inclusive('\n').filter(|line| line.starts_with(&writer.to_string()));
        assert!(own.eq((0..400).map(|number| record(writer, number))));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn two_mounts_create_one_name_at_once() {
    let fixture = Fixture::new().await;
    let mounts = two_mounts(&fixture).await;
    for round in 0..20 {
        let shared = format!("shared-{round}");
        let exclusive = format!("exclusive-{round}");
        on_each(&mounts, |index, root| write_only(root.join(&shared)).write_all_at(b"x", index as u64).unwrap());
        assert_eq!(fixture.committed(&shared).await, b"xx");
        let mut outcomes = on_each(&mounts, |_, root| File::create_new(root.join(&exclusive)).err().map(|e| e.kind()));
        outcomes.sort();
        assert_eq!(outcomes, [None, Some(io::ErrorKind::AlreadyExists)]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reader_sees_writes_that_bypass_the_cache_of_its_mount() {
    let fixture = Fixture::new().await;
    let root = fixture.mount().await;
    let mut writer = write_only(root.join("file"));
    let mut reader = File::open(root.join("file")).unwrap();
    for line in ["one\n", "two\n"] {
        writer.write_all(line.as_bytes()).unwrap();
        let mut read = String::new();
        reader.read_to_string(&mut read).unwrap();
        assert_eq!(read, line);
    }
    writer.write_all_at(b"ONE", 0).unwrap();
    assert_eq!(contents(&reader), b"ONE\ntwo\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn put_rollback_and_removal_show_under_a_live_mount() {
    let fixture = Fixture::without_commit_interval().await;
    let root = fixture.mount().await;
    let first = fixture.volume.put("dir/file", "first").await.unwrap();
    assert_eq!(text(root.join("dir/file")), "first");
    fixture.volume.put("dir/file", "other").await.unwrap();
    assert_eq!(text(root.join("dir/file")), "other");
    fs::write(root.join("dir/later"), "later").unwrap();
    let mut later = write_only(root.join("dir/later"));
    later.write_all(b"lost").unwrap();

    fixture.volume.rollback(first).await.unwrap();
    assert_eq!(text(root.join("dir/file")), "first");
    assert_eq!(errno(fs::read(root.join("dir/later"))), Errno::NOENT);
    assert_eq!(errno(later.sync_all()), Errno::STALE);

    let held = File::open(root.join("dir/file")).unwrap();
    fixture.volume.commit(Commit::new().remove_tree("dir")).await.unwrap();
    assert_eq!(errno(fs::read(root.join("dir/file"))), Errno::NOENT);
    assert_eq!(contents(&held), b"first");
    fixture.volume.rollback(first).await.unwrap();
    assert_eq!(text(root.join("dir/file")), "first");
}

#[tokio::test(flavor = "multi_thread")]
async fn pending_changes_neither_hide_nor_cut_those_of_others() {
    let fixture = Fixture::without_commit_interval().await;
    let one = fixture.mount().await;
    let other = fixture.mount().await;
    for (name, expected) in [("shorter", &b"A\0B\0"[..]), ("longer", b"A\0\0\0\0\0B")] {
        let ours = read_write(one.join(name));
        rustix::fs::fallocate(&ours, rustix::fs::FallocateFlags::empty(), 0, 4).unwrap();
        ours.write_all_at(b"A", 0).unwrap();
        let offset = expected.iter().position(|byte| *byte == b'B').unwrap();
        write_only(other.join(name)).write_all_at(b"B", offset as u64).unwrap();
        shell(&other, &format!("chmod 600 {name}"));
        let is_shown = |found: fs::Metadata| {
            (found.len(), std::os::unix::fs::MetadataExt::mode(&found) & 0o777) == (expected.len() as u64, 0o600)
        };
        harness::eventually("stat shows both", async || is_shown(ours.metadata().unwrap())).await;
        drop(ours);
        assert_eq!(fixture.committed(name).await, expected);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replaced_directory_shows_at_once_above_a_file_with_several_names() {
    let fixture = Fixture::new().await;
    let one = fixture.mount().await;
    let other = fixture.mount().await;
    shell(&one, "mkdir live next; printf old > live/file; printf new > next/file; ln live/file kept");
    assert_eq!(text(other.join("live/file")), "old");
    shell(&one, "mv live former; mv next live");
    assert_eq!(text(other.join("live/file")), "new");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_working_directory_may_be_renamed_from_elsewhere() {
    let fixture = Fixture::new().await;
    let one = fixture.mount().await;
    let other = fixture.mount().await;
    shell(&one, "mkdir -p before/dir; echo text > before/dir/file");
    let rename = format!("mv {0}/before {0}/after", one.display());
    let script = format!("cd before; {rename}; ls dir; cat dir/file; echo more > dir/new; cat dir/new");
    assert_eq!(shell(&other, &script), "file\ntext\nmore\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_name_that_keeps_being_replaced_can_be_opened_for_writing() {
    let fixture = Fixture::new().await;
    let one = fixture.mount().await;
    let other = fixture.mount().await;
    fs::write(one.join("log"), "").unwrap();
    std::thread::scope(|scope| {
        let rotate = scope.spawn(|| {
            for _ in 0..150 {
                fs::write(one.join("next"), "").unwrap();
                fs::rename(one.join("next"), one.join("log")).unwrap();
            }
        });
        while !rotate.is_finished() {
            File::options().append(true).create(true).open(other.join("log")).unwrap();
        }
    });
}
