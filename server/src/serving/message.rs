//! What the limits on memory need to know of a gRPC message on the wire.

use bytes::Bytes;

/// A message begins with a flag, and its length in four bytes.
pub(super) const PREFIX_BYTES: usize = 5;
pub(super) const PUT: &str = "blobweave.v1.ValueStore/Put";

/// `None` until the whole prefix has arrived.
pub(super) fn announced_length(prefix: &[u8]) -> Option<usize> {
    Some(u32::from_be_bytes(prefix.get(1..)?.try_into().ok()?) as usize)
}

/// Bytes of a reply, with a guard that is dropped once the connection has sent them.
pub(super) struct Counted<G> {
    pub(super) bytes: Bytes,
    pub(super) _guard: G,
}

impl<G> AsRef<[u8]> for Counted<G> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
