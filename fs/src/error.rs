//! Why a call on the file system failed.

use blobweave_client::ErrorKind;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Clone, thiserror::Error)]
pub(crate) enum Error {
    #[error("{0:#}")]
    Cluster(#[from] blobweave_client::Error),
    /// The kernel answers this by looking the whole path up anew, once.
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
    NoRoomForXattr,
    #[error("{0:#}")]
    NoLock(blobweave_client::Error),
}

impl Error {
    /// For a call about something that the kernel believes to exist.
    pub(crate) fn or_stale(error: blobweave_client::Error) -> Self {
        if is_gone(&error) { Self::Stale } else { Self::Cluster(error) }
    }

    /// For a caller other than the kernel.
    pub(crate) fn into_public(self) -> blobweave_client::Error {
        match self {
            Self::Cluster(error) => error,
            other => blobweave_client::Error::new(ErrorKind::Invalid, other.to_string()),
        }
    }

    /// As much of a loss as the journal keeps.
    pub(crate) fn code(&self) -> u64 {
        match self {
            Self::Stale => 1,
            Self::Cluster(error) if error.kind() == ErrorKind::NoSpace => 2,
            _ => 0,
        }
    }

    pub(crate) fn recalled(code: u64) -> Self {
        let kind = if code == 2 { ErrorKind::NoSpace } else { ErrorKind::Internal };
        let lost = blobweave_client::Error::new(kind, "writes to the file were lost earlier: open it again");
        if code == 1 { Self::Stale } else { lost.into() }
    }
}

pub(crate) fn is_gone(error: &blobweave_client::Error) -> bool {
    matches!(error.kind(), ErrorKind::PathNotFound | ErrorKind::VersionNotFound | ErrorKind::VolumeNotFound)
}

/// Makes `None` of an answer which says that a path leads nowhere, or to another kind of file.
pub(crate) fn if_there<T>(answer: blobweave_client::Result<T>) -> Result<Option<T>> {
    use ErrorKind::{Invalid, IsDirectory, NotDirectory};
    match answer {
        Ok(found) => Ok(Some(found)),
        Err(error) if is_gone(&error) || matches!(error.kind(), NotDirectory | IsDirectory | Invalid) => Ok(None),
        Err(error) => Err(error.into()),
    }
}
