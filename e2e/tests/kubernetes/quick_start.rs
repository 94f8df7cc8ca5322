//! The README's quick start, from its own files, with real data.

use std::collections::BTreeSet;

use crate::csi::node_plugin;
use crate::harness::{Disruption, Kubectl, STORAGE, Test, blobweave, run, wait_for_text};

const TREE: &str = "/usr/include/linux";
/// Lists a tree: every file with its checksum, every directory, and every symlink with its target.
const INVENTORY: &str = "find . -type f -exec sha256sum {} + && find . -type d && \
                         find . -type l -print -exec readlink {} ';'";
/// Each writer's share of the large file, in blocks of a million bytes. So they meet in the middle of a page.
const SHARE: usize = 67;

#[derive(Debug, PartialEq)]
struct Contents {
    tree: BTreeSet<String>,
    /// The checksum of each half of the large file, and its size.
    large: Vec<String>,
}

impl Contents {
    fn read(kubectl: Kubectl, pod: &str, mount: &str) -> Self {
        let half =
            |half: usize| format!("dd if=large bs=1000000 skip={} count={SHARE} status=none | md5sum", half * SHARE);
        let large = kubectl.shell(pod, &format!("cd {mount}; {}; {}; stat -c %s large", half(0), half(1)));
        let tree = kubectl.shell(pod, &format!("cd {mount}/tree; {INVENTORY}"));
        Self { tree: tree.lines().map(String::from).collect(), large: large.lines().map(String::from).collect() }
    }

    #[track_caller]
    fn assert_in(&self, kubectl: Kubectl, pod: &str, mount: &str) {
        let found = Self::read(kubectl, pod, mount);
        assert_eq!(found.large, self.large, "the large file in {pod}:{mount}");
        let differences: Vec<_> = found.tree.symmetric_difference(&self.tree).take(10).collect();
        assert!(differences.is_empty(), "the tree in {pod}:{mount} differs in {differences:#?}");
    }
}

/// Both pods write fresh random bytes into their half of one file, at once. The checksums are of what they were given.
fn write_large_file(kubectl: Kubectl) -> Vec<String> {
    let on_both = |script: &(dyn Fn(usize) -> String + Sync)| {
        std::thread::scope(|scope| {
            let running = [0, 1].map(|n| scope.spawn(move || kubectl.shell(&format!("writer-{n}"), &script(n))));
            running.map(|pod| pod.join().unwrap()).to_vec()
        })
    };
    let random =
        format!("dd if=/dev/urandom bs=1000000 count={SHARE} iflag=fullblock status=none | tee /tmp/half | md5sum");
    let mut expected = on_both(&|_| random.clone());
    on_both(&|n| format!("dd if=/tmp/half of=/data/large bs=1000000 seek={} conv=notrunc status=none", n * SHARE));
    expected.push((2 * SHARE * 1_000_000).to_string());
    expected
}

fn storage_pods() -> BTreeSet<String> {
    STORAGE.get("pods -l blobweave.io/cluster=main", ".items[*].metadata.uid").split(' ').map(String::from).collect()
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_shared_volume_is_snapshotted_restored_and_outlives_every_storage_pod() {
    let mut test = Test::start("quick-start");
    let kubectl = test.kubectl;
    kubectl.run("apply -f examples/quick-start/writers.yaml");
    kubectl.roll_out("statefulset/writer");
    assert_ne!(kubectl.get("pod/writer-0", ".spec.nodeName"), kubectl.get("pod/writer-1", ".spec.nodeName"));

    kubectl.upload("writer-0", "/tmp/tree.tar", &run(&["tar", "-C", TREE, "-c", "."]));
    kubectl.shell("writer-0", "mkdir /data/tree; tar -xf /tmp/tree.tar -C /data/tree");
    let tree = String::from_utf8(run(&["sh", "-c", &format!("cd {TREE} && {INVENTORY}")])).unwrap();
    let old = Contents { tree: tree.lines().map(String::from).collect(), large: write_large_file(kubectl) };
    assert!(old.tree.len() > 500, "{TREE} is too small to be a fair test");
    old.assert_in(kubectl, "writer-1", "/data");

    kubectl.run("apply -f examples/quick-start/snapshot.yaml");
    kubectl.wait("volumesnapshot/before", "jsonpath={.status.readyToUse}=true");

    let mut new = Contents { tree: old.tree.clone(), large: write_large_file(kubectl) };
    new.tree.retain(|line| !line.ends_with(" ./fs.h") && !line.ends_with(" ./fuse.h"));
    let overwrite = "cd /data/tree; rm fuse.h; echo changed >fs.h; echo changed | sha256sum | sed 's,-$,./fs.h,'";
    new.tree.insert(kubectl.shell("writer-1", overwrite));
    assert!(new.large != old.large && new.tree.len() == old.tree.len() - 1);

    kubectl.run("apply -f examples/quick-start/restore.yaml");
    kubectl.wait("pod/reader", "condition=Ready");
    old.assert_in(kubectl, "reader", "/restored");
    new.assert_in(kubectl, "reader", "/data");
    let refused = kubectl.try_shell("reader", "touch /data/x").unwrap_err();
    assert!(refused.contains("Read-only file system"), "{refused}");

    test.exclude_others(Disruption::Restarts);
    let before = storage_pods();
    STORAGE.run("delete pods -l blobweave.io/cluster=main");
    wait_for_text("9 pods", || format!("{} pods", storage_pods().len()));
    STORAGE.wait("pods -l blobweave.io/cluster=main", "condition=Ready");
    let after = storage_pods();
    assert!(before.len() == 9 && after.len() == 9 && before.is_disjoint(&after), "{before:?} became {after:?}");
    blobweave("status --wait-healthy 4m").unwrap();
    STORAGE.wait("blobcluster/main", "condition=Ready");

    // Mounts that lived through it carry on.
    kubectl.shell("writer-0", "echo back >/data/note");
    assert_eq!(kubectl.shell("writer-1", "cat /data/note"), "back");

    // A new node plugin has nothing cached, so what is read through it comes from the storage pods' disks.
    let host = kubectl.get("pod/reader", ".spec.nodeName");
    node_plugin::restart(&host);
    kubectl.start_pod("late", &["data", "restored"], Some(&host));
    old.assert_in(kubectl, "late", "/restored");
    new.assert_in(kubectl, "late", "/data");
}
