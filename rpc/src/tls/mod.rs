//! Certificates: who holds one, who signs it, and the TLS settings that follow from it.

use blobweave_proto::{Error, ErrorKind};

mod authority;
mod certificate;
mod credentials;
#[cfg(test)]
mod tests;

pub use authority::Authority;
pub use certificate::{Certificate, Identity, Role};
pub use credentials::{Credentials, Pem};

/// Editors on Windows begin a file with a byte-order mark, and it stays when files are joined.
fn without_marks(pem: &str) -> String {
    pem.replace('\u{feff}', "")
}

fn invalid<E: std::error::Error + Send + Sync + 'static>(message: &'static str) -> impl FnOnce(E) -> Error {
    move |cause| Error::new(ErrorKind::Invalid, message).caused_by(cause)
}
