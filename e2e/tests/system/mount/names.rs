//! Directories, symlinks, permissions and times.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, symlink};

use blobweave_client::{Commit, Create};
use rustix::fs::{CWD, RenameFlags, renameat_with};

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn names_behave_as_on_a_local_disk() {
    let fixture = Fixture::new().await;
    let root = fixture.mount().await;
    fs::create_dir_all(root.join("a/b")).unwrap();
    fs::write(root.join("a/b/file"), "one").unwrap();
    fs::write(root.join("other"), "two").unwrap();
    symlink("a/b/file", root.join("link")).unwrap();
    assert_eq!(names(&*root), ["a", "link", "other"]);
    assert_eq!(text(root.join("link")), "one");
    assert_eq!(fs::symlink_metadata(root.join("link")).unwrap().len(), 8);

    assert_eq!(errno(fs::create_dir(root.join("a"))), Errno::EXIST);
    assert_eq!(errno(fs::remove_dir(root.join("a"))), Errno::NOTEMPTY);
    assert_eq!(errno(fs::remove_file(root.join("missing"))), Errno::NOENT);
    assert_eq!(errno(fs::write(root.join("x".repeat(256)), "")), Errno::NAMETOOLONG);
    let rename = |to: &str, flags| renameat_with(CWD, root.join("other"), CWD, root.join(to), flags);
    assert_eq!(rename("link", RenameFlags::NOREPLACE), Err(Errno::EXIST));

    rename("a/b/file", RenameFlags::empty()).unwrap();
    fs::rename(root.join("a"), root.join("c")).unwrap();
    assert_eq!(text(root.join("c/b/file")), "two");
    assert_eq!(fixture.committed("c/b/file").await, b"two");

    let odd = root.join(OsStr::from_bytes(b"\xff, not UTF-8\n"));
    fs::write(&odd, "odd").unwrap();
    assert_eq!(text(&odd), "odd");
    fs::remove_file(odd).unwrap();
    fs::remove_dir_all(root.join("c")).unwrap();
    assert_eq!(names(&*root), ["link"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_directory_lists_each_name_once_while_it_is_emptied() {
    let fixture = Fixture::new().await;
    let expected: Vec<_> = (0..5000).map(|number| format!("{number:05}")).collect();
    let create = |commit: Commit, name| commit.create(format!("many/{name}"), Create::blob().parents());
    fixture.volume.commit(expected.iter().fold(Commit::new(), create)).await.unwrap();
    let root = fixture.mount().await;
    assert_eq!(names(root.join("many")), expected);

    let mut seen = Vec::new();
    for entry in fs::read_dir(root.join("many")).unwrap().map(Result::unwrap) {
        if seen.len() % 20 == 0 {
            fs::remove_file(entry.path()).unwrap();
        }
        seen.push(entry.file_name().into_string().unwrap());
    }
    assert_eq!(seen, expected);
    assert_eq!(names(root.join("many")).len(), 4750);
}

#[tokio::test(flavor = "multi_thread")]
async fn cp_and_tar_keep_modes_and_times() {
    let fixture = Fixture::new().await;
    let root = fixture.mount().await;
    let other = fixture.mount().await;
    let source = TempDir::new().unwrap();
    let make = "mkdir -p t/sub; seq 100000 >t/sub/long; echo short >t/short; : >t/empty; ln -s short t/link; \
                chmod 750 t/sub; chmod 400 t/short; touch -h -d '2001-02-03 04:05:06' t/* t/sub/* t";
    shell(source.path(), make);
    let from = source.path().display();
    let describe = "find t -printf '%p %y %m %T@ %l\\n' | sort; cat t/short t/sub/*";
    shell(&root, &format!("mkdir cp tar; cp -a {from}/t cp; tar -C {from} -c t | tar -C tar -xp"));
    for copy in [root.join("cp"), root.join("tar"), other.join("cp"), other.join("tar")] {
        assert!(shell(&copy, describe) == shell(source.path(), describe), "{}", shell(&copy, "ls -lR"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_moves_the_modification_time_and_its_commit_does_not() {
    let fixture = Fixture::new().await;
    let root = fixture.mount().await;
    shell(&root, "touch -d 2001-01-01 file");
    let file = write_only(root.join("file"));
    let before = file.metadata().unwrap().modified().unwrap();
    file.write_all_at(b"new", 0).unwrap();
    let written = file.metadata().unwrap().modified().unwrap();
    assert!(written > before);
    drop(file);
    assert_eq!(fs::metadata(fixture.mount().await.join("file")).unwrap().modified().unwrap(), written);
}

#[tokio::test(flavor = "multi_thread")]
async fn permissions_and_ownership_hold() {
    let fixture = Fixture::new().await;
    if !rustix::process::geteuid().is_root() {
        // Only root can act as another user, and anyone else can be refused their own file.
        let root = fixture.mount().await;
        shell(&root, "echo x >file; chmod 200 file");
        return assert_eq!(errno(fs::read(root.join("file"))), Errno::ACCESS);
    }
    let mut options = MountOptions::default();
    options.allow_other = true;
    let root = fixture.mount_with(&Worker::default(), options).await;
    shell(&root, "echo x >secret; chmod 600 secret; mkdir team; chown 0:77 team; chmod 2777 team");
    let set_id = ["appended", "written", "allocated", "copied"];
    shell(&root, &format!("for name in {}; do : >$name; chmod 6777 $name; done", set_id.join(" ")));
    // `cat` uses `copy_file_range`.
    let script = "! cat secret && ! chmod 666 secret && echo mine >own && echo ours >team/file && echo x >>appended \
                  && echo x 1<>written && fallocate -l 1 allocated && cat own 1<>copied";
    shell(&root, &format!("setpriv --reuid 1000 --regid 1001 --clear-groups sh -c '{script}'"));
    for root in [&root, &fixture.mount().await] {
        let stat = |path: &str| fs::metadata(root.join(path)).unwrap();
        assert_eq!((stat("own").uid(), stat("own").gid()), (1000, 1001));
        assert_eq!((stat("team/file").uid(), stat("team/file").gid()), (1000, 77));
        assert_eq!(set_id.map(|name| stat(name).mode() & 0o7777), [0o777; 4]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn chown_drops_the_set_id_bits_of_all_but_a_directory() {
    let fixture = Fixture::new().await;
    let script = ": >file; mkfifo fifo; mkdir dir; chmod 6755 *; chown $(id -u) *; stat -c %a file fifo dir";
    assert_eq!(shell(&fixture.mount().await, script), "755\n755\n6755\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_removed_fifo_or_directory_that_is_open_has_attributes() {
    let fixture = Fixture::new().await;
    let script = "mkfifo fifo; mkdir dir; exec 3<>fifo 4<dir; rm -r fifo dir; stat -L -c %h /dev/fd/3 /dev/fd/4";
    assert_eq!(shell(&fixture.mount().await, script), "0\n0\n");
}
