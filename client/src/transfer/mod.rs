//! Copying local files, trees and streams to and from a volume, in bounded memory.
//!
//! ```no_run
//! use blobweave_client::Volume;
//! use blobweave_client::transfer::{self, Part, Position, Sink, Source};
//!
//! # async fn run(volume: Volume) -> blobweave_client::Result<()> {
//! let source = Source::Path("checkpoint".into());
//! let stored = transfer::put(&volume, source, b"latest", Position::Replace, |_| {}).await?;
//!
//! let view = volume.at(stored.version).await?;
//! let report = |progress: transfer::Progress| eprintln!("{} bytes", progress.bytes);
//! transfer::get(&view, b"latest", Sink::Path("copy".into()), Part::WHOLE, report).await?;
//! # Ok(()) }
//! ```

mod free_space;
mod get;
mod input;
mod memory_budget;
mod output;
mod progress;
mod put;
mod scan;
mod staging;
mod upload;
mod walk;

use std::io;
use std::path::Path;

use blobweave_rpc::runtime;
use tokio::sync::Semaphore;

pub use get::{Part, Sink, get};
pub use progress::{Progress, Totals};
pub use put::{Position, Source, Stored, put};
pub use walk::{Found, walk};

use crate::{Error, Result};

/// How many files are transferred at once. Small files share batches on the wire, so a high number is faster.
const FILES_IN_FLIGHT: usize = 128;
/// With a thread for each file in flight, the threads' heaps would outweigh the data.
const FILE_IO_THREADS: usize = 4;
/// The bits of a mode that `chmod` sets.
const PERMISSION_BITS: u32 = 0o7777;

/// Runs blocking I/O on a local file, on one of a few threads.
///
/// Pipes must not use this, since they could occupy all the threads and then wait for each other.
async fn file_io<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    static THREADS: Semaphore = Semaphore::const_new(FILE_IO_THREADS);
    let _permit = THREADS.acquire().await;
    runtime::blocking(work).await
}

/// For `map_err`: makes the error "cannot ACTION PATH".
fn cannot<E: Into<io::Error>>(action: &str, path: &Path) -> impl Fn(E) -> Error {
    move |error| Error::io(format!("cannot {action} {path:?}"), error.into())
}

/// Appends a name to a relative path, which may be empty.
fn join_path(directory: &[u8], name: &[u8]) -> Vec<u8> {
    if directory.is_empty() { name.to_vec() } else { [directory, b"/", name].concat() }
}
