//! A pod's `fsGroup` and `fsGroupChangePolicy`, with the cases that Kubernetes' storage suite has for them.

use serde_json::{Value, json};

use super::objects::{apply_all, formatted_class, in_group, one_host_claim, pod, start, volume_name};
use super::probe::hosts;
use crate::harness::{Test, blobweave, claim};

#[test]
#[ignore = "needs Kubernetes"]
fn a_group_reaches_the_files_of_a_claim_for_one_host_as_its_policy_says() {
    const CLAIMS: [&str; 4] = ["ext4", "xfs", "once", "many"];
    let test = Test::start("groups");
    let kubectl = test.kubectl;
    let formatted = |fs_type| one_host_claim(fs_type, &formatted_class(kubectl, fs_type), "300Mi");
    let once = one_host_claim("once", "blobweave", "1Gi");
    let mut many = claim("many", "blobweave", "1Gi");
    many["spec"]["accessModes"] = json!(["ReadWriteOnce", "ReadWriteMany"]);
    apply_all(kubectl, &[formatted("ext4"), formatted("xfs"), once, many]);
    let (host, _) = hosts();
    // This pod keeps the volumes staged, since mounting ext4 or xfs writes to it.
    start(kubectl, &[pod("root", &CLAIMS, &host)]);
    let in_each = |script: &str| {
        kubectl.shell("root", &format!("for claim in {}; do cd /$claim; {script}; done", CLAIMS.join(" ")))
    };
    in_each(
        "umask 77; mkdir dir; touch dir/file; ln -s /bin/sh link; i=0; while [ $claim = once -a $i -lt 1100 ]; do : >dir/$i; i=$((i+1)); done",
    );

    let start_in_group = |name: &str, group: u32, policy: Option<&str>| {
        let mut pod = in_group(pod(name, &CLAIMS, &host), 1000, group);
        pod["spec"]["securityContext"]["fsGroupChangePolicy"] = json!(policy);
        start(kubectl, &[pod]);
        let owners = in_each("echo $(stat -c %g . dir dir/file link) $(stat -c %a dir dir/file)");
        kubectl.run(&format!("delete pod/{name} --wait=false"));
        owners
    };
    let expected = |group: u32, file_group: u32| {
        format!("{group} {group} {file_group} {group} 2770 660\n").repeat(3) + &format!("{group} 0 0 0 700 600")
    };
    let versions = || {
        in_each("sync -f .");
        ["ext4", "once", "many"].map(|claim| {
            let shown = blobweave(&format!("volume show {} --json", volume_name(kubectl, claim))).unwrap();
            serde_json::from_str::<Value>(&shown).unwrap()["version"].clone()
        })
    };

    assert_eq!(start_in_group("first", 2000, None), expected(2000, 2000));
    assert_eq!(kubectl.shell("root", "find /once ! -group 2000"), "");
    let before = versions();
    assert_eq!(start_in_group("again", 2000, Some("Always")), expected(2000, 2000));
    assert_eq!(versions(), before);

    in_each("[ $claim = many ] || chgrp 3000 dir/file");
    assert_eq!(start_in_group("trusting", 2000, Some("OnRootMismatch")), expected(2000, 3000));
    assert_eq!(start_in_group("always", 2000, Some("Always")), expected(2000, 2000));
    assert_eq!(start_in_group("other", 4000, Some("OnRootMismatch")), expected(4000, 4000));
}
