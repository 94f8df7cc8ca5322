//! Compares seeded random histories with a model in memory, while garbage collection runs without a pause.

use std::collections::BTreeMap;
use std::sync::Arc;

use blobweave_client::{Client, Commit, Create, ErrorKind, Kind, NewVolume, Version, View, Volume};
use futures::TryStreamExt;
use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};

use super::{create, stored_after_gc};
use crate::harness::{Cluster, ClusterSpec, random_bytes};

const KEEP_LAST: u64 = 3;
const PATHS: [&str; 5] = ["a", "b", "d/a", "d/b", "d/e/a"];

/// The files of one version, by path.
type Tree = BTreeMap<String, Arc<Vec<u8>>>;

/// A volume, and what each of its versions must hold.
struct ModelledVolume {
    volume: Volume,
    versions: BTreeMap<Version, Tree>,
    tags: BTreeMap<String, Version>,
}

impl ModelledVolume {
    /// The versions that retention must keep.
    fn kept(&self) -> impl Iterator<Item = Version> {
        self.versions.keys().rev().take(KEEP_LAST as usize).chain(self.tags.values()).copied()
    }

    /// Makes a random commit: of a few changes, or of so many that the blob gets a tree.
    async fn change(&mut self, random: &mut SmallRng) {
        let mut tree = self.versions.values().next_back().unwrap().clone();
        let mut commit = Commit::new();
        let source = random_bytes(random.random(), if random.random_ratio(1, 6) { 300_000 } else { 9000 });
        let content = self.volume.upload(0, source.clone()).await.unwrap();
        for _ in 0..random.random_range(1..4) {
            let path = PATHS[random.random_range(0..PATHS.len())];
            commit = commit.create(path, Create::blob().may_exist().parents());
            let bytes = Arc::make_mut(tree.entry(path.to_owned()).or_default());
            let offset = random.random_range(0..200_000);
            let length = random.random_range(0..100_000);
            let mut write = |commit: Commit, offset: usize, part: std::ops::Range<usize>| {
                bytes.resize(bytes.len().max(offset + part.len()), 0);
                bytes[offset..][..part.len()].copy_from_slice(&source[part.clone()]);
                commit.write(path, offset as u64, &content.slice(part.start as u64..part.end as u64))
            };
            match random.random_range(0..12) {
                0..=3 => commit = write(commit, offset, 0..source.len()),
                4..=7 => {
                    for _ in 0..random.random_range(1..150) {
                        let start = random.random_range(0..8000);
                        commit =
                            write(commit, random.random_range(0..200_000), start..start + random.random_range(1..200));
                    }
                }
                8 => {
                    bytes.resize(offset, 0);
                    commit = commit.truncate(path, offset as u64);
                }
                9 => {
                    for byte in bytes.iter_mut().skip(offset).take(length) {
                        *byte = 0;
                    }
                    commit = commit.punch(path, offset as u64, length as u64);
                }
                10 => {
                    let moved = tree.remove(path).unwrap();
                    tree.insert("b".to_owned(), moved);
                    commit = commit.rename(path, "b");
                }
                _ => {
                    let top = path.split('/').next().unwrap();
                    tree.retain(|other, _| other.split('/').next() != Some(top));
                    commit = commit.remove_tree(top);
                }
            }
        }
        self.versions.insert(self.volume.commit(commit).await.unwrap().version, tree);
    }
}

async fn contents(view: &View) -> Tree {
    let mut tree = Tree::new();
    let mut directories = vec![String::new()];
    while let Some(directory) = directories.pop() {
        for entry in view.entries(&directory).try_collect::<Vec<_>>().await.unwrap() {
            let path = format!("{directory}{}", String::from_utf8_lossy(&entry.name));
            if entry.attributes.kind == Kind::Directory {
                directories.push(path + "/");
            } else {
                tree.insert(path.clone(), Arc::new(super::read(view, &path).await.into()));
            }
        }
    }
    tree
}

/// Every byte that differs must be in a range of the diff, and a file that is on one side only must be named.
async fn check_diff((old, old_tree): (&View, &Tree), (new, new_tree): (&View, &Tree)) {
    let found: Vec<_> = old.diff("", new, "").await.unwrap().try_collect().await.unwrap();
    for path in PATHS {
        let difference = found.iter().find(|difference| difference.path == path.as_bytes());
        match (old_tree.get(path), new_tree.get(path)) {
            (Some(old), Some(new)) => {
                let mut unexplained: Vec<bool> =
                    (0..old.len().max(new.len())).map(|at| old.get(at) != new.get(at)).collect();
                for range in difference.iter().flat_map(|difference| &difference.ranges) {
                    unexplained[range.start as usize..range.end as usize].fill(false);
                }
                assert!(!unexplained.contains(&true), "{path}: {difference:?}");
            }
            (old, new) => {
                let sides = difference.map_or((false, false), |found| (found.old.is_some(), found.new.is_some()));
                assert_eq!(sides, (old.is_some(), new.is_some()), "{path}");
            }
        }
    }
}

/// Compares every kept version, the volumes' counts and some random diffs with the model.
async fn check(client: &Client, volumes: &[ModelledVolume], random: &mut SmallRng) {
    let mut views = Vec::new();
    for modelled in volumes {
        let volume = client.volume(modelled.volume.name()).await.unwrap();
        for version in modelled.kept() {
            let view = volume.at(version).await.unwrap();
            assert!(contents(&view).await == modelled.versions[&version], "{}@{version}", volume.name());
            views.push((view, &modelled.versions[&version]));
        }
        let info = volume.info().await.unwrap();
        let head = modelled.versions.values().next_back().unwrap();
        assert_eq!(info.logical_bytes, head.values().map(|bytes| bytes.len() as u64).sum::<u64>());
        assert!(
            info.used_bytes >= head.values().map(|bytes| bytes.iter().filter(|byte| **byte != 0).count() as u64).sum()
        );
    }
    for _ in 0..6 {
        let [(old, old_tree), (new, new_tree)] = [(); 2].map(|()| &views[random.random_range(0..views.len())]);
        check_diff((old, old_tree), (new, new_tree)).await;
    }
}

async fn run(seed: u64) {
    let cluster = Cluster::start_with(ClusterSpec {
        providers: 1,
        configure: |config| config.collect_interval = Default::default(),
        ..ClusterSpec::default()
    })
    .await;
    let client = cluster.client().await;
    let mut random = SmallRng::seed_from_u64(seed);
    let volume =
        create(&client, "v", &[("pageSize", "4Ki"), ("keepFor", "0"), ("keepLast", &KEEP_LAST.to_string())]).await;
    let mut volumes = vec![ModelledVolume { volume, versions: [(0, Tree::new())].into(), tags: BTreeMap::new() }];
    for step in 0..300 {
        let count = volumes.len();
        let index = random.random_range(0..volumes.len());
        let chosen = &mut volumes[index];
        let version = chosen.kept().choose(&mut random).unwrap();
        let tree = chosen.versions[&version].clone();
        match random.random_range(0..24) {
            0 | 1 => {
                chosen.tags.insert(chosen.volume.tag(version, &format!("t{step}")).await.unwrap().name, version);
            }
            2 => {
                if let Some((name, _)) = chosen.tags.pop_first() {
                    chosen.volume.untag(&name).await.unwrap();
                }
            }
            3 | 4 => drop(chosen.versions.insert(chosen.volume.rollback(version).await.unwrap(), tree)),
            5..=7 if count < 4 => {
                let volume = chosen.volume.clone_to(version, NewVolume::new(format!("v{step}"))).await.unwrap();
                volumes.push(ModelledVolume { volume, versions: [(version, tree)].into(), tags: BTreeMap::new() });
            }
            5..=7 => volumes.remove(index).volume.delete().await.unwrap(),
            8..=10 => _ = client.collect_garbage().await.unwrap(),
            _ => chosen.change(&mut random).await,
        }
        if step % 50 == 49 {
            client.collect_garbage().await.unwrap();
            let fresh = cluster.client().await;
            check(&fresh, &volumes, &mut random).await;
            fresh.close().await;
        }
    }
    for modelled in &volumes {
        modelled.volume.delete().await.unwrap();
        assert_eq!(modelled.volume.info().await.unwrap_err().kind(), ErrorKind::VolumeNotFound);
    }
    assert_eq!(stored_after_gc(&client).await, 0);
    assert_eq!(client.status().await.unwrap().metadata_shards[0].stored_bytes, 0);
}

/// `SEEDS=100..200` runs other seeds.
#[tokio::test(flavor = "multi_thread")]
async fn random_histories_match_the_model() {
    for seed in crate::harness::seeds(0..3) {
        println!("seed {seed}");
        run(seed).await;
    }
}
