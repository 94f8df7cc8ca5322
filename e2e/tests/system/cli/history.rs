//! `log`, `diff`, `tag`, `clone` and `rollback`.

use serde_json::json;

use super::program::{Shell, column};

#[test]
fn versions_are_listed_compared_tagged_cloned_and_restored() {
    let shell = Shell::with_dev_cluster();
    let first = shell.pipe("0123456789", "put - data/a");
    let second = shell.pipe("b", "put - data/b");
    assert_eq!(shell.commit("tag data good"), second);
    assert_eq!(shell.json(&format!("tag data@{first} early"))["version"], first);
    let third = shell.pipe("xx", "put - data/a --offset 4");
    let fourth = shell.commit("rm data/b");

    let versions = |line: &str| column(&shell.json(line), "version");
    assert_eq!(versions("log data --from early"), json!([first, second, third, fourth]));
    assert_eq!(versions("log data/a --from early"), json!([first, third]));
    assert_eq!(versions("log data@good --from early"), json!([first, second]));
    let line = shell.ok("log data@good --from good");
    assert!(line.ends_with("[good] b\n"), "{line}");
    assert_eq!(shell.ok(&format!("get data@{}/b -", line.split_whitespace().nth(1).unwrap())), "b");

    assert_eq!(shell.ok("diff data@good data"), "changed  a  4..6\nremoved  b\n");
    assert_eq!(shell.json("diff data@good/a data/a")[0]["ranges"], json!([{"start": 4, "end": 6}]));
    assert_eq!(shell.ok("diff data data"), "");

    assert_eq!(shell.commit("clone data@good trial"), second);
    shell.pipe("c", "put - trial/c");
    assert_eq!(shell.ok("diff data@good trial"), "added    c\n");
    assert_eq!(shell.commit("rollback data@early"), fourth + 1);
    assert_eq!((shell.ok("ls data"), shell.ok("get data/a -")), ("a\n".into(), "0123456789".into()));

    assert_eq!(column(&shell.json("tag data"), "name"), json!(["early", "good"]));
    assert_eq!(column(&shell.json(&format!("tag data@{second}")), "name"), json!(["good"]));
    shell.ok("tag --delete data good");
    assert!(shell.ok("tag data").starts_with("early ") && !shell.ok("tag data").contains("good"));
    shell.ok("volume rm data");
    assert_eq!(shell.ok("get trial/b -"), "b");
}

#[test]
fn follow_prints_each_version_as_it_comes() {
    let shell = Shell::with_dev_cluster();
    let mut log = shell.spawn(&format!("log data --follow --json --from {}", shell.version("data") + 1));
    for name in ["a", "b"] {
        let version = shell.pipe(name, &format!("append - data/{name}"));
        let entry = log.json_line();
        assert_eq!((&entry["version"], &entry["paths"]), (&json!(version), &json!([name])));
    }
}
