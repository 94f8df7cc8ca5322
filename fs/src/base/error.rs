//! Why a call on the file system failed. `fuse::errno` turns these errors into errnos.

use blobweave_client::ErrorKind;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Clone, thiserror::Error)]
pub(crate) enum Error {
    #[error("{0:#}")]
    Cluster(#[from] blobweave_client::Error),
    /// The kernel answers this error by looking the whole path up again, once.
    #[error("the file was removed or replaced from elsewhere: open it again")]
    Stale,
    #[error("there is no such file")]
    NotFound,
    #[error("this is read-only: write to the newest version, through a writable mount")]
    ReadOnly,
    #[error("the file is not open")]
    NotOpen,
    #[error("the name is too long")]
    NameTooLong,
    #[error("the file would be larger than a blob can be")]
    TooLarge,
    #[error("`.versions` has no inode number for this file: mount the version instead")]
    OutOfNumbers,
    #[error("a file of a past version cannot be linked into another: copy it")]
    OtherVersion,
    #[error("this is not supported")]
    Unsupported,
    #[error("the file has no room for more extended attributes")]
    NoSpaceForXattr,
    #[error("{0:#}")]
    NoLock(blobweave_client::Error),
}

impl Error {
    /// Converts the error of a call about a file that the kernel believes to exist. If the file is gone, that belief
    /// is stale.
    pub(crate) fn or_stale(error: blobweave_client::Error) -> Self {
        if is_gone(&error) { Self::Stale } else { Self::Cluster(error) }
    }

    /// Converts the error for a caller other than the kernel.
    pub(crate) fn into_public(self) -> blobweave_client::Error {
        match self {
            Self::Cluster(error) => error,
            other => blobweave_client::Error::new(ErrorKind::Invalid, other.to_string()),
        }
    }
}

fn is_gone(error: &blobweave_client::Error) -> bool {
    matches!(error.kind(), ErrorKind::PathNotFound | ErrorKind::VersionNotFound | ErrorKind::VolumeNotFound)
}

/// Gives `None` if the cluster says that a path leads nowhere, or to another kind of file than the call needs.
pub(crate) fn if_exists<T>(result: blobweave_client::Result<T>) -> Result<Option<T>> {
    use ErrorKind::{Invalid, IsDirectory, NotDirectory};
    match result {
        Ok(found) => Ok(Some(found)),
        Err(error) if is_gone(&error) || matches!(error.kind(), NotDirectory | IsDirectory | Invalid) => Ok(None),
        Err(error) => Err(error.into()),
    }
}
