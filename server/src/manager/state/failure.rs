//! The two ways in which a command can fail.

use blobweave_core::Invalid;
use blobweave_proto::{Error, ErrorKind};

#[derive(Debug)]
pub enum Failure {
    /// The answer to a request. Every member comes to the same one.
    Refused(Error),
    /// This member's disk has failed. It must stop, or its state would part from the others'.
    Broken(Error),
}

pub type Outcome<T> = Result<T, Failure>;

pub fn refusal(kind: ErrorKind, message: impl Into<String>) -> Failure {
    Failure::Refused(Error::new(kind, message))
}

/// A field that a client must set.
pub fn given<T>(field: Option<T>, name: &str) -> Outcome<T> {
    blobweave_proto::convert::required(field, name).map_err(Failure::Refused)
}

/// `?` on a read of the rows.
impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Broken(error)
    }
}

impl From<Invalid> for Failure {
    fn from(invalid: Invalid) -> Self {
        Self::Refused(invalid.into())
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        let (Failure::Refused(error) | Failure::Broken(error)) = failure;
        error
    }
}
