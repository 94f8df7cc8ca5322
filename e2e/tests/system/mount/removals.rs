//! Removing many files, which goes through the pipeline. No other host may be able to tell, and nothing else may go.

use std::thread;
use std::time::Duration;

use blobweave_client::{Commit, Create};
use rustix::process::{Signal, kill_process};

use super::*;

const FILES: usize = 600;

fn file_name(number: usize) -> String {
    format!("{number:04}")
}

/// A volume with `FILES` empty files in each of the directories.
async fn with_files_in(directories: &[&str]) -> Fixture {
    let fixture = Fixture::new().await.at_feature_level_two().await;
    for directory in directories {
        let create = |commit: Commit, number| {
            commit.create(format!("{directory}/{}", file_name(number)), Create::blob().parents())
        };
        fixture.volume.commit((0..FILES).fold(Commit::new(), create)).await.unwrap();
    }
    fixture
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tree_goes_in_few_commits_and_other_names_of_its_files_stay() {
    let fixture = with_files_in(&["tree/a", "tree/b", "tree/b/c"]).await;
    let root = fixture.mount().await;
    fs::write(root.join("tree/a/0400"), "linked").unwrap();
    fs::hard_link(root.join("tree/a/0400"), root.join("link")).unwrap();
    fs::write(root.join("tree/b/0400"), "open").unwrap();
    let open = File::open(root.join("tree/b/0400")).unwrap();
    let before = fixture.version().await;

    shell(&root, "rm -r tree");
    assert!(fixture.version().await - before < 2 * FILES as u64);
    assert_eq!(names(&*fixture.mount().await), ["link"]);
    assert_eq!([fixture.committed("link").await, contents(&open)], [&b"linked"[..], b"open"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn both_hosts_see_each_removal_at_once_and_can_use_the_name_again() {
    let fixture = with_files_in(&["dir"]).await;
    let root = fixture.mount().await;
    let other = fixture.mount().await;
    let remove = |numbers: std::ops::Range<usize>| {
        numbers.for_each(|number| fs::remove_file(root.join("dir").join(file_name(number))).unwrap());
    };
    remove(0..200);
    assert_eq!(errno(fs::remove_file(root.join("dir/0199"))), Errno::NOENT);
    fs::write(root.join("dir/0199"), "ours").unwrap();
    remove(200..400);
    assert_eq!(errno(File::open(other.join("dir/0399"))), Errno::NOENT);
    fs::write(other.join("dir/0399"), "theirs").unwrap();
    fs::rename(other.join("dir/0400"), other.join("moved")).unwrap();
    assert_eq!(errno(fs::remove_file(root.join("dir/0400"))), Errno::NOENT);
    remove(401..FILES);

    assert_eq!(names(root.join("dir")), ["0199", "0399"]);
    assert_eq!([text(other.join("dir/0199")), text(root.join("dir/0399"))], ["ours", "theirs"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_removal_succeeds_once_although_workers_die() {
    let directories = ["a", "b", "c", "d", "e", "f", "g", "h"];
    let fixture = with_files_in(&directories).await;
    let root = fixture.mount_process();
    thread::scope(|scope| {
        let remover = scope.spawn(|| {
            for directory in directories.map(|name| root.join(name)) {
                (0..FILES).for_each(|number| fs::remove_file(directory.join(file_name(number))).unwrap());
                fs::remove_dir(directory).unwrap();
            }
        });
        for _ in (0..8).take_while(|_| !remover.is_finished()) {
            // Asking for the worker's id commits all that waits, so the pause comes after that.
            let worker = root.worker_pid();
            thread::sleep(Duration::from_millis(rand::random_range(0..300)));
            kill_process(worker, Signal::KILL).unwrap();
        }
    });
    File::open(&*root).unwrap().sync_all().unwrap();
    assert_eq!(fixture.volume.info().await.unwrap().inodes, 1);
}
