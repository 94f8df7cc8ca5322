//! The errors that the whole Raft layer shares, and the latch for the one that stops a member.

use std::io;
use std::time::Duration;

use blobweave_proto::{Error, ErrorKind, Result};
use tokio::sync::watch;

/// Holds the first failure of a member's storage. openraft turns errors into text, so the typed error is kept here.
#[derive(Clone, Default)]
pub struct FatalError {
    first: watch::Sender<Option<Error>>,
}

impl FatalError {
    /// Stops the manager. Returns the error in the form that openraft takes.
    pub fn raise(&self, error: Error) -> io::Error {
        let text = format!("{error:#}");
        self.first.send_modify(|first| {
            first.get_or_insert(error);
        });
        io::Error::other(text)
    }

    /// Fails with the error that was raised, if there is one.
    pub fn check(&self) -> Result<()> {
        self.first.borrow().clone().map_or(Ok(()), Err)
    }

    /// Waits until an error is raised.
    pub async fn raised(&self) {
        self.first.subscribe().wait_for(Option::is_some).await.ok();
    }
}

pub fn raft_failed(cause: impl std::error::Error + Send + Sync + 'static) -> Error {
    Error::new(ErrorKind::Internal, "the version manager's Raft member failed").caused_by(cause)
}

pub fn stopping() -> Error {
    Error::new(ErrorKind::Unavailable, "the version manager is stopping: try another")
}

pub fn no_answer() -> Error {
    Error::new(ErrorKind::Unavailable, "it does not answer")
}

/// Awaits a call to another manager. The call fails with [`no_answer`] if it takes longer than `timeout`.
pub async fn with_timeout<T>(timeout: Duration, call: impl Future<Output = Result<T, tonic::Status>>) -> Result<T> {
    Ok(tokio::time::timeout(timeout, call).await.map_err(|_| no_answer())??)
}
