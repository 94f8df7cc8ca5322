//! All that the versions of a cluster hold, in a form that is easy to keep and to compare.

use std::collections::BTreeMap;

use blobweave_client::internal::GrantsExt;
use blobweave_client::{Client, Kind, Revision, View, transfer};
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

fn entry(path: &[u8], Item { kind, mode, owner: (uid, gid), bytes, xattrs }: &Item) -> (String, String) {
    let xattr = |(name, value): (&Bytes, &Bytes)| format!(" {}={}", name.escape_ascii(), value.escape_ascii());
    let kind = json!(kind);
    let hash = blake3::hash(bytes).to_hex();
    let xattrs: String = xattrs.iter().map(xattr).collect();
    let line = format!("{} {mode:o} {uid}:{gid} {} {}{xattrs}", kind.as_str().unwrap(), bytes.len(), &hash[..32]);
    (path.escape_ascii().to_string(), line)
}

pub fn describe(tree: &BTreeMap<Vec<u8>, Item>) -> BTreeMap<String, String> {
    tree.iter().map(|(path, item)| entry(path, item)).collect()
}

/// What to read of a cluster.
#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    /// What a model can tell beforehand.
    Modelled,
    /// Also times, link counts, the volumes' settings and the grants.
    Full,
}

async fn read_version(view: View, depth: Depth) -> BTreeMap<String, String> {
    let root = view.stat("").await.unwrap().inode;
    let mut described = BTreeMap::new();
    for found in transfer::walk(&view, root).try_collect::<Vec<_>>().await.unwrap() {
        let path = found.path;
        let it = found.attributes;
        let bytes = match it.kind {
            Kind::Blob => view.open(it.inode).await.unwrap().read(0, u64::MAX).await.unwrap().to_vec(),
            _ => it.symlink.to_vec(),
        };
        let xattrs = view.xattrs(it.inode).await.unwrap();
        let item = Item { kind: it.kind, mode: it.mode, owner: (it.uid, it.gid), bytes, xattrs };
        let (path, mut line) = entry(&path, &item);
        if depth == Depth::Full {
            line += &format!(" {} {} {}", it.links, it.modified, it.changed);
        }
        described.insert(path, line);
    }
    described
}

/// Reads every version and every tag of every volume.
pub async fn read_all(client: &Client, depth: Depth) -> Contents {
    let mut contents = Contents::new();
    let mut settings = BTreeMap::new();
    for info in client.volumes().await.unwrap() {
        let volume = client.volume(&info.name).await.unwrap();
        let versions = volume.log("", 0).map_ok(|entry| (entry.version.to_string(), entry.time));
        let tags = volume.tags().await.unwrap().into_iter().map(|tag| (tag.name, tag.created));
        for (name, time) in versions.try_collect::<Vec<_>>().await.unwrap().into_iter().chain(tags) {
            let mut version = read_version(volume.at(name.parse::<Revision>().unwrap()).await.unwrap(), depth).await;
            version.extend((depth == Depth::Full).then(|| ("/".to_owned(), time.to_string())));
            contents.insert(format!("{}@{name}", info.name), version);
        }
        // A later release has more options.
        let options = ["pageSize", "chunking", "compression", "keepLast"].map(|key| &info.options[key]);
        settings.insert(info.name.clone(), json!([info.tenant, info.size_bytes, info.created, options]).to_string());
    }
    for grant in client.grants().await.unwrap() {
        settings
            .insert(format!("grant {}", grant.name), json!([grant.tenant, grant.volumes, grant.read_only]).to_string());
    }
    contents.extend((depth == Depth::Full).then(|| ("settings".to_owned(), settings)));
    contents
}
