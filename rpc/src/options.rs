//! Where a cluster's version managers are, and for how long to try them.

use std::time::Duration;

use crate::Transport;

#[derive(Debug, Clone)]
pub struct ConnectOptions {
    /// `HOST:PORT` of one or more version managers.
    pub endpoints: Vec<String>,
    pub transport: Transport,
    /// For how long the first contact is retried.
    pub connect_timeout: Duration,
    /// For how long each later call is retried while servers are unavailable. `Duration::MAX` is for ever.
    pub timeout: Duration,
}

impl ConnectOptions {
    /// With a connect timeout of 3 seconds, and a timeout of 30.
    pub fn new(endpoints: Vec<String>, transport: Transport) -> Self {
        Self { endpoints, transport, connect_timeout: Duration::from_secs(3), timeout: Duration::from_secs(30) }
    }
}
