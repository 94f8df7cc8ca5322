//! Real stores in temporary directories, with a disk that can be made to fail.

mod cluster;
mod faulty;
mod moves;
mod reclaim;
mod recovery;
mod scrub;
mod values;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use blobweave_core::id::{Epoch, GroupId, TenantId, ValueName};
use blobweave_core::page::{self, Compression};
use blobweave_proto::Result;
use blobweave_proto::v1::{SweepPart, SweepReply};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::read::Part;
use super::record::{HEADER_BYTES, Key};
use super::write::Value;
use super::{Store, segments};
use crate::data_dir::{DataDir, Role};

const GROUP: GroupId = GroupId(7);
const TENANT: TenantId = TenantId([3; 16]);
const SALT: u64 = 99;
const MIB: usize = 1 << 20;

fn open(path: &Path, capacity_bytes: Option<u64>) -> Arc<Store> {
    Arc::new(Store::open(DataDir::open(path, Role::Provider).unwrap(), capacity_bytes).unwrap())
}

fn raw(seed: u64, length: usize) -> Vec<u8> {
    let mut raw = vec![0; length];
    StdRng::seed_from_u64(seed).fill_bytes(&mut raw);
    raw
}

fn value_of(raw: &[u8]) -> Value {
    let name = ValueName::of_content(raw);
    let page = page::encode(&name, raw, Compression::Lz4).into();
    Value { key: Key { group: GROUP, name, tenant: TENANT }, page, stamp: 1, reserved: false }
}

/// Values that do not compress, stamped with epoch 1.
fn values(seeds: std::ops::Range<u64>, length: usize) -> Vec<Value> {
    seeds.map(|seed| value_of(&raw(seed, length))).collect()
}

fn keys(values: &[Value]) -> Vec<Key> {
    values.iter().map(|value| value.key).collect()
}

fn present(store: &Store, values: &[Value]) -> Vec<bool> {
    store.touch(&keys(values), 0).unwrap().iter().map(Option::is_some).collect()
}

async fn assert_reads(store: &Arc<Store>, values: &[Value]) {
    let pages = store.get(values.iter().map(|value| (value.key, Part::Page)).collect()).await.unwrap();
    assert_eq!(pages.len(), values.len());
    for (value, page) in values.iter().zip(pages) {
        assert!(page.unwrap() == value.page);
    }
}

fn part(store: &Store, horizon: Epoch, marked: &[Value]) -> SweepPart {
    let marks = marked.iter().map(|value| value.key.name.fingerprint(TENANT, SALT)).collect();
    SweepPart { store: store.id.0, group: GROUP.0, horizon, marks, salt: SALT, last: true }
}

async fn sweep_parts(store: &Arc<Store>, parts: Vec<SweepPart>) -> Result<SweepReply> {
    store.sweep(futures::stream::iter(parts.into_iter().map(Ok))).await
}

/// Gives the number of values removed.
async fn sweep(store: &Arc<Store>, horizon: Epoch, marked: &[Value]) -> u64 {
    sweep_parts(store, vec![part(store, horizon, marked)]).await.unwrap().removed_values
}

fn segment_path(store: &Store, segment: u64) -> PathBuf {
    store.dir.disk.describe(&segments::name(segment)).into()
}

/// What the store reports, after checking it against its files.
fn stored_bytes(store: &Store) -> u64 {
    let files = store.segments.list().unwrap().into_iter();
    let bytes = files.map(|segment| segment_path(store, segment).metadata().unwrap().len()).sum();
    assert_eq!(store.space.room().unwrap().stored_bytes, bytes);
    bytes
}

/// Flips a bit this far into a value's page. Before the page is the record's header.
fn flip(store: &Store, value: &Value, offset: i64) {
    use std::os::unix::fs::FileExt;
    let position = store.touch(&[value.key], 0).unwrap()[0].unwrap().position;
    let file = std::fs::File::options().read(true).write(true).open(segment_path(store, position.segment)).unwrap();
    let (mut byte, at) = ([0], (position.offset + HEADER_BYTES as u64).strict_add_signed(offset));
    file.read_exact_at(&mut byte, at).unwrap();
    file.write_all_at(&[byte[0] ^ 1], at).unwrap();
}

/// Waits for background work. The limit only keeps a failure from hanging.
async fn eventually(what: &str, mut done: impl FnMut() -> bool) {
    for _ in 0..6000 {
        if done() {
            return;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    panic!("it never came about that {what}");
}
