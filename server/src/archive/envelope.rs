//! The envelope of the archive's metadata: recovery points, rounds and the tables of contents of packs.
//!
//! The envelope is the page encoding, which brings a format version, compression and checksums. The checksums also
//! cover the object's name, so an object that turns up under another name is rejected.

use blobweave_core::id::ValueName;
use blobweave_core::page::{self, Compression};
use blobweave_proto::{Error, Result};
use bytes::Bytes;

fn page_name(object_name: &str) -> ValueName {
    ValueName::of_content(object_name.as_bytes())
}

/// Wraps `bytes` for the object called `name`.
pub fn seal(name: &str, bytes: &[u8]) -> Bytes {
    page::encode(&page_name(name), bytes, Compression::Lz4).into()
}

/// Verifies and unwraps what [`seal`] made for the object called `name`.
pub fn unseal(name: &str, sealed: &[u8]) -> Result<Bytes> {
    let page_name = page_name(name);
    let header = page::verify(&page_name, sealed);
    let bytes = header.and_then(|header| page::decode(&page_name, &sealed[header.table_end()..], None));
    bytes.map(Bytes::from).map_err(|cause| {
        let cause = Error::from(cause);
        Error::new(cause.kind(), format!("{name} in the archive cannot be read")).caused_by(cause)
    })
}
