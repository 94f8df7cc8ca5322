//! The objects that a recovery point consists of: their names, their encoding, and their removal.

use blobweave_core::format::{DecodeError, PAGE, RECOVERY_POINT, Reader};
use blobweave_proto::{Error, ErrorKind, Result};
use blobweave_rpc::runtime;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;

use crate::archive::{self, Archive};

const DIRECTORY: &str = "points";
const CONCURRENT_REMOVALS: usize = 8;

// An object is sealed in the encoding of a page, so its first byte is both the page's version and the point's.
const _: () = assert!(RECOVERY_POINT.version == PAGE.version, "`write` must give recovery points their own version");

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PointObject {
    /// Some of the rows, as an `Import` command.
    Part { round: u64, index: u64 },
    /// The `Point`. It is written last, so a recovery point exists only if its manifest does.
    Manifest { round: u64 },
}

impl PointObject {
    pub fn name(self) -> String {
        match self {
            Self::Part { round, index } => format!("{DIRECTORY}/{round:016x}/part-{index}"),
            Self::Manifest { round } => format!("{DIRECTORY}/{round:016x}/point"),
        }
    }

    /// Accepts only what [`Self::name`] gives, so that nobody else's object is taken for ours.
    fn parse(name: &str) -> Option<Self> {
        let (round, rest) = name.strip_prefix(DIRECTORY)?.strip_prefix('/')?.split_once('/')?;
        let round = u64::from_str_radix(round, 16).ok()?;
        let object = match rest.strip_prefix("part-") {
            Some(index) => Self::Part { round, index: index.parse().ok()? },
            None => Self::Manifest { round },
        };
        (object.name() == name).then_some(object)
    }

    pub fn round(self) -> u64 {
        let (Self::Part { round, .. } | Self::Manifest { round }) = self;
        round
    }

    pub fn is_manifest(&self) -> bool {
        matches!(self, Self::Manifest { .. })
    }

    pub async fn write(self, archive: &Archive, message: &impl Message) -> Result<()> {
        let encoded = message.encode_to_vec();
        let sealed = runtime::compute(move || Ok(archive::seal(&self.name(), &encoded))).await?;
        archive.write(&self.name(), [sealed]).await
    }

    pub async fn read<M: Message + Default>(self, archive: &Archive) -> Result<M> {
        let encoded = self.unseal(&archive.read(&self.name(), None).await?)?;
        M::decode(encoded).map_err(|cause| Error::from(DecodeError::Corrupt("a recovery point")).caused_by(cause))
    }

    fn unseal(self, sealed: &[u8]) -> Result<Bytes> {
        let unsealed = archive::unseal(&self.name(), sealed);
        // The version of a damaged object means nothing.
        if !unsealed.as_ref().is_err_and(|error| error.kind() != ErrorKind::NewerFormat) {
            Reader(sealed).format(RECOVERY_POINT)?;
        }
        unsealed
    }
}

/// The objects of all recovery points, whole or not.
pub async fn list(archive: &Archive) -> Result<Vec<PointObject>> {
    let names: Vec<String> = archive.list(DIRECTORY).await?.try_collect().await?;
    Ok(names.iter().filter_map(|name| PointObject::parse(name)).collect())
}

pub async fn remove_all(archive: &Archive, names: Vec<String>) -> Result<()> {
    let remove = |name: String| async move { archive.remove(&name).await };
    stream::iter(names).map(Ok).try_for_each_concurrent(CONCURRENT_REMOVALS, remove).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_released_names_are_parsed() {
        let part = PointObject::Part { round: 26, index: 3 };
        assert_eq!(PointObject::parse("points/000000000000001a/part-3"), Some(part));
        assert_eq!(PointObject::parse("points/000000000000001a/point"), Some(PointObject::Manifest { round: 26 }));
        for foreign in ["points/1a/point", "points/000000000000001a/part-03", "points/000000000000001a/notes"] {
            assert_eq!(PointObject::parse(foreign), None);
        }
    }

    #[test]
    fn an_object_begins_with_the_version_of_recovery_points() {
        let object = PointObject::Manifest { round: 1 };
        let sealed = archive::seal(&object.name(), b"rows");
        assert_eq!(sealed[0], RECOVERY_POINT.version);
        assert_eq!(object.unseal(&sealed).unwrap(), "rows");
    }
}
