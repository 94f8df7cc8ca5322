//! How Blobweave's programs call one another: connections, TLS, finding the leader, the retry policy, and the seam
//! through which the simulation replaces threads and sockets.
//!
//! From the bottom up: a [`Transport`] opens a byte stream, a [`Channel`] runs gRPC over it, and [`Managers`] sends a
//! call to whichever version manager leads. A [`Multiplexer`] lets the small calls on a channel share one stream.
//!
//! This crate may change in any release, except for [`tls::Credentials`] and [`tls::Pem`], which the SDK re-exports.

mod bootstrap;
mod channel;
pub mod connections;
mod leader_call;
mod managers;
pub mod memory;
mod multiplexer;
pub mod open_files;
mod options;
pub mod retry;
pub mod runtime;
pub mod tls;
mod trace;
mod transport;

pub use bootstrap::{bootstrap, identify};
pub use channel::{Channel, channel, check_cluster, check_format, server};
pub use managers::{Managers, unless_abandoned};
pub use multiplexer::{Multiplexer, SmallCall};
pub use options::{CallTimeouts, ConnectOptions};
pub use trace::server_span;
pub use transport::{Dialer, Duplex, Transport};

/// The longest that a version manager holds a long poll open before it answers that nothing has changed.
pub const LONG_POLL: std::time::Duration = std::time::Duration::from_secs(2);
