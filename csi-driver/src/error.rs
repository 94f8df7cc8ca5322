//! The driver's errors, and the gRPC code that the CSI specification gives each.

use std::io;
use std::path::Path;

use blobweave_client::ErrorKind;
use tonic::{Code, Response, Status};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;
pub(crate) type Reply<T> = Result<Response<T>, Status>;

/// The limit on an error's message. A gRPC status travels in HTTP/2 headers, whose size is limited.
const MAX_STATUS_BYTES: usize = 2000;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    /// The name or path is taken by something other than what was asked for.
    #[error("{0}")]
    AlreadyExists(String),
    /// The volume cannot have the requested size, or an offset is outside it.
    #[error("{0}")]
    OutOfRange(String),
    /// Something else must change before the request can succeed.
    #[error("{0}")]
    Precondition(String),
    #[error("{0}")]
    Unavailable(String),
    #[error("{0:?} is not a token of this list: list again from the start")]
    InvalidToken(String),
    #[error("the kubelet refused to register the driver: {0}")]
    RegistrationRefused(String),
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
    /// Wraps a failed Kubernetes request, for `map_err`. `action` completes "cannot …", as "read the claim" does.
    pub(crate) fn kube(action: impl Into<String>) -> impl FnOnce(kube::Error) -> Self {
        |source| Self::Kube { action: action.into(), source: Box::new(source) }
    }

    /// Wraps a failed system call, for `map_err`. `action` is a verb whose object is `path`, such as "unmount".
    pub(crate) fn io<E: Into<io::Error>>(action: &str, path: &Path) -> impl FnOnce(E) -> Self {
        move |source| Self::Io { action: format!("{action} {}", path.display()), source: source.into() }
    }

    /// Whether the volume or the snapshot is known not to exist, as opposed to being unreachable.
    pub(crate) fn is_not_found(&self) -> bool {
        match self {
            Self::Cluster(error) => matches!(error.kind(), ErrorKind::VolumeNotFound | ErrorKind::VersionNotFound),
            other => matches!(other, Self::NotFound(_)),
        }
    }

    pub(crate) fn code(&self) -> Code {
        match self {
            Self::Invalid(_) => Code::InvalidArgument,
            Self::NotFound(_) => Code::NotFound,
            Self::AlreadyExists(_) => Code::AlreadyExists,
            Self::OutOfRange(_) => Code::OutOfRange,
            Self::Precondition(_) => Code::FailedPrecondition,
            Self::InvalidToken(_) => Code::Aborted,
            Self::Unavailable(_) | Self::Kube { .. } => Code::Unavailable,
            Self::RegistrationRefused(_) | Self::Task(_) | Self::Io { .. } => Code::Internal,
            // The call may have taken effect. Only a code that is not final makes the sidecars retry.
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

/// The messages of an error and of all its causes, on one line.
pub(crate) fn with_causes(error: &dyn std::error::Error) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    chain.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

/// The longest prefix of `text` that has whole characters and at most `max_bytes`.
pub(crate) fn truncated(text: &str, max_bytes: usize) -> String {
    text[..text.floor_char_boundary(max_bytes)].to_owned()
}

/// Logs the failure of a call, and converts it at the gRPC boundary. The status has all the causes, because its message
/// is what a user sees in the claim's events.
pub(crate) fn log_as_status(call: &str, error: &Error) -> Status {
    let message = with_causes(error);
    tracing::warn!(call, code = ?error.code(), "{message}");
    Status::new(error.code(), truncated(&message, MAX_STATUS_BYTES))
}

pub(crate) fn respond<T>(call: &str, outcome: Result<T>) -> Reply<T> {
    outcome.map(Response::new).map_err(|error| log_as_status(call, &error))
}

/// Checks that a string field which the specification requires is not empty, and returns it.
pub(crate) fn required<'a>(field: &str, value: &'a str) -> Result<&'a str> {
    if value.is_empty() { Err(missing(field)) } else { Ok(value) }
}

/// The error for a request that lacks a required field.
pub(crate) fn missing(field: &str) -> Error {
    Error::Invalid(format!("the request has no {field}"))
}
