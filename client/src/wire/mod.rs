//! What the servers share with the SDK. It is not part of the SDK's supported interface.

mod connection;
mod convert;
mod managers;
pub mod runtime;
mod trace;
mod transport;

pub use connection::{Dialer, Duplex, Transport};
pub use convert::{extent_from, extents_from, nanoseconds, required, timestamp};
pub(crate) use managers::unless_abandoned;
pub use managers::{Managers, Patience};
pub use trace::server_span;
pub use transport::{Link, check_cluster, check_format, link, server};

pub use crate::stores::{Answer, Copies, Map, Peer, Stores, Values};

/// The longest that a manager keeps a call waiting for news.
pub const RENEW_WAIT: std::time::Duration = std::time::Duration::from_secs(2);
