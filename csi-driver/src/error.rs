//! The driver's errors, and the gRPC code that the CSI specification gives each.

use std::io;
use std::path::Path;

use blobweave_client::ErrorKind;
use tonic::{Code, Response, Status};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;
pub(crate) type Reply<T> = Result<Response<T>, Status>;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    /// The name or path is taken by something other than what was asked for.
    #[error("{0}")]
    Mismatch(String),
    /// A size that cannot be given.
    #[error("{0}")]
    OutOfRange(String),
    /// Something else must change before the request can succeed.
    #[error("{0}")]
    Precondition(String),
    #[error("{0}")]
    Unavailable(String),
    #[error("{0:?} is not a token of this list: list again from the start")]
    Token(String),
    #[error("the kubelet refused to register the driver: {0}")]
    Unregistered(String),
    #[error("the call was cut short")]
    Task(#[from] tokio::task::JoinError),
    #[error(transparent)]
    Cluster(#[from] blobweave_client::Error),
    #[error("cannot {action}")]
    Kube {
        action: String,
        #[source]
        source: Box<kube::Error>,
    },
    #[error("cannot {action}")]
    Io {
        action: String,
        #[source]
        source: io::Error,
    },
}

impl Error {
    /// `action` reads like "read the claim".
    pub(crate) fn kube(action: impl Into<String>) -> impl FnOnce(kube::Error) -> Self {
        |source| Self::Kube { action: action.into(), source: Box::new(source) }
    }

    /// `action` is a verb for the path, like "unmount".
    pub(crate) fn io<E: Into<io::Error>>(action: &str, path: &Path) -> impl FnOnce(E) -> Self {
        move |source| Self::Io { action: format!("{action} {}", path.display()), source: source.into() }
    }

    /// Whether the volume or the snapshot is known not to exist.
    pub(crate) fn is_gone(&self) -> bool {
        match self {
            Self::Cluster(error) => matches!(error.kind(), ErrorKind::VolumeNotFound | ErrorKind::VersionNotFound),
            other => matches!(other, Self::NotFound(_)),
        }
    }

    pub(crate) fn code(&self) -> Code {
        match self {
            Self::Invalid(_) => Code::InvalidArgument,
            Self::NotFound(_) => Code::NotFound,
            Self::Mismatch(_) => Code::AlreadyExists,
            Self::OutOfRange(_) => Code::OutOfRange,
            Self::Precondition(_) => Code::FailedPrecondition,
            Self::Token(_) => Code::Aborted,
            Self::Unavailable(_) | Self::Kube { .. } => Code::Unavailable,
            Self::Unregistered(_) | Self::Task(_) | Self::Io { .. } => Code::Internal,
            // The call may have taken effect. Only a code that is not final makes the sidecars ask again.
            Self::Cluster(error) if error.kind() == ErrorKind::Forgotten => Code::Unavailable,
            Self::Cluster(error) => Status::from(error.clone()).code(),
        }
    }
}

impl From<blobweave_core::Invalid> for Error {
    fn from(invalid: blobweave_core::Invalid) -> Self {
        Self::Cluster(invalid.into())
    }
}

/// An error with all its causes.
pub(crate) fn explain(error: &dyn std::error::Error) -> String {
    std::iter::successors(Some(error), |error| error.source()).map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

/// As much of the text as fits.
pub(crate) fn clipped(text: &str, bytes: usize) -> String {
    text[..text.floor_char_boundary(bytes)].to_owned()
}

/// Where an error stops: it is logged, and sent with all its causes, since that text is what reaches a claim's events.
pub(crate) fn refuse(call: &str, error: &Error) -> Status {
    let message = explain(error);
    tracing::warn!(call, code = ?error.code(), "{message}");
    // A status travels in headers, which have a limit.
    Status::new(error.code(), clipped(&message, 2000))
}

pub(crate) fn respond<T>(call: &str, outcome: Result<T>) -> Reply<T> {
    outcome.map(Response::new).map_err(|error| refuse(call, &error))
}

/// A string field that the specification requires.
pub(crate) fn required<'a>(field: &str, value: &'a str) -> Result<&'a str> {
    if value.is_empty() { Err(missing(field)) } else { Ok(value) }
}

pub(crate) fn missing(field: &str) -> Error {
    Error::Invalid(format!("the request has no {field}"))
}
