//! Compares what the demo reads back from a volume with what it stored, byte for byte.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use blobweave_client::transfer::{self, Part, Sink};
use blobweave_client::{Attributes, Kind, View};
use futures::TryStreamExt;

const CONCURRENT_FILES: usize = 8;

/// A writer that fails unless it is given exactly the bytes that `expected` yields.
struct ComparingWriter<R> {
    expected: R,
    buffer: Vec<u8>,
}

impl<R: Read> Write for ComparingWriter<R> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.buffer.resize(bytes.len(), 0);
        self.expected.read_exact(&mut self.buffer)?;
        if self.buffer == bytes { Ok(bytes.len()) } else { Err(io::Error::other("the bytes differ")) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Checks a blob against `length` bytes of `expected`, and returns that length.
pub async fn blob(view: &View, path: &[u8], expected: impl Read + Send + 'static, length: u64) -> Result<u64> {
    let sink = Sink::Stream(Box::new(ComparingWriter { expected, buffer: Vec::new() }));
    let read = transfer::get(view, path, sink, Part::WHOLE, |_| {}).await?.bytes;
    ensure!(read == length, "{read} bytes came back in place of {length}");
    Ok(length)
}

/// Checks a file or a tree against the local one, and returns the number of bytes compared.
pub async fn tree(view: &View, root: &str, local: &Path) -> Result<u64> {
    let root = root.as_bytes();
    let local = local.canonicalize()?;
    let attributes = view.stat(root).await?;
    let bytes = entry(view, root, &attributes, &local).await?;
    if attributes.kind != Kind::Directory {
        return Ok(bytes);
    }

    let checks = transfer::walk(view, root).err_into().map_ok(|found| {
        let path = [root, b"/", &found.path].concat();
        let local = local.join(OsStr::from_bytes(&found.path));
        async move { entry(view, &path, &found.attributes, &local).await }
    });
    checks.try_buffer_unordered(CONCURRENT_FILES).try_fold(bytes, async |sum, bytes| Ok(sum + bytes)).await
}

/// Checks one file, link or directory, without the directory's children. Returns the number of bytes compared.
async fn entry(view: &View, path: &[u8], attributes: &Attributes, local: &Path) -> Result<u64> {
    let compare = async {
        match attributes.kind {
            Kind::Directory => ensure!(fs::read_dir(local)?.count() as u64 == attributes.size, "its entries differ"),
            Kind::Symlink => ensure!(fs::read_link(local)?.as_os_str().as_bytes() == attributes.symlink, "it differs"),
            _ => return blob(view, path, File::open(local)?, fs::metadata(local)?.len()).await,
        }
        Ok(0)
    };
    compare.await.with_context(|| format!("{local:?} is not as it was stored (did it change during the demo?)"))
}
