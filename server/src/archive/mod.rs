//! Object storage, and what a cluster keeps in it.
//!
//! ```text
//! owner.json              the cluster that may write here, for ever
//! rounds/ROUND            which copy of that cluster wrote here last
//! packs/GROUP/ID          values: see `pack`
//! points/ROUND/part-N     the version managers' rows
//! points/ROUND/point      what those parts are; it is written last
//! ```
//!
//! No object is ever written twice.

mod open;
pub mod pack;
mod settings;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use blobweave_core::format::ARCHIVE_OWNER;
use blobweave_core::id::{ClusterId, ValueName};
use blobweave_core::page::{self, Compression};
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::runtime;
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutMode, PutPayload};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

const OWNER: &str = "owner.json";

/// Where an archive is.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ArchiveConfig {
    /// `s3://BUCKET/PREFIX`, `gs://BUCKET/PREFIX`, `az://CONTAINER/PREFIX`, `file:///PATH` or `/PATH`.
    pub url: String,
    /// A directory with a file for each setting, such as `AWS_ACCESS_KEY_ID`. They are laid over the environment's,
    /// and read again after a failure.
    pub settings: Option<PathBuf>,
}

impl ArchiveConfig {
    pub fn new(url: impl Into<String>, settings: Option<PathBuf>) -> Self {
        Self { url: url.into(), settings }
    }
}

/// The archive that a cluster writes to, and the one that it was restored from and only reads.
#[derive(Debug, Clone, Default)]
pub struct Archives {
    pub own: Option<Arc<Archive>>,
    pub source: Option<Arc<Archive>>,
}

impl Archives {
    /// It checks the settings, and reaches neither archive.
    pub fn new(own: Option<&ArchiveConfig>, source: Option<&ArchiveConfig>) -> Result<Self> {
        let archive = |config: &ArchiveConfig| {
            open::check(config).map(|()| Arc::new(Archive { config: config.clone(), objects: Mutex::default() }))
        };
        Ok(Self { own: own.map(archive).transpose()?, source: source.map(archive).transpose()? })
    }

    pub fn get(&self, foreign: bool) -> Result<&Archive> {
        let (archive, flag) = if foreign { (&self.source, "--restore-from") } else { (&self.own, "--archive") };
        let message = || format!("this server needs the cluster's archive: start every server with the same {flag}");
        archive.as_deref().ok_or_else(|| Error::new(ErrorKind::Invalid, message()))
    }
}

#[derive(Debug)]
pub struct Archive {
    config: ArchiveConfig,
    objects: Mutex<Option<Arc<dyn ObjectStore>>>,
}

#[derive(Serialize, Deserialize)]
struct Owner {
    format: u8,
    #[serde(default)]
    cluster: String,
}

impl Archive {
    pub fn url(&self) -> &str {
        &self.config.url
    }

    async fn objects(&self) -> Result<Arc<dyn ObjectStore>> {
        if let Some(objects) = self.objects.lock().clone() {
            return Ok(objects);
        }
        let config = self.config.clone();
        let objects = runtime::blocking(move || open::open(&config)).await?;
        Ok(self.objects.lock().insert(objects).clone())
    }

    /// An object that is not there is `PathNotFound`.
    fn failure(&self, verb: &str, name: &str, cause: object_store::Error) -> Error {
        let kind = match cause {
            object_store::Error::NotFound { .. } => ErrorKind::PathNotFound,
            object_store::Error::AlreadyExists { .. } => ErrorKind::AlreadyExists,
            _ => {
                // The credentials may have been renewed.
                *self.objects.lock() = None;
                ErrorKind::Unavailable
            }
        };
        // Its text has its causes already.
        Error::new(kind, format!("cannot {verb} {name} in the archive {}: {cause}", self.url()))
    }

    /// A range is cut at the object's end, and one that begins past it is `Corrupt`.
    pub async fn read(&self, name: &str, range: Option<Range<u64>>) -> Result<Bytes> {
        let (objects, path) = (self.objects().await?, Path::from(name));
        let Some(range) = range else {
            let whole = async { objects.get(&path).await?.bytes().await };
            return whole.await.map_err(|cause| self.failure("read", name, cause));
        };
        let read = objects.get_range(&path, range.clone()).await;
        // Such a range has no kind of error of its own, and would pass for an outage.
        if matches!(read, Err(object_store::Error::Generic { .. }))
            && objects.head(&path).await.is_ok_and(|object| object.size <= range.start)
        {
            return Err(Error::new(ErrorKind::Corrupt, format!("{name} in the archive {} was cut short", self.url())));
        }
        read.map_err(|cause| self.failure("read", name, cause))
    }

    /// `AlreadyExists` means that the object is there with other bytes.
    pub async fn write(&self, name: &str, parts: impl IntoIterator<Item = Bytes>) -> Result<()> {
        let payload = PutPayload::from_iter(parts);
        let written = self.objects().await?.put_opts(&Path::from(name), payload.clone(), PutMode::Create.into()).await;
        let refusal = match written.map(drop).map_err(|cause| self.failure("write", name, cause)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => error,
            outcome => return outcome,
        };
        // A request that landed and was sent again is refused too, and so is one that meets another on its way.
        let found = self.read(name, None).await.map_err(|error| match error.kind() {
            ErrorKind::PathNotFound => Error::new(ErrorKind::Unavailable, refusal.to_string()),
            _ => error,
        })?;
        let sent = Bytes::from(payload);
        if found == sent { Ok(()) } else { Err(refusal) }
    }

    pub async fn remove(&self, name: &str) -> Result<()> {
        match self.objects().await?.delete(&Path::from(name)).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(cause) => Err(self.failure("remove", name, cause)),
        }
    }

    /// The names of all objects below a folder, in no order.
    pub async fn list<'a>(&'a self, folder: &'a str) -> Result<BoxStream<'a, Result<String>>> {
        let objects = self.objects().await?.list(Some(&Path::from(folder)));
        Ok(objects.map_ok(|object| object.location.into()).map_err(|cause| self.failure("list", folder, cause)).boxed())
    }

    async fn owner(&self) -> Result<Option<String>> {
        let text = match self.read(OWNER, None).await {
            Err(error) if error.kind() == ErrorKind::PathNotFound => return Ok(None),
            other => other?,
        };
        let owner: Owner = serde_json::from_slice(&text).map_err(|cause| {
            let message = format!("{OWNER} in the archive {} is damaged, or is not ours", self.url());
            Error::new(ErrorKind::Corrupt, message).caused_by(cause)
        })?;
        ARCHIVE_OWNER.check(owner.format)?;
        Ok(Some(owner.cluster))
    }

    /// Tells an archive that has lost an object from one that is not mounted.
    pub async fn check_presence(&self) -> Result<()> {
        let message = || format!("the archive {} has no {OWNER}: check that it is mounted, and its name", self.url());
        self.owner().await?.map(drop).ok_or_else(|| Error::new(ErrorKind::Unavailable, message()))
    }

    /// Takes the archive for a cluster, if it is nobody's. Of two that try at once, the storage lets one succeed.
    pub async fn claim(&self, cluster: ClusterId) -> Result<()> {
        if self.owner().await?.is_none() {
            let text =
                serde_json::json!(Owner { format: ARCHIVE_OWNER.version, cluster: cluster.to_string() }).to_string();
            match self.write(OWNER, [text.into()]).await {
                Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
                _ => {}
            }
        }
        self.check_owner(cluster).await
    }

    /// To be called before each write.
    pub async fn check_owner(&self, cluster: ClusterId) -> Result<()> {
        let cause = match self.owner().await? {
            Some(owner) if owner == cluster.to_string() => return Ok(()),
            Some(owner) => format!("belongs to cluster {owner}: give this cluster another bucket or prefix"),
            None => format!("has no {OWNER}, so it is not the one that this cluster has been using: name that one"),
        };
        Err(Error::new(ErrorKind::WrongPeer, format!("the archive {} {cause}", self.url())))
    }
}

/// Gives an object's bytes the format version and checksums, which also cover its name.
pub fn seal(name: &str, bytes: &[u8]) -> Bytes {
    page::encode(&ValueName::of_content(name.as_bytes()), bytes, Compression::Lz4).into()
}

pub fn unseal(name: &str, sealed: &[u8]) -> Result<Bytes> {
    let check = ValueName::of_content(name.as_bytes());
    let header = page::verify(&check, sealed);
    let bytes = header.and_then(|header| page::decode(&check, &sealed[header.table_end()..], None));
    bytes.map(Bytes::from).map_err(|cause| {
        let cause = Error::from(cause);
        Error::new(cause.kind(), format!("{name} in the archive cannot be read")).caused_by(cause)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn archive_in(dir: &tempfile::TempDir) -> Archive {
        Archive { config: ArchiveConfig::new(dir.path().to_str().unwrap(), None), objects: Mutex::default() }
    }

    #[tokio::test]
    async fn a_write_may_be_repeated_but_never_replaces_an_object() {
        let dir = tempfile::tempdir().unwrap();
        let archive = archive_in(&dir);
        for _ in 0..2 {
            archive.write("folder/object", [Bytes::from("one"), Bytes::from("two")]).await.unwrap();
        }
        let refusal = archive.write("folder/object", [Bytes::from("other")]).await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::AlreadyExists);
        assert_eq!(archive.read("folder/object", None).await.unwrap(), "onetwo");
    }

    #[tokio::test]
    async fn an_object_that_is_short_or_gone_is_no_outage() {
        let dir = tempfile::tempdir().unwrap();
        let archive = archive_in(&dir);
        archive.write("object", [Bytes::from("short")]).await.unwrap();
        assert_eq!(archive.read("object", Some(3..9)).await.unwrap(), "rt");
        assert_eq!(archive.read("object", Some(5..9)).await.unwrap_err().kind(), ErrorKind::Corrupt);
        assert_eq!(archive.read("gone", Some(0..9)).await.unwrap_err().kind(), ErrorKind::PathNotFound);
    }
}
