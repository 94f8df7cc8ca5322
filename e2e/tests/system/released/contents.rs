//! All that the versions of a cluster hold, in a form that is easy to keep and to compare.

use std::collections::BTreeMap;

use blobweave_client::{Client, Kind, View, transfer};
use bytes::Bytes;
use futures::TryStreamExt;
use serde_json::json;

/// Each version as `VOLUME@REV`, and in it each path with its description.
pub type Contents = BTreeMap<String, BTreeMap<String, String>>;

#[derive(Clone)]
pub struct Item {
    pub kind: Kind,
    pub mode: u32,
    pub owner: (u32, u32),
    /// A blob's bytes, or a symlink's target.
    pub bytes: Vec<u8>,
    pub xattrs: BTreeMap<Bytes, Bytes>,
}

pub fn describe(tree: &BTreeMap<Vec<u8>, Item>) -> BTreeMap<String, String> {
    let line = |Item { kind, mode, owner: (uid, gid), bytes, xattrs }: &Item| {
        let xattr = |(name, value): (&Bytes, &Bytes)| format!(" {}={}", name.escape_ascii(), value.escape_ascii());
        let (kind, hash) = (json!(kind), blake3::hash(bytes).to_hex());
        let xattrs: String = xattrs.iter().map(xattr).collect();
        format!("{} {mode:o} {uid}:{gid} {} {}{xattrs}", kind.as_str().unwrap(), bytes.len(), &hash[..32])
    };
    tree.iter().map(|(path, item)| (path.escape_ascii().to_string(), line(item))).collect()
}

async fn read_version(view: View) -> BTreeMap<String, String> {
    let (root, mut tree) = (view.stat("").await.unwrap().inode, BTreeMap::new());
    for found in transfer::walk(&view, root).try_collect::<Vec<_>>().await.unwrap() {
        let (path, it) = (found.path, found.attributes);
        let bytes = match it.kind {
            Kind::Blob => view.open(it.inode).await.unwrap().read(0, u64::MAX).await.unwrap().to_vec(),
            _ => it.symlink.to_vec(),
        };
        let xattrs = view.xattrs(it.inode).await.unwrap();
        tree.insert(path, Item { kind: it.kind, mode: it.mode, owner: (it.uid, it.gid), bytes, xattrs });
    }
    describe(&tree)
}

/// Reads every version and every tag of every volume.
pub async fn read_all(client: &Client) -> Contents {
    let mut contents = Contents::new();
    for info in client.volumes().await.unwrap() {
        let volume = client.volume(&info.name).await.unwrap();
        let versions = volume.log("", 0).map_ok(|entry| entry.version.to_string());
        let tags = volume.tags().await.unwrap().into_iter().map(|tag| tag.name);
        for name in versions.try_collect::<Vec<_>>().await.unwrap().into_iter().chain(tags) {
            let view = volume.at(name.parse::<blobweave_client::Revision>().unwrap()).await.unwrap();
            contents.insert(format!("{}@{name}", info.name), read_version(view).await);
        }
    }
    contents
}
