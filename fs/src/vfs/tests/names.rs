//! Names, attributes, extended attributes and listings.

use blobweave_client::{Kind, SetAttributes};
use rustix::io::Errno;

use super::{BUDGET_BYTES, TestMount, errno, name, next_call, read_write, volume};
use crate::base::{HandleId, InodeNumber, Owner, Thread};
use crate::vfs::{Access, Name, Rename, VERSIONS_DIR, XattrChange};
use crate::writeback::{NewFile, Role};

const REPLACE: Rename = Rename { replace: true, whiteout: None };

#[tokio::test]
async fn wrong_names_get_their_errnos() {
    let mount = TestMount::new(&volume(&[])).await;
    let directory = mount.mkdir("d").await;
    let file = || NewFile::regular(0o644, Owner::default());
    mount.fs.create(Name::new(directory, b"f"), file(), next_call()).await.unwrap();

    assert_eq!(errno(mount.fs.lookup(name("missing")).await), Some(Errno::NOENT));
    assert_eq!(errno(mount.fs.lookup(name(&"n".repeat(256))).await), Some(Errno::NAMETOOLONG));
    assert_eq!(errno(mount.fs.create(name("d"), file(), next_call()).await), Some(Errno::EXIST));
    assert_eq!(errno(mount.fs.create(name(".versions"), file(), next_call()).await), Some(Errno::ROFS));
    assert_eq!(errno(mount.fs.remove(name("d"), true, next_call()).await), Some(Errno::NOTEMPTY));
    mount.fs.remove(Name::new(directory, b"f"), false, next_call()).await.unwrap();
    mount.fs.remove(name("d"), true, next_call()).await.unwrap();
    assert_eq!(errno(mount.fs.lookup(name("d")).await), Some(Errno::NOENT));
}

#[tokio::test]
async fn a_rename_replaces_a_file_whose_descriptor_reads_on() {
    let mount = TestMount::new(&volume(&[])).await;
    mount.put("old", b"old").await;
    mount.put("new", b"new").await;
    let replaced = mount.open("old").await;
    let keep = Rename { replace: false, whiteout: None };
    assert_eq!(errno(mount.fs.rename(name("new"), name("old"), keep, next_call()).await), Some(Errno::EXIST));

    mount.fs.rename(name("new"), name("old"), REPLACE, next_call()).await.unwrap();
    assert_eq!(mount.volume.committed("new"), None);
    assert_eq!(mount.read(mount.open("old").await).await, b"new");
    assert_eq!(mount.read(replaced).await, b"old");
}

#[tokio::test]
async fn an_exchange_swaps_and_a_whiteout_is_left() {
    let mount = TestMount::new(&volume(&[])).await;
    mount.put("a", b"1").await;
    mount.put("b", b"2").await;
    mount.fs.exchange(name("a"), name("b"), next_call()).await.unwrap();
    let how = Rename { whiteout: Some(Owner { uid: 7, gid: 8 }), ..REPLACE };
    mount.fs.rename(name("a"), name("c"), how, next_call()).await.unwrap();

    assert_eq!(mount.read(mount.open("b").await).await, b"1");
    assert_eq!(mount.read(mount.open("c").await).await, b"2");
    let whiteout = mount.attributes("a").await;
    assert_eq!((whiteout.kind, whiteout.mode, whiteout.uid), (Kind::CharacterDevice, 0, 7));
}

#[tokio::test]
async fn an_open_file_that_loses_one_of_two_links_still_commits() {
    let mount = TestMount::new(&volume(&[])).await;
    let handle = mount.create("a").await;
    let linked = mount.fs.link(mount.number("a").await, name("b"), next_call()).await.unwrap();
    assert_eq!(linked.stat.attributes.links, 2);
    assert!(linked.name_ttl.is_zero());
    mount.write(handle, Some(0), b"kept").await;
    mount.fs.remove(name("a"), false, next_call()).await.unwrap();
    mount.close(handle).await;
    assert_eq!(mount.volume.committed("b").unwrap(), b"kept");
}

#[tokio::test]
async fn an_open_through_a_name_that_has_moved_is_stale_once() {
    let volume = volume(&[]);
    let [one, other] = [TestMount::new(&volume).await, TestMount::new(&volume).await];
    one.put("f", b"1").await;
    let cached = one.number("f").await;
    other.fs.rename(name("f"), name("moved"), REPLACE, next_call()).await.unwrap();
    other.put("f", b"2").await;
    assert_eq!(errno(one.fs.open(cached, read_write(), next_call()).await), Some(Errno::STALE));

    // The second walk must succeed, even if the file goes between its lookup and its open.
    let entry = one.fs.lookup(name("f")).await.unwrap();
    assert!(entry.name_ttl.is_zero());
    other.fs.remove(name("f"), false, next_call()).await.unwrap();
    let opened = one.fs.open(entry.stat.number, read_write(), next_call()).await.unwrap();
    assert_eq!(one.read(opened.handle).await, b"2");
}

#[tokio::test]
async fn an_open_keeps_the_kernels_cache_only_if_the_file_is_unchanged() {
    let volume = volume(&[]);
    let [one, other] = [TestMount::new(&volume).await, TestMount::new(&volume).await];
    other.put("f", b"1").await;
    let number = one.number("f").await;
    let mut kept = Vec::new();
    for round in 0..3 {
        if round == 2 {
            other.put("f", b"2").await;
        }
        let opened = one.fs.open(number, read_write(), next_call()).await.unwrap();
        kept.push(opened.keeps_cache);
        one.close(opened.handle).await;
    }
    assert_eq!(kept, [false, true, false]);
}

#[tokio::test]
async fn attributes_join_pending_writes_and_set_id_bits_are_dropped() {
    let mount = TestMount::new(&volume(&[])).await;
    let handle = mount.create("f").await;
    let number = mount.number("f").await;
    let head = mount.head();
    mount.write(handle, Some(0), b"x").await;
    let mut set = SetAttributes::default();
    set.mode = Some(0o6750);
    assert_eq!(mount.fs.set_attributes(number, set, true, false).await.unwrap().attributes.mode, 0o6750);
    mount.close(handle).await;
    assert_eq!(mount.head(), head + 1);

    assert!(mount.fs.drop_privileges(number, || false).await.unwrap());
    assert!(!mount.fs.drop_privileges(number, || false).await.unwrap());
    assert_eq!(TestMount::new(&mount.volume).await.attributes("f").await.mode, 0o750);
    let usage = mount.fs.usage().await.unwrap();
    assert_eq!((usage.used_bytes, usage.size_bytes), (1, 1 + (1 << 20)));
}

#[tokio::test]
async fn extended_attributes_are_set_read_and_removed() {
    let mount = TestMount::new(&volume(&[])).await;
    let number = mount.mkdir("d").await;
    let set = async |name: &str, value: Option<&[u8]>, exists| {
        let change = XattrChange { name: name.as_bytes(), value, exists, drops_set_group_id: false };
        errno(mount.fs.set_xattr(number, change, next_call()).await)
    };
    assert_eq!(set("user.a", Some(b"1"), Some(true)).await, Some(Errno::NODATA));
    assert_eq!(set("user.a", Some(b"1"), Some(false)).await, None);
    assert_eq!(set("user.a", Some(b"2"), Some(false)).await, Some(Errno::EXIST));
    assert_eq!(set("user.b", Some(&vec![0; 1 << 20]), None).await, Some(Errno::NOSPC));
    assert_eq!(set("system.nfs4_acl", Some(b"1"), None).await, Some(Errno::OPNOTSUPP));
    assert_eq!(set("system.posix_acl_access", Some(b"1"), None).await, Some(Errno::INVAL));
    assert_eq!(mount.fs.xattr(number, b"user.a").await.unwrap().unwrap(), "1");
    assert_eq!(set("user.a", None, None).await, None);
    assert!(mount.fs.xattrs(number).await.unwrap().is_empty());
}

#[tokio::test]
async fn a_listing_in_small_steps_gives_each_name_once_and_none_that_was_removed() {
    let mut mount = TestMount::new(&volume(&[])).await;
    for file in "abcdefghijkl".chars() {
        mount.put(&file.to_string(), b"x").await;
    }
    let handle = HandleId(u64::MAX);
    mount.fs.open_directory(InodeNumber::ROOT, handle, Thread::default()).await.unwrap();
    let mut names = String::new();
    let mut position = 0;
    for round in 0..10 {
        let mut space = 0..3;
        let list = mount.fs.list(InodeNumber::ROOT, handle, position, true, |entry| {
            let fits = space.next().is_some();
            if fits {
                names += str::from_utf8(entry.name).unwrap();
                position = entry.next;
            }
            fits
        });
        list.await.unwrap();
        match round {
            0 => mount.fs.remove(name("c"), false, next_call()).await.unwrap(),
            2 => mount.replace_worker().await,
            _ => {}
        }
    }
    assert_eq!(names, "...abdefghijkl");
}

#[tokio::test]
async fn a_mount_that_may_go_back_to_the_first_release_counts_positions_and_skips_no_name_while_it_removes_them() {
    let mount = TestMount::new(&volume(&[])).await;
    mount.fs.keep_to_first_level();
    for file in "abcdefghijkl".chars() {
        mount.put(&file.to_string(), b"x").await;
    }
    let handle = HandleId(u64::MAX);
    mount.fs.open_directory(InodeNumber::ROOT, handle, Thread::default()).await.unwrap();
    for (position, expected) in (2..).zip("abcdefghijkl".chars().map(String::from)) {
        // The kernel passes only the first entry on to its caller.
        let mut listed = Vec::new();
        let list = mount.fs.list(InodeNumber::ROOT, handle, position, false, |entry| {
            listed.push((entry.name.to_vec(), entry.next));
            true
        });
        list.await.unwrap();
        assert_eq!(listed[0], (expected.clone().into_bytes(), position + 1));
        mount.fs.remove(name(&expected), false, next_call()).await.unwrap();
    }
}

#[tokio::test]
async fn a_past_version_is_read_only_and_survives_its_worker() {
    let mut mount = TestMount::new(&volume(&[])).await;
    mount.put("f", b"then").await;
    let version = Name::new(VERSIONS_DIR, mount.head().to_string().as_bytes());
    mount.put("f", b"later").await;
    let root = mount.fs.lookup(version).await.unwrap().stat.number;
    let past = mount.fs.lookup(Name::new(root, b"f")).await.unwrap().stat.number;
    assert_ne!(past, mount.number("f").await);

    assert_eq!(errno(mount.fs.open(past, read_write(), next_call()).await), Some(Errno::ROFS));
    assert_eq!(errno(mount.fs.link(past, name("g"), next_call()).await), Some(Errno::XDEV));
    let opened = mount.fs.open(past, Access { read: true, ..Access::default() }, next_call()).await.unwrap();
    mount.replace_worker().await;
    assert_eq!(mount.read(opened.handle).await, b"then");
}

#[tokio::test]
async fn a_reader_changes_nothing() {
    let mount = TestMount::with(&volume(&[]), Role::Reader, BUDGET_BYTES).await;
    let file = NewFile::regular(0o644, Owner::default());
    assert_eq!(errno(mount.fs.create(name("f"), file, next_call()).await), Some(Errno::ROFS));
}

#[tokio::test]
async fn an_evicted_inode_is_reloaded() {
    let mount = TestMount::with(&volume(&[("pipeline", "false")]), Role::Writer, 8 << 10).await;
    let first = mount.mkdir("first").await;
    for index in 0..80 {
        mount.mkdir(&index.to_string()).await;
    }
    assert!(mount.fs.table.lock().get(first).is_none());
    assert_eq!(mount.fs.stat(first).await.unwrap().attributes.kind, Kind::Directory);
}
