//! The addresses of a cluster's version managers, and the timeouts of calls to them.

use std::time::Duration;

use crate::Transport;

const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

/// How a program reaches the version managers.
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
    /// Options with the default timeouts: 3 seconds to connect, and 30 for each later call.
    pub fn new(endpoints: Vec<String>, transport: Transport) -> Self {
        Self { endpoints, transport, connect_timeout: DEFAULT_CONNECT_TIMEOUT, timeout: DEFAULT_TIMEOUT }
    }
}

/// How long one call to the leader may take.
#[derive(Debug, Clone, Copy)]
pub struct CallTimeouts {
    /// For how long transient failures are retried. With zero, the managers still get one round of attempts.
    /// `Duration::MAX` is for ever.
    pub retry_for: Duration,
    /// How long a healthy manager may work or wait before it answers. It is added to the timeout of each attempt.
    pub server_time: Duration,
}

impl CallTimeouts {
    /// Timeouts for a call that the leader answers at once.
    pub fn retry_for(retry_for: Duration) -> Self {
        Self { retry_for, server_time: Duration::ZERO }
    }
}
