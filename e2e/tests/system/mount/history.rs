//! Past versions, in `.versions` and mounted.

use std::os::unix::fs::MetadataExt;

use blobweave_client::Revision;

use super::*;

/// Writes "old" and then "new" to `dir/file`. Returns the version with "old" as a number, a tag and a time.
async fn write_history(fixture: &Fixture) -> [Revision; 3] {
    let old = fixture.volume.put("dir/file", "old").await.unwrap();
    fixture.volume.tag(old, "before").await.unwrap();
    let time = fixture.volume.head().stat("dir/file").await.unwrap().changed;
    fixture.volume.put("dir/file", "new").await.unwrap();
    fixture.volume.put("dir/later", "later").await.unwrap();
    [Revision::Number(old), Revision::Tag("before".into()), Revision::Time(time)]
}

fn assert_old_and_read_only(root: &Path) {
    assert_eq!(names(root.join("dir")), ["file"]);
    assert_eq!(text(root.join("dir/file")), "old");
    assert_eq!(errno(fs::write(root.join("dir/file"), "x")), Errno::ROFS);
    assert_eq!(errno(fs::write(root.join("dir/another"), "x")), Errno::ROFS);
    assert_eq!(errno(fs::remove_file(root.join("dir/file"))), Errno::ROFS);
    assert_eq!(errno(fs::rename(root.join("dir"), root.join("moved"))), Errno::ROFS);
    assert_eq!(errno(File::open(root.join("dir/file")).unwrap().set_modified(std::time::UNIX_EPOCH)), Errno::ROFS);
}

#[tokio::test(flavor = "multi_thread")]
async fn versions_shows_the_past_by_number_tag_and_time() {
    let fixture = Fixture::new().await;
    let revisions = write_history(&fixture).await;
    let root = fixture.mount().await;
    let inode = |root: &Path| fs::metadata(root.join("dir/file")).unwrap().ino();
    for revision in revisions {
        let past = root.join(format!(".versions/{revision}"));
        assert_old_and_read_only(&past);
        assert_ne!(inode(&past), inode(&root));
        assert_eq!(text(root.join("dir/file")), "new");
    }
    assert_eq!(names(&*root), ["dir"]);
    assert!(names(root.join(".versions")).is_empty());
    for missing in ["999", "no-such-tag", "1999-01-01", "not a revision", "before/.versions"] {
        assert_eq!(errno(fs::metadata(root.join(".versions").join(missing))), Errno::NOENT, "{missing}");
    }
    assert_eq!(errno(fs::create_dir(root.join(".versions/new"))), Errno::ROFS);
    assert_eq!(errno(fs::remove_dir(root.join(".versions"))), Errno::ROFS);
    shell(&root, "cp .versions/before/dir/file dir/file");
    assert_eq!(fixture.committed("dir/file").await, b"old");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_past_version_mounts_read_only() {
    let fixture = Fixture::new().await;
    for revision in write_history(&fixture).await {
        let mut options = MountOptions::default();
        options.revision = revision;
        assert_old_and_read_only(&fixture.mount_with(&Worker::default(), options).await);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_only_mount_follows_the_newest_version() {
    let fixture = Fixture::new().await;
    write_history(&fixture).await;
    let mut options = MountOptions::default();
    options.read_only = true;
    let root = fixture.mount_with(&Worker::default(), options).await;
    assert_eq!(text(root.join("dir/file")), "new");
    fixture.volume.put("dir/file", "newer").await.unwrap();
    assert_eq!(text(root.join("dir/file")), "newer");
    assert_eq!(errno(fs::write(root.join("dir/file"), "x")), Errno::ROFS);
}
