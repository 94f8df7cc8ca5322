//! How to reach a cluster.

use std::time::Duration;

use crate::{Credentials, ReadCache, Transport};

/// Settings for [`Client::connect`](crate::Client::connect).
#[derive(Debug, Clone)]
pub struct Config {
    pub(crate) endpoints: Vec<String>,
    pub(crate) transport: Transport,
    pub(crate) connect_timeout: Duration,
    pub(crate) timeout: Duration,
    pub(crate) host: String,
    pub(crate) zone: String,
    pub(crate) read_cache: Option<ReadCache>,
    pub(crate) window_bytes: usize,
}

impl Config {
    /// `endpoints` are `HOST:PORT` of one or more version managers. The client learns of the others.
    pub fn new(endpoints: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            endpoints: endpoints.into_iter().map(Into::into).collect(),
            transport: Transport::default(),
            connect_timeout: Duration::from_secs(3),
            timeout: Duration::from_secs(30),
            host: rustix::system::uname().nodename().to_string_lossy().into_owned(),
            zone: String::new(),
            read_cache: None,
            window_bytes: 32 << 20,
        }
    }

    /// Uses plain text with every server. Without this or credentials, only loopback addresses are accepted.
    #[must_use]
    pub fn insecure(self, insecure: bool) -> Self {
        Self { transport: Transport { insecure, ..self.transport }, ..self }
    }

    /// Uses mutual TLS with every server, unless [`Config::insecure`] is set.
    #[must_use]
    pub fn credentials(self, credentials: Credentials) -> Self {
        Self { transport: Transport { credentials: Some(credentials), ..self.transport }, ..self }
    }

    /// Sets both of those at once, and how servers are reached.
    #[must_use]
    #[doc(hidden)]
    pub fn transport(self, transport: Transport) -> Self {
        Self { transport, ..self }
    }

    /// For how long the first contact is retried: 3 seconds unless set.
    #[must_use]
    pub fn connect_timeout(self, connect_timeout: Duration) -> Self {
        Self { connect_timeout, ..self }
    }

    /// For how long each later step is retried while servers are away: 30 seconds unless set. `Duration::MAX` waits
    /// for ever.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// The host that this client runs on, as stores name theirs. Reads prefer its stores, and so does
    /// `placement: local`. It is the machine's name unless set.
    #[must_use]
    pub fn host(self, host: impl Into<String>) -> Self {
        Self { host: host.into(), ..self }
    }

    /// Reads prefer this zone, after the client's host. Unless set, it is the zone of a store on that host.
    #[must_use]
    pub fn zone(self, zone: impl Into<String>) -> Self {
        Self { zone: zone.into(), ..self }
    }

    /// Keeps the pages that are read on the local disk.
    #[must_use]
    pub fn read_cache(self, cache: ReadCache) -> Self {
        Self { read_cache: Some(cache), ..self }
    }

    /// How many bytes all of the client's writes may have in flight: 32 MiB unless set.
    #[must_use]
    pub fn window_bytes(self, window_bytes: usize) -> Self {
        Self { window_bytes: window_bytes.clamp(1, 1 << 30), ..self }
    }
}
