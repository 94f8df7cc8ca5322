//! The model of the files that the mounts write, and the verdict on them.
//!
//! Each file has one writer, so it goes through a known sequence of contents. In the end it must have the content that
//! the mount last acknowledged as durable, or a later one.

use std::cell::RefCell;
use std::collections::BTreeMap;

use blobweave_client::{ErrorKind, View};

use super::program::Call;
use crate::world;

/// The contents that a file may have in the end, oldest first. `None` stands for a file that does not exist.
type Candidates = Vec<Option<Vec<u8>>>;

thread_local! {
    static FILES: RefCell<BTreeMap<String, Candidates>> = RefCell::default();
}

pub fn new_name() -> String {
    let name = format!("f{}", world::serial());
    FILES.with_borrow_mut(|files| files.insert(name.clone(), vec![None, Some(Vec::new())]));
    name
}

pub fn content(name: &str) -> Vec<u8> {
    FILES.with_borrow(|files| files[name].last().unwrap().clone().unwrap_or_default())
}

/// Records a call's change before it is made, since it may be committed at any time from then on.
pub fn record(name: &str, call: &Call) {
    let mut bytes;
    match call {
        Call::Write { offset, data } => {
            bytes = content(name);
            let start = offset.unwrap_or(bytes.len());
            bytes.resize(bytes.len().max(start + data.len()), 0);
            bytes[start..][..data.len()].copy_from_slice(data);
        }
        Call::Truncate(size) => {
            bytes = content(name);
            bytes.resize(*size, 0);
        }
        _ => return,
    }
    FILES.with_borrow_mut(|files| files.get_mut(name).unwrap().push(Some(bytes)));
}

pub fn record_removal(name: &str) {
    FILES.with_borrow_mut(|files| files.get_mut(name).unwrap().push(None));
}

/// Records that the file is durable.
pub fn acknowledge(name: &str) {
    FILES.with_borrow_mut(|files| {
        let candidates = files.get_mut(name).unwrap();
        candidates.drain(..candidates.len() - 1);
    });
    world::count("files acknowledged by a mount");
}

pub async fn audit(head: &View) {
    let check = async |(name, candidates): (String, Candidates)| {
        let found = match head.open(&name).await {
            Err(error) if error.kind() == ErrorKind::PathNotFound => None,
            opened => Some(opened.unwrap().read(0, 1 << 30).await.unwrap().to_vec()),
        };
        let length = found.as_ref().map(Vec::len);
        assert!(candidates.contains(&found), "{name} has {length:?} bytes, and not what its mount acknowledged");
        world::count("files of mounts checked");
    };
    futures::future::join_all(FILES.take().into_iter().map(check)).await;
}
