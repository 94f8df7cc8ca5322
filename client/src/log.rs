//! Listing and following a volume's versions.

use blobweave_core::id::Version;
use blobweave_proto::convert::timestamp;
use blobweave_proto::v1 as proto;
use blobweave_rpc::LONG_POLL;
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use jiff::Timestamp;
use serde::Serialize;

use crate::request::call_leader;
use crate::{Result, Volume};

/// What made a version.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum Cause {
    Create,
    Clone,
    Commit,
    Rollback,
    /// Files past `expireAfter` were removed.
    Expiry,
    /// The inodes of a large removed tree or an abandoned draft were released. No path changed.
    Cleanup,
    /// Data that was not safe on disk was lost, and the volume returned to a whole version.
    Recovery,
}

/// One version in a volume's history.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct LogEntry {
    pub version: Version,
    pub time: Timestamp,
    pub cause: Cause,
    /// The version that a rollback or a recovery returned to.
    pub restored: Option<Version>,
    pub tags: Vec<String>,
    /// The first few paths that the version changed, from the root and without a leading slash.
    pub paths: Vec<Bytes>,
    /// The version changed more than `paths` lists.
    pub more_paths: bool,
}

impl LogEntry {
    pub(crate) fn from_proto(entry: proto::LogEntry) -> Self {
        let cause = match entry.cause() {
            proto::Cause::Create => Cause::Create,
            proto::Cause::Clone => Cause::Clone,
            proto::Cause::Commit => Cause::Commit,
            proto::Cause::Rollback => Cause::Rollback,
            proto::Cause::Recovery => Cause::Recovery,
            proto::Cause::Expiry => Cause::Expiry,
            proto::Cause::Cleanup => Cause::Cleanup,
        };
        Self {
            version: entry.version,
            time: timestamp(entry.time),
            cause,
            restored: matches!(cause, Cause::Rollback | Cause::Recovery).then_some(entry.restored),
            tags: entry.tags,
            paths: entry.paths,
            more_paths: entry.more_paths,
        }
    }
}

impl Volume {
    /// The versions that are kept, from `first` to the newest, that changed `path` or something below or above it.
    /// An empty path stands for the whole volume.
    pub fn log(&self, path: impl AsRef<[u8]>, first: Version) -> BoxStream<'static, Result<LogEntry>> {
        self.read_log(path.as_ref(), first, false)
    }

    /// Like [`Volume::log`], but it goes on with each new version as it is committed, and never ends by itself.
    pub fn follow(&self, path: impl AsRef<[u8]>, first: Version) -> BoxStream<'static, Result<LogEntry>> {
        self.read_log(path.as_ref(), first, true)
    }

    fn read_log(&self, path: &[u8], first: Version, wait: bool) -> BoxStream<'static, Result<LogEntry>> {
        let request = proto::LogRequest { volume: self.id().0, first, path: Bytes::copy_from_slice(path), wait };
        let pages = stream::try_unfold(LogCursor { volume: self.clone(), request, last: None }, LogCursor::next_page);
        pages.map_ok(|entries| stream::iter(entries).map(|entry| Ok(LogEntry::from_proto(entry)))).try_flatten().boxed()
    }
}

struct LogCursor {
    volume: Volume,
    /// The request for the next page.
    request: proto::LogRequest,
    /// The version to stop at. The first page fixes it, so that the log of a busy volume ends. Following never sets it.
    last: Option<Version>,
}

impl LogCursor {
    async fn next_page(mut self) -> Result<Option<(Vec<proto::LogEntry>, Self)>> {
        if self.last.is_some_and(|last| self.request.first > last) {
            return Ok(None);
        }
        let reply = call_leader!(self.volume.client(), log, self.request.clone(), LONG_POLL).await?;
        if self.last.is_none() && !self.request.wait {
            self.last = Some(reply.head);
        }
        self.request.first = reply.next;
        Ok(Some((reply.entries, self)))
    }
}
