//! The commands on single files and on volumes, and the flags that all commands take.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};

use rustix::process::Signal;
use serde_json::json;

use super::program::{Shell, column};
use crate::harness::random_bytes;

#[test]
fn put_replaces_an_offset_overwrites_and_append_adds() {
    let shell = Shell::with_dev_cluster();
    let large = random_bytes(1, (9 << 20) + 13);
    shell.write("large", &large);
    let first = shell.commit("put large data/a/b");
    assert_eq!(shell.pipe("hello, world", "put - data/a/b"), first + 1);
    assert_eq!(shell.pipe("weave", "put - data/a/b --offset 7"), first + 2);
    shell.write("end", "!");
    assert_eq!(shell.json("append end data/a/b"), json!({"version": first + 3, "offset": 12, "files": 1, "bytes": 1}));
    shell.commit("put end data/a/b --offset 15");

    assert_eq!(shell.ok("get data/a/b -"), "hello, weave!\0\0!");
    assert_eq!(shell.ok("get data/a/b - --offset 7 --length 5 --json"), "weave");
    assert_eq!(shell.ok("get data/a/b /dev/stdout --offset 15 --length 1Ki --json"), "!");
    assert_eq!(shell.json("get data/a/b /dev/null")["bytes"], 16);
    shell.ok(&format!("get data@{first}/a/b copy"));
    assert!(shell.read("copy") == large);
    shell.ok(&format!("get data@{first}/a/b copy --offset 1Mi --length 3"));
    assert_eq!(shell.read("copy"), large[1 << 20..][..3]);

    shell.pipe("", "put - data/a/b");
    shell.ok("get data/a/b copy");
    assert_eq!(shell.read("copy"), b"");
}

#[test]
fn a_file_that_misreports_its_size_is_read_to_its_end() {
    let shell = Shell::with_dev_cluster();
    shell.commit("put /proc/version data/version");
    assert_eq!(shell.bytes("get data/version -"), fs::read("/proc/version").unwrap());
}

#[test]
fn holes_stay_holes() {
    let shell = Shell::with_dev_cluster();
    let sparse = File::create(shell.path("sparse")).unwrap();
    sparse.set_len(1 << 40).unwrap();
    sparse.write_all_at(b"middle", 1 << 39).unwrap();
    shell.ok("volume resize data 8Mi");
    shell.commit("put sparse data/sparse");
    shell.ok("get data/sparse copy");
    let copy = File::open(shell.path("copy")).unwrap();
    let mut middle = [1; 8];
    copy.read_exact_at(&mut middle, (1 << 39) - 1).unwrap();
    assert_eq!((&middle, copy.metadata().unwrap().len()), (b"\0middle\0", 1 << 40));
    assert!(copy.metadata().unwrap().blocks() * 512 < 8 << 20);

    shell.write("zeros", vec![0; 16 << 20]);
    shell.commit("put zeros data/zeros");
    assert!(shell.bytes("get data/zeros -") == shell.read("zeros"));
}

#[test]
fn any_name_works() {
    let shell = Shell::with_dev_cluster();
    let name = OsStr::from_bytes(b"a b@1\n\xff");
    let place = OsStr::from_bytes(b"data/a b@1\n\xff");
    shell.write(name, "odd");
    shell.ok_with("put", &[name, place]);
    assert_eq!(shell.ok_with("get", &[place, "-".as_ref()]), b"odd");
    assert_eq!(shell.ok("ls data"), "a b@1\\n\\xff\n");
    assert_eq!(shell.json("ls data")[0]["name"], json!(name.as_bytes()));
    shell.ok_with("rm", &[place]);
    assert_eq!(shell.json("ls data"), json!([]));

    shell.write("数据/привет.txt", "");
    shell.commit("put 数据 data/数据");
    assert_eq!(shell.ok("ls data -R"), "数据\n数据/привет.txt\n");
}

#[test]
fn get_replaces_a_symlink_and_drops_the_set_user_id_bit_of_another_owner() {
    let shell = Shell::with_dev_cluster();
    shell.write("precious", "precious");
    symlink("precious", shell.path("copy")).unwrap();
    shell.write("program", "new");
    let is_root = rustix::process::geteuid().is_root();
    if is_root {
        std::os::unix::fs::chown(shell.path("program"), Some(1234), None).unwrap();
    }
    fs::set_permissions(shell.path("program"), fs::Permissions::from_mode(0o4755)).unwrap();
    shell.commit("put program data/program");
    shell.ok("get data/program copy");
    assert_eq!((shell.read("copy"), shell.read("precious")), (b"new".into(), b"precious".into()));
    assert_eq!(fs::metadata(shell.path("copy")).unwrap().mode() & 0o7777, if is_root { 0o755 } else { 0o4755 });
}

#[test]
fn volumes_are_created_shown_resized_and_removed() {
    let shell = Shell::with_dev_cluster();
    let created = shell.commit("volume create text --size 10GiB -o compression=ZSTD -o pageSize=64Ki");
    assert_eq!(shell.pipe("again and ".repeat(100_000), "put - text/words"), created + 1);
    shell.commit("tag text first");
    let shown = shell.json("volume show text");
    assert_eq!((&shown["sizeBytes"], &shown["logicalBytes"]), (&json!(10u64 << 30), &json!(1_000_000)));
    assert_eq!((&shown["options"]["compression"], column(&shown["tags"], "name")), (&json!("zstd"), json!(["first"])));
    assert!((1..100_000).contains(&shown["storedBytes"].as_u64().unwrap()), "{shown}");
    assert!(shell.ok("volume show text").contains("saved by compression"));

    assert_eq!(shell.json("volume resize text 1.5Ti")["sizeBytes"], 3u64 << 39);
    assert_eq!(shell.json("volume resize text --size 0")["sizeBytes"], json!(null));
    assert_eq!(column(&shell.json("volume ls"), "name"), json!(["data", "text"]));
    shell.ok("volume rm text");
    assert_eq!(shell.ok("volume ls").lines().count(), 2);
    assert!(shell.json("gc")["removedBytes"].is_u64());
}

#[test]
fn global_flags_go_before_or_after_the_command_and_beat_the_environment() {
    let cluster = Shell::with_dev_cluster();
    let shell = Shell::without_cluster();
    let flags = format!("--endpoint {},{} --json --insecure", shell.endpoint, cluster.endpoint);
    for line in [format!("{flags} volume ls"), format!("volume {flags} ls"), format!("volume ls {flags}")] {
        assert_eq!(column(&serde_json::from_str(&shell.ok(&line)).unwrap(), "name"), json!(["data"]));
    }
    let with = |value: &str| cluster.command("volume ls").env("BLOBWEAVE_INSECURE", value).output().unwrap().status;
    assert!(with("1").success() && with("").success() && !with("maybe").success());
}

#[test]
fn dev_stops_cleanly_and_keeps_its_data() {
    let mut shell = Shell::with_dev_cluster();
    for (signal, text) in [(Signal::TERM, "one"), (Signal::INT, "two"), (Signal::KILL, "three")] {
        shell.pipe(text, "put - data/file");
        assert_eq!(shell.stop_dev(signal).success(), signal != Signal::KILL);
        shell.start_dev();
        assert_eq!(shell.ok("get data/file -"), text);
    }
}
