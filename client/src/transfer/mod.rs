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

mod allowance;
mod chunks;
mod get;
mod outlet;
mod progress;
mod put;
mod room;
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

/// Files that are open, and on their way, at one time. Small ones are batched on the wire, so more is faster.
const FILES_IN_FLIGHT: usize = 128;

/// Runs work on a local file. With a thread for each file in flight, their allocators' heaps would outweigh the data.
///
/// Not for pipes, which could take every turn and then wait for each other.
async fn on_disk<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    static TURNS: Semaphore = Semaphore::const_new(4);
    let _turn = TURNS.acquire().await;
    runtime::blocking(work).await
}

/// For `map_err`. `action` reads like "read".
fn cannot<E: Into<io::Error>>(action: &str, path: &Path) -> impl Fn(E) -> Error {
    move |error| Error::io(format!("cannot {action} {path:?}"), error.into())
}

/// A path below another, which may be empty.
fn join(directory: &[u8], name: &[u8]) -> Vec<u8> {
    if directory.is_empty() { name.to_vec() } else { [directory, b"/", name].concat() }
}
