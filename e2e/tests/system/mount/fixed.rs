//! A mount of one version: what it remembers, and a read cache that `blobweave warm` has filled.

use std::time::Duration;

use blobweave_client::{Commit, ReadCache, Revision};
use blobweave_server::Role;
use rustix::fs::getxattr;

use super::*;
use crate::cli::program::Shell;

/// More than one page of a listing.
const SMALL_FILES: usize = 700;

/// Reads every name, attribute and byte below the mount.
fn read_dataset(root: &Path, large: &[u8]) {
    let set = root.join("set");
    assert_eq!(errno(fs::metadata(root.join("missing"))), Errno::NOENT);
    assert_eq!(names(&set).len(), SMALL_FILES + 2);
    for file in 0..SMALL_FILES {
        assert_eq!(text(set.join(file.to_string())), format!("sample {file}"));
    }
    assert_same(&fs::read(set.join("link")).unwrap(), large);
    assert_eq!(getxattr(set.join("large"), "user.label", &mut [0; 8]), Ok(3));
    assert_eq!(errno(File::open(set.join("later"))), Errno::NOENT);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_version_is_read_again_from_a_warm_cache_while_the_cluster_is_away() {
    let mut fixture = Fixture::new().await;
    let shell = Shell::at(&fixture.cluster.endpoints().join(","));
    let large = random_bytes(1, 3 * MIB);
    shell.write("set/large", &large);
    std::os::unix::fs::symlink("large", shell.path("set/link")).unwrap();
    for file in 0..SMALL_FILES {
        shell.write(format!("set/{file}"), format!("sample {file}"));
    }
    shell.commit("put set data/set");
    fixture.volume.commit(Commit::new().set_xattr("set/large", b"user.label", b"cat", None)).await.unwrap();
    shell.ok("tag data v1");
    fixture.volume.put("set/later", "later").await.unwrap();

    shell.fails("warm data@v1", "--read-cache");
    shell.fails("warm data@v1 --read-cache small --read-cache-size 2Mi", "cannot hold all");
    assert_eq!(shell.json("warm data@v1/set/large --read-cache cache")["bytes"], large.len());
    assert_eq!(shell.json("warm data@v1 --read-cache cache")["files"], SMALL_FILES + 1);
    for provider in fixture.cluster.indexes(Role::Provider) {
        fixture.cluster.stop(provider).await;
    }

    let cache = ReadCache::new(shell.path("cache"), 1 << 30).unwrap();
    let client = Client::connect(fixture.cluster.config().read_cache(cache)).await.unwrap();
    let mut options = MountOptions::default();
    options.revision = "v1".parse::<Revision>().unwrap();
    let worker = Worker::default();
    let root = TestMount::of(&worker, &client, options).await;
    read_dataset(&root, &large);

    for role in [Role::MetadataShard, Role::VersionManager] {
        for server in fixture.cluster.indexes(role) {
            fixture.cluster.stop(server).await;
        }
    }
    // The kernel trusts names for a second, and then asks the mount again.
    tokio::time::sleep(Duration::from_millis(1100)).await;
    let path = root.to_path_buf();
    let read_again = tokio::task::spawn_blocking(move || {
        let file = File::open(path.join("set/large")).unwrap();
        rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        read_dataset(&path, &large);
    });
    harness::eventually("all has been read again", async || read_again.is_finished()).await;
    read_again.await.unwrap();
}
