//! The archive: object storage that holds a cluster's packs and recovery points. Managers and stores both use it.
//!
//! ```text
//! owner.json              the only cluster that may ever write here: see `owner`
//! rounds/ROUND            which copy of that cluster wrote here last
//! packs/GROUP/ID          values: see `pack`
//! points/ROUND/part-N     the version managers' rows, as of one recovery point
//! points/ROUND/point      the description of those parts, which is written last
//! ```
//!
//! Objects are immutable: none is ever overwritten.

mod backend;
mod envelope;
mod owner;
pub mod pack;
mod settings;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::runtime;
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutMode, PutPayload};
use parking_lot::Mutex;

pub use self::envelope::{seal, unseal};

/// Where an archive is.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ArchiveConfig {
    /// `s3://BUCKET/PREFIX`, `gs://BUCKET/PREFIX`, `az://CONTAINER/PREFIX`, `file:///PATH` or `/PATH`.
    pub url: String,
    /// A directory with a file for each setting, such as `AWS_ACCESS_KEY_ID`. These settings override those of the
    /// environment, and are read again after a failed request.
    pub settings: Option<PathBuf>,
}

impl ArchiveConfig {
    pub fn new(url: impl Into<String>, settings: Option<PathBuf>) -> Self {
        Self { url: url.into(), settings }
    }
}

/// The archives that a server uses.
#[derive(Debug, Clone, Default)]
pub struct Archives {
    /// The archive that the cluster writes to.
    pub own: Option<Arc<Archive>>,
    /// The archive that the cluster was restored from, and only reads.
    pub source: Option<Arc<Archive>>,
}

impl Archives {
    /// Checks the settings, and sends no request to either archive.
    pub fn new(own: Option<&ArchiveConfig>, source: Option<&ArchiveConfig>) -> Result<Self> {
        let archive = |config: &ArchiveConfig| -> Result<_> {
            backend::check(config)?;
            Ok(Arc::new(Archive { config: config.clone(), client: Mutex::default() }))
        };
        Ok(Self { own: own.map(archive).transpose()?, source: source.map(archive).transpose()? })
    }

    /// The source of the restore if `foreign`, or else the cluster's own archive. Fails if this server was started
    /// without that archive.
    pub fn get(&self, foreign: bool) -> Result<&Archive> {
        let archive = if foreign { &self.source } else { &self.own };
        archive.as_deref().ok_or_else(|| {
            let flag = if foreign { "--restore-from" } else { "--archive" };
            let message = format!("this server needs the cluster's archive: start every server with the same {flag}");
            Error::new(ErrorKind::Invalid, message)
        })
    }
}

#[derive(Debug)]
pub struct Archive {
    config: ArchiveConfig,
    /// Created on first use.
    client: Mutex<Option<Client>>,
}

/// It holds the archive's connections and its token, so it outlasts an outage or throttling.
#[derive(Debug, Clone)]
struct Client {
    objects: Arc<dyn ObjectStore>,
    /// The [`backend::settings_digest`] that it was built with.
    settings: u64,
    /// A request has failed since the settings were read. They may have been renewed.
    has_failed: bool,
}

impl Archive {
    pub fn url(&self) -> &str {
        &self.config.url
    }

    async fn client(&self) -> Result<Arc<dyn ObjectStore>> {
        let last = self.client.lock().clone();
        if let Some(client) = last.as_ref().filter(|client| !client.has_failed) {
            return Ok(client.objects.clone());
        }
        let config = self.config.clone();
        let client = runtime::blocking(move || {
            let settings = backend::settings_digest(&config);
            let objects = match last.filter(|last| Some(last.settings) == settings) {
                Some(last) => last.objects,
                None => backend::open(&config)?,
            };
            Ok(Client { objects, settings: settings.unwrap_or_default(), has_failed: false })
        });
        let client = client.await?;
        Ok(self.client.lock().insert(client).objects.clone())
    }

    /// Converts the error of a request. A missing object becomes `PathNotFound`, and an unknown failure `Unavailable`.
    fn failure(&self, verb: &str, name: &str, cause: object_store::Error) -> Error {
        let kind = match cause {
            object_store::Error::NotFound { .. } => ErrorKind::PathNotFound,
            object_store::Error::AlreadyExists { .. } => ErrorKind::AlreadyExists,
            // A new client gets a new token.
            object_store::Error::Unauthenticated { .. } | object_store::Error::PermissionDenied { .. } => {
                *self.client.lock() = None;
                ErrorKind::Unavailable
            }
            _ => {
                if let Some(client) = &mut *self.client.lock() {
                    client.has_failed = true;
                }
                ErrorKind::Unavailable
            }
        };
        // The text of `cause` includes its own causes, so chaining it would repeat them.
        Error::new(kind, format!("cannot {verb} {name} in the archive {}: {cause}", self.url()))
    }

    /// Reads a range of an object, or all of it. A range is cut off at the end of the object. A range that begins past
    /// the end fails with `Corrupt`.
    pub async fn read(&self, name: &str, range: Option<Range<u64>>) -> Result<Bytes> {
        let client = self.client().await?;
        let path = Path::from(name);
        let Some(range) = range else {
            let whole = async { client.get(&path).await?.bytes().await };
            return whole.await.map_err(|cause| self.failure("read", name, cause));
        };

        let read = client.get_range(&path, range.clone()).await;
        // object_store has no error kind for a range past the end, so a truncated object would look like an outage.
        if matches!(read, Err(object_store::Error::Generic { .. }))
            && client.head(&path).await.is_ok_and(|object| object.size <= range.start)
        {
            return Err(Error::new(ErrorKind::Corrupt, format!("{name} in the archive {} was cut short", self.url())));
        }
        read.map_err(|cause| self.failure("read", name, cause))
    }

    /// Creates an object. The call is idempotent: `AlreadyExists` means that the object exists with other bytes.
    pub async fn write(&self, name: &str, parts: impl IntoIterator<Item = Bytes>) -> Result<()> {
        let payload = PutPayload::from_iter(parts);
        let written = self.client().await?.put_opts(&Path::from(name), payload.clone(), PutMode::Create.into()).await;
        let refusal = match written.map(drop).map_err(|cause| self.failure("write", name, cause)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => error,
            outcome => return outcome,
        };

        // The object store also refuses the retry of a request that succeeded, and a request that races with another.
        // Only the object's contents tell these cases from a real conflict.
        let found = self.read(name, None).await.map_err(|error| match error.kind() {
            ErrorKind::PathNotFound => Error::new(ErrorKind::Unavailable, refusal.to_string()),
            _ => error,
        })?;
        let sent = Bytes::from(payload);
        if found == sent { Ok(()) } else { Err(refusal) }
    }

    /// Removes an object. An object that does not exist is no error.
    pub async fn remove(&self, name: &str) -> Result<()> {
        match self.client().await?.delete(&Path::from(name)).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(cause) => Err(self.failure("remove", name, cause)),
        }
    }

    /// The length of an object, in bytes.
    pub async fn length(&self, name: &str) -> Result<u64> {
        let object = self.client().await?.head(&Path::from(name)).await;
        Ok(object.map_err(|cause| self.failure("read", name, cause))?.size)
    }

    /// The names of all objects below a directory, in no particular order.
    pub async fn list<'a>(&'a self, directory: &'a str) -> Result<BoxStream<'a, Result<String>>> {
        let objects = self.client().await?.list(Some(&Path::from(directory)));
        Ok(objects
            .map_ok(|object| object.location.into())
            .map_err(|cause| self.failure("list", directory, cause))
            .boxed())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn archive_in(dir: &tempfile::TempDir) -> Archive {
        Archive { config: ArchiveConfig::new(dir.path().to_str().unwrap(), None), client: Mutex::default() }
    }

    #[tokio::test]
    async fn a_write_may_be_repeated_but_never_replaces_an_object() {
        let dir = tempfile::tempdir().unwrap();
        let archive = archive_in(&dir);
        for _ in 0..2 {
            archive.write("directory/object", [Bytes::from("one"), Bytes::from("two")]).await.unwrap();
        }
        let refusal = archive.write("directory/object", [Bytes::from("other")]).await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::AlreadyExists);
        assert_eq!(archive.read("directory/object", None).await.unwrap(), "onetwo");
    }

    #[tokio::test]
    async fn the_client_is_replaced_only_when_it_is_refused_or_its_settings_change() {
        let settings = tempfile::tempdir().unwrap();
        let set = |name: &str, value: &str| std::fs::write(settings.path().join(name), value).unwrap();
        set("AWS_ENDPOINT", "https://127.0.0.1:1");
        set("AWS_ACCESS_KEY_ID", "id");
        set("AWS_SECRET_ACCESS_KEY", "first");
        let config = ArchiveConfig::new("s3://bucket", Some(settings.path().into()));
        let archive = Archive { config, client: Mutex::default() };
        let outlasts = async |cause| {
            let before = archive.client().await.unwrap();
            archive.failure("read", "object", cause);
            Arc::ptr_eq(&before, &archive.client().await.unwrap())
        };
        let throttled = || object_store::Error::Generic { store: "S3", source: "503 Slow Down".into() };

        assert!(outlasts(throttled()).await);
        assert!(!outlasts(object_store::Error::PermissionDenied { path: String::new(), source: "403".into() }).await);
        set("AWS_SECRET_ACCESS_KEY", "second");
        assert!(!outlasts(throttled()).await);
        assert!(outlasts(throttled()).await);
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
