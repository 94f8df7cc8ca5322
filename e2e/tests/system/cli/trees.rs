//! `put` and `get` of whole directories.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde_json::json;

use super::program::{Shell, column};
use crate::harness::random_bytes;

/// What a copy of a local file must preserve.
#[derive(Debug, PartialEq)]
struct Fingerprint {
    /// The kind and the permissions.
    mode: u32,
    modified: SystemTime,
    /// The hash of a file's bytes, or of a symlink's target.
    content: blake3::Hash,
}

/// The fingerprint of every path below `top`, and of `top` itself.
fn fingerprints(top: &Path) -> BTreeMap<PathBuf, Fingerprint> {
    let mut fingerprints = BTreeMap::new();
    let mut pending = vec![top.to_owned()];
    while let Some(path) = pending.pop() {
        let metadata = fs::symlink_metadata(&path).unwrap();
        let content = if metadata.is_dir() {
            pending.extend(fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().path()));
            Vec::new()
        } else if metadata.is_symlink() {
            fs::read_link(&path).unwrap().into_os_string().into_vec()
        } else {
            fs::read(&path).unwrap()
        };
        let fingerprint = Fingerprint {
            mode: metadata.mode(),
            modified: metadata.modified().unwrap(),
            content: blake3::hash(&content),
        };
        fingerprints.insert(path.strip_prefix(top).unwrap().to_owned(), fingerprint);
    }
    fingerprints
}

#[test]
fn a_tree_is_one_version_and_comes_back_as_it_was() {
    let shell = Shell::with_dev_cluster();
    // The tree takes more changes than one commit may have.
    for number in 0..3000 {
        shell.write(format!("tree/many/{}/{number}", number % 2), random_bytes(number, number as usize % 700));
    }
    shell.write("tree/large", random_bytes(0, 5 << 20));
    shell.write(OsStr::from_bytes(b"tree/d\xff @\n/\xe6\x97\xa5"), "odd");
    fs::create_dir(shell.path("tree/empty")).unwrap();
    symlink("/nowhere", shell.path("tree/dangling")).unwrap();
    symlink("..", shell.path("tree/many/up")).unwrap();
    for (path, mode) in [("tree/large", 0o400), ("tree/empty", 0o1555), ("tree", 0o750)] {
        File::open(shell.path(path)).unwrap().set_modified(UNIX_EPOCH - Duration::from_millis(1500)).unwrap();
        fs::set_permissions(shell.path(path), Permissions::from_mode(mode)).unwrap();
    }

    let before = shell.version("data");
    let stored = shell.json("put tree data/deep/tree");
    assert_eq!((&stored["version"], &stored["files"]), (&json!(before + 1), &json!(3004)));
    assert_eq!(shell.json("get data/deep/tree copy")["bytes"], stored["bytes"]);
    let original = fingerprints(&shell.path("tree"));
    let copy = fingerprints(&shell.path("copy"));
    assert_eq!(original.iter().find(|(path, fingerprint)| copy.get(*path) != Some(fingerprint)), None);
    assert_eq!(original.len(), copy.len());
    assert_eq!(shell.names(""), ["cluster", "copy", "tree"]);
    assert_eq!(shell.ok("ls -R data/deep").lines().count(), original.len());
}

#[test]
fn a_tree_replaces_the_old_one_and_history_keeps_what_is_removed() {
    let shell = Shell::with_dev_cluster();
    shell.write("old/gone", "1");
    shell.write("new/sub/file", "22");
    symlink("sub/file", shell.path("new/link")).unwrap();
    shell.commit("put old data");
    let full = shell.commit("put new data");
    assert_eq!(shell.ok("ls data"), "link\nsub\n");
    assert_eq!(column(&shell.json("ls data -R"), "kind"), json!(["symlink", "directory", "blob"]));
    assert!(shell.ok("ls -l data/link").ends_with("link -> sub/file\n"));

    shell.pipe("plain", "put - data/link");
    assert_eq!((shell.ok("get data/link -"), shell.ok("get data/sub/file -")), ("plain".into(), "22".into()));
    shell.commit("rm data/sub");
    assert_eq!(shell.ok("ls data"), "link\n");
    assert_eq!(shell.ok(&format!("get data@{full}/sub/file -")), "22");
}

#[test]
fn get_merges_without_following_symlinks() {
    let shell = Shell::with_dev_cluster();
    for path in ["tree/both/new", "tree/directory/file", "tree/file"] {
        shell.write(path, "new");
    }
    shell.commit("put tree data");
    shell.write("outside/file", "precious");
    shell.write("out/both/mine", "mine");
    symlink("../outside", shell.path("out/directory")).unwrap();
    symlink("../outside/file", shell.path("out/file")).unwrap();
    let outside = fingerprints(&shell.path("outside"));

    shell.ok("get data out");
    assert_eq!(fingerprints(&shell.path("outside")), outside);
    assert_eq!(shell.names("out"), ["both", "directory", "file"]);
    assert_eq!(shell.names("out/both"), ["mine", "new"]);
    assert_eq!((shell.read("out/directory/file"), shell.read("out/file")), (b"new".into(), b"new".into()));

    symlink("outside", shell.path("link")).unwrap();
    shell.fails("get data link", "is a symlink");
    shell.write("crowded/file/precious", "precious");
    shell.fails("get data crowded", "is a directory");
    assert_eq!(
        (shell.names("crowded"), shell.read("crowded/file/precious")),
        (vec!["file".into()], b"precious".into())
    );
}
