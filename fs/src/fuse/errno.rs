//! The one place where an error becomes an errno. What an errno cannot explain is logged.

use blobweave_client::ErrorKind;
use rustix::io::Errno;

use crate::base::Error;

impl From<Error> for Errno {
    fn from(error: Error) -> Self {
        match &error {
            Error::Stale | Error::NotOpen => Self::STALE,
            Error::NotFound => Self::NOENT,
            Error::ReadOnly => Self::ROFS,
            Error::NameTooLong => Self::NAMETOOLONG,
            Error::TooLarge => Self::FBIG,
            Error::OutOfNumbers => Self::OVERFLOW,
            Error::OtherVersion => Self::XDEV,
            Error::Unsupported => Self::OPNOTSUPP,
            Error::NoSpaceForXattr => Self::NOSPC,
            Error::NoLock(_) => {
                tracing::warn!("a lock on a mount fails with ENOLCK: {error}");
                Self::NOLCK
            }
            Error::Cluster(cause) => match cause.kind() {
                ErrorKind::PathNotFound => Self::NOENT,
                ErrorKind::VolumeNotFound | ErrorKind::VersionNotFound => Self::STALE,
                ErrorKind::AlreadyExists => Self::EXIST,
                ErrorKind::NotDirectory => Self::NOTDIR,
                ErrorKind::IsDirectory => Self::ISDIR,
                ErrorKind::NotEmpty => Self::NOTEMPTY,
                ErrorKind::NameTooLong => Self::NAMETOOLONG,
                ErrorKind::TooLarge => Self::FBIG,
                ErrorKind::TooManyLinks => Self::MLINK,
                ErrorKind::XattrNotFound => Self::NODATA,
                ErrorKind::NoSpace => Self::NOSPC,
                ErrorKind::Denied => Self::ACCESS,
                ErrorKind::Invalid => Self::INVAL,
                _ => {
                    tracing::warn!("a call on a mount fails with EIO: {error}");
                    Self::IO
                }
            },
        }
    }
}
