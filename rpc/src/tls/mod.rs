//! Mutual TLS. An [`Authority`] issues a [`Certificate`] that names an [`Identity`], and a program presents it as part
//! of its [`Credentials`].

use blobweave_proto::{Error, ErrorKind};

mod authority;
mod certificate;
mod credentials;
#[cfg(test)]
mod tests;

pub use authority::Authority;
pub use certificate::{Certificate, Identity, Role};
pub use credentials::{Credentials, Pem};

/// Removes every byte-order mark. Editors on Windows begin a file with one, which stays when files are concatenated.
fn strip_byte_order_marks(pem: &str) -> String {
    pem.replace('\u{feff}', "")
}

/// For `map_err`: wraps a cause in an `Invalid` error.
fn invalid<E: std::error::Error + Send + Sync + 'static>(message: &'static str) -> impl FnOnce(E) -> Error {
    move |cause| Error::new(ErrorKind::Invalid, message).caused_by(cause)
}
