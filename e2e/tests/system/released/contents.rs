//! Describes all that a cluster's versions hold, as text. `stored` keeps such a description in each fixture.

use std::collections::BTreeMap;

use blobweave_client::internal::GrantsExt;
use blobweave_client::{Client, Kind, Revision, View, transfer};
use bytes::Bytes;
use futures::TryStreamExt;
use serde_json::json;

/// Each version as `VOLUME@REV`, and in it each path with its description.
pub type Contents = BTreeMap<String, BTreeMap<String, String>>;

/// A file, directory or other entry of a version.
#[derive(Clone)]
pub struct Item {
    pub kind: Kind,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    /// A blob's bytes, or a symlink's target.
    pub bytes: Vec<u8>,
    pub xattrs: BTreeMap<Bytes, Bytes>,
}

/// One line about an item. The fixtures hold such lines, so their form must not change.
fn describe_item(Item { kind, mode, uid, gid, bytes, xattrs }: &Item) -> String {
    let xattr = |(name, value): (&Bytes, &Bytes)| format!(" {}={}", name.escape_ascii(), value.escape_ascii());
    let kind = json!(kind);
    let hash = blake3::hash(bytes).to_hex();
    let xattrs: String = xattrs.iter().map(xattr).collect();
    format!("{} {mode:o} {uid}:{gid} {} {}{xattrs}", kind.as_str().unwrap(), bytes.len(), &hash[..32])
}

pub fn describe(tree: &BTreeMap<Vec<u8>, Item>) -> BTreeMap<String, String> {
    tree.iter().map(|(path, item)| (path.escape_ascii().to_string(), describe_item(item))).collect()
}

/// How much of a cluster a description covers.
#[derive(Clone, Copy, PartialEq)]
pub enum Detail {
    /// Only what the model in `history` can predict.
    Modelled,
    /// Also times, link counts, the volumes' settings and the grants.
    Full,
}

async fn read_version(view: View, detail: Detail) -> BTreeMap<String, String> {
    let root = view.stat("").await.unwrap().inode;
    let mut described = BTreeMap::new();
    for found in transfer::walk(&view, root).try_collect::<Vec<_>>().await.unwrap() {
        let attributes = found.attributes;
        let bytes = match attributes.kind {
            Kind::Blob => view.open(attributes.inode).await.unwrap().read(0, u64::MAX).await.unwrap().to_vec(),
            _ => attributes.symlink.to_vec(),
        };
        let xattrs = view.xattrs(attributes.inode).await.unwrap();
        let item = Item {
            kind: attributes.kind,
            mode: attributes.mode,
            uid: attributes.uid,
            gid: attributes.gid,
            bytes,
            xattrs,
        };
        let mut line = describe_item(&item);
        if detail == Detail::Full {
            line += &format!(" {} {} {}", attributes.links, attributes.modified, attributes.changed);
        }
        described.insert(found.path.escape_ascii().to_string(), line);
    }
    described
}

/// Reads every version and every tag of every volume.
pub async fn read_all(client: &Client, detail: Detail) -> Contents {
    let mut contents = Contents::new();
    let mut settings = BTreeMap::new();
    for info in client.volumes().await.unwrap() {
        let volume = client.volume(&info.name).await.unwrap();
        let versions = volume.log("", 0).map_ok(|entry| (entry.version.to_string(), entry.time));
        let tags = volume.tags().await.unwrap().into_iter().map(|tag| (tag.name, tag.created));
        for (name, time) in versions.try_collect::<Vec<_>>().await.unwrap().into_iter().chain(tags) {
            let mut version = read_version(volume.at(name.parse::<Revision>().unwrap()).await.unwrap(), detail).await;
            if detail == Detail::Full {
                version.insert("/".to_owned(), time.to_string());
            }
            contents.insert(format!("{}@{name}", info.name), version);
        }
        // Only these options are compared, because a later release reports more of them.
        let options = ["pageSize", "chunking", "compression", "keepLast"].map(|key| &info.options[key]);
        settings.insert(info.name.clone(), json!([info.tenant, info.size_bytes, info.created, options]).to_string());
    }
    for grant in client.grants().await.unwrap() {
        settings
            .insert(format!("grant {}", grant.name), json!([grant.tenant, grant.volumes, grant.read_only]).to_string());
    }
    if detail == Detail::Full {
        contents.insert("settings".to_owned(), settings);
    }
    contents
}
