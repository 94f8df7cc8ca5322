//! Writes the history that a new fixture holds, with every kind of stored record in it.
//!
//! The expected contents come from a model and not from the cluster, so a fixture cannot enshrine a bug.

use std::collections::BTreeMap;

use blobweave_client::internal::{Grant, GrantsExt};
use blobweave_client::{Client, Commit, Create, Kind, NewVolume, Revision, Version, Volume};

use super::contents::{Contents, Item, describe};
use crate::harness::{random_bytes, with_options};

/// A volume, and the model of what it holds.
#[derive(Clone)]
struct ModelledVolume {
    volume: Volume,
    /// The newest version, by path.
    tree: BTreeMap<Vec<u8>, Item>,
    /// Every version and tag so far.
    contents: Contents,
}

fn item(kind: Kind, mode: u32, bytes: &[u8]) -> Item {
    Item { kind, mode, uid: 0, gid: 0, bytes: bytes.to_vec(), xattrs: BTreeMap::new() }
}

impl ModelledVolume {
    async fn create(client: &Client, name: &str, options: &[(&str, &str)]) -> Self {
        let new = NewVolume::new(name).tenant("team").size(1 << 30).option("keepLast", "1000");
        let new = with_options(new, options);
        Self::with_first_version(client.create_volume(new).await.unwrap(), BTreeMap::new()).await
    }

    async fn with_first_version(volume: Volume, tree: BTreeMap<Vec<u8>, Item>) -> Self {
        let first = volume.info().await.unwrap().version;
        let mut modelled = Self { volume, tree, contents: Contents::new() };
        modelled.expect_at(first);
        modelled
    }

    /// Records that `revision` must hold what the model has now.
    fn expect_at(&mut self, revision: impl std::fmt::Display) {
        self.contents.insert(format!("{}@{revision}", self.volume.name()), describe(&self.tree));
    }

    /// The caller must have applied the commit's changes to `tree` already.
    async fn commit(&mut self, commit: Commit) -> Version {
        let version = self.volume.commit(commit).await.unwrap().version;
        self.expect_at(version);
        version
    }

    /// Writes each part at its offset, in one commit. A missing blob is created.
    async fn write(&mut self, path: &[u8], parts: &[(usize, &[u8])]) -> Version {
        let bytes = &mut self.tree.entry(path.to_vec()).or_insert(item(Kind::Blob, 0o644, b"")).bytes;
        let mut commit = Commit::new().create(path, Create::blob().may_exist());
        for (offset, data) in parts {
            bytes.resize(bytes.len().max(offset + data.len()), 0);
            bytes[*offset..][..data.len()].copy_from_slice(data);
            let content = self.volume.upload(*offset as u64, data.to_vec()).await.unwrap();
            commit = commit.write(path, *offset as u64, &content);
        }
        self.commit(commit).await
    }

    fn blob(&mut self, path: &[u8]) -> &mut Item {
        self.tree.get_mut(path).unwrap()
    }
}

fn text(lines: usize) -> Vec<u8> {
    (0..lines).flat_map(|line| format!("This is line {line} of the text.\n").into_bytes()).collect()
}

/// Numbers of `width` bytes whose high bytes are alike, as in model weights. They exercise the codec for such data.
fn weights(width: usize) -> Vec<u8> {
    let byte = |(at, byte): (usize, &u8)| if at % width == width - 1 { 0x3c + byte % 3 } else { *byte };
    random_bytes(width as u64, 16 << 10).iter().enumerate().map(byte).collect()
}

/// A volume whose blob has a list, a tree of more than one level, a tail and holes.
async fn extents(client: &Client) -> ModelledVolume {
    let mut data = ModelledVolume::create(client, "extents", &[("pageSize", "4Ki")]).await;
    data.write(b"blob", &[(0, &text(5000))]).await;
    let patch = random_bytes(1, 50);
    for round in 0..6 {
        let parts: Vec<_> = (0..65).map(|step| (step * 2003 + round * 101, &patch[round..])).collect();
        data.write(b"blob", &parts).await;
        client.settle().await;
    }
    data.write(b"blob", &[(3 << 20, b"after a hole")]).await;
    data.blob(b"blob").bytes[1000..9000].fill(0);
    data.commit(Commit::new().punch("blob", 1000, 8000)).await;
    data.blob(b"blob").bytes.truncate(100_000);
    data.commit(Commit::new().truncate("blob", 100_000)).await;
    data
}

/// A volume with pages of every encoding.
async fn codecs(client: &Client) -> ModelledVolume {
    let options = [("compression", "zstd"), ("chunking", "content"), ("pageSize", "256Ki")];
    let mut data = ModelledVolume::create(client, "codecs", &options).await;
    let samples =
        [("text", text(9000)), ("half", weights(2)), ("single", weights(4)), ("raw", random_bytes(3, 20_000).into())];
    for (name, bytes) in samples {
        data.write(name.as_bytes(), &[(0, &bytes)]).await;
    }
    data
}

/// A volume with every kind of entry, a tag and a rollback, and its clone.
async fn names(client: &Client) -> [ModelledVolume; 2] {
    let mut data = ModelledVolume::create(client, "names", &[]).await;
    data.tree.insert(b"directory".into(), Item { uid: 1000, gid: 100, ..item(Kind::Directory, 0o750, b"") });
    data.tree.insert(b"symlink".into(), item(Kind::Symlink, 0o777, b"directory/file"));
    data.tree.insert(b"fifo".into(), item(Kind::Fifo, 0o644, b""));
    let commit = Commit::new().create("directory", Create::directory().mode(0o750).owner(1000, 100));
    let commit = commit.create("symlink", Create::symlink("directory/file"));
    data.commit(commit.create("fifo", Create::special(Kind::Fifo, 0))).await;
    data.write(b"a b@1\n\xff\xd1\x8f", &[]).await;
    data.write(b"directory/file", &[(0, b"first")]).await;
    data.blob(b"directory/file").xattrs.insert("user.note".into(), "kept".into());
    let linked = data.blob(b"directory/file").clone();
    data.tree.insert(b"link".into(), linked);
    let commit = Commit::new().set_xattr("directory/file", b"user.note", b"kept", None);
    data.commit(commit.link("directory/file", "link")).await;
    data.volume.tag(Revision::Head, "good").await.unwrap();
    data.expect_at("good");
    let good = data.tree.clone();

    let clone = data.volume.clone_to(Revision::Head, NewVolume::new("clone")).await.unwrap();
    let mut clone = ModelledVolume::with_first_version(clone, good.clone()).await;
    clone.write(b"own", &[(0, b"only in the clone")]).await;

    let moved = data.tree.remove(&b"link"[..]).unwrap();
    data.tree.retain(|path, _| !path.starts_with(b"directory"));
    data.tree.insert(b"moved".into(), moved);
    data.commit(Commit::new().rename("link", "moved").remove_tree("directory")).await;
    data.tree = good;
    let version = data.volume.rollback(Revision::Tag("good".into())).await.unwrap();
    data.expect_at(version);
    [data, clone]
}

/// Writes every volume and a grant, and returns what their versions must hold.
pub async fn write(client: &Client) -> Contents {
    let [names, clone] = names(client).await;
    let grant = Grant { name: "reader".into(), tenant: "team".into(), volumes: vec!["names".into()], read_only: true };
    client.grant(&grant).await.unwrap();
    [names, clone, codecs(client).await, extents(client).await]
        .into_iter()
        .flat_map(|modelled| modelled.contents)
        .collect()
}
