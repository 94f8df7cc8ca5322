//! `bench` does the work that it reports. These tests do not judge its speed.

use rustix::process::Signal;
use serde_json::json;

use super::program::{Shell, column};

#[test]
fn every_workload_runs_and_leaves_no_volume() {
    let shell = Shell::with_dev_cluster();
    let figures = shell.json("bench read write read-4k write-4k commit stat clone --clients 2 --size 1Mi --count 3");
    assert_eq!(column(&figures, "calls"), json!([2, 2, 6, 6, 6, 6, 6]));
    assert_eq!(column(&figures, "bytes"), json!([2 << 20, 2 << 20, 6 << 12, 6 << 12, 0, 0, 0]));
    assert_eq!(column(&shell.json("volume ls"), "name"), json!(["data"]));

    let mut endless = shell.spawn("bench write clone --size 4Ki --time 1m");
    assert!(endless.line().starts_with("write"));
    while column(&shell.json("volume ls"), "name").as_array().unwrap().len() < 3 {
        assert!(endless.child.try_wait().unwrap().is_none());
    }
    assert_eq!(endless.stop(Signal::INT).code(), Some(130));
    assert_eq!(column(&shell.json("volume ls"), "name"), json!(["data"]));
}

#[test]
fn a_named_volume_keeps_what_was_written() {
    let shell = Shell::with_dev_cluster();
    shell.ok("bench write --volume data --clients 1 --offset 1Mi --size 10Ki --commit-size 4Ki");
    assert_eq!(shell.version("data"), 4);
    for workload in ["read", "read-4k"] {
        shell
            .fails(&format!("bench {workload} --volume data --clients 1 --size 8Ki"), "run the workload `write` first");
    }
    shell.ok("bench read --volume data --fill 100Gi --clients 1 --offset 99Gi --size 1Mi --read-cache cache");
    assert!(!shell.path("cache").exists());
    assert_eq!(column(&shell.json("ls data/blobweave-bench"), "size"), json!([100u64 << 30]));

    shell.fails("bench --size 100", "4Ki or more");
    shell.fails("bench --clients 0", "from 1 up");
    shell.fails("bench --offset 16Pi", "lower --offset");
    shell.fails("bench -o compression=fast", "compression");
}
