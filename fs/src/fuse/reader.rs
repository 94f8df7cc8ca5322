//! The thread that reads a mount's requests. It begins with those that the last worker left unanswered.

use std::io;
use std::sync::Arc;

use super::request::Request;
use super::request_log::{Logged, RequestLog};
use super::{Adapter, Device};
use crate::base::SharedBuffer;

/// Where the reader has a request's message, for as long as the request is being started.
#[derive(Clone, Copy)]
pub(super) enum Origin<'a> {
    Buffer(&'a [u8]),
    Log(Logged),
}

pub(super) enum Reader {
    /// The kernel resends requests by itself, or no keeper holds the mount.
    Plain(Vec<u8>),
    Logging {
        log: Arc<RequestLog>,
        buffer: SharedBuffer,
        unanswered: Vec<Logged>,
    },
}

impl Reader {
    pub(super) fn new(device: &Device) -> io::Result<Self> {
        let Some(log) = device.request_log.clone() else { return Ok(Self::Plain(Device::buffer())) };
        let unanswered = log.recover(|unique| device.awaits_reply(unique))?;
        Ok(Self::Logging { buffer: log.buffer()?, log, unanswered })
    }

    /// Blocks until the kernel lets go of the mount.
    pub(super) fn run(mut self, adapter: &Arc<Adapter>) -> io::Result<()> {
        let buffer = match &mut self {
            Self::Plain(buffer) => &mut buffer[..],
            Self::Logging { log, buffer, unanswered } => {
                for logged in unanswered.drain(..) {
                    match log.read(logged) {
                        Ok(message) => adapter.handle(Request::parse(&message), Origin::Log(logged)),
                        Err(error) => adapter.fail_unreadable(logged, &error),
                    }
                }
                &mut buffer[..]
            }
        };
        while let Some(message) = adapter.device.receive(buffer)? {
            adapter.handle(Request::parse(message), Origin::Buffer(message));
        }
        Ok(())
    }
}

impl Adapter {
    /// Makes sure that the next worker would find a request that goes on after the next has been read.
    pub(super) fn log_request(&self, origin: Origin<'_>) -> Option<Logged> {
        match origin {
            Origin::Log(logged) => Some(logged),
            Origin::Buffer(message) => {
                let added = self.device.request_log.as_ref()?.add(message);
                added.inspect_err(|error| tracing::error!("a call would hang if this process died: {error}")).ok()
            }
        }
    }

    pub(super) fn unlog_request(&self, logged: Option<Logged>) {
        if let Some((log, logged)) = self.device.request_log.as_ref().zip(logged) {
            log.remove(logged);
        }
    }

    fn fail_unreadable(&self, logged: Logged, error: &io::Error) {
        tracing::error!("a call fails with EIO, since it cannot be read back from the journal: {error}");
        self.device.reply(logged.unique, Err(rustix::io::Errno::IO));
        self.unlog_request(Some(logged));
    }
}
