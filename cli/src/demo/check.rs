//! Comparing what a volume gives back with what went in, byte for byte.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use blobweave_client::transfer::{self, Part, Sink};
use blobweave_client::{Attributes, Kind, View};
use futures::TryStreamExt;

const FILES_AT_ONCE: usize = 8;

/// Takes only the bytes that its reader has next.
struct Expect<R>(R, Vec<u8>);

impl<R: Read> Write for Expect<R> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Self(reader, expected) = self;
        expected.resize(bytes.len(), 0);
        reader.read_exact(expected)?;
        if expected == bytes { Ok(bytes.len()) } else { Err(io::Error::other("the bytes differ")) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Checks a blob against `length` bytes of `expected`, and gives that length.
pub async fn blob(view: &View, path: &[u8], expected: impl Read + Send + 'static, length: u64) -> Result<u64> {
    let sink = Sink::Stream(Box::new(Expect(expected, Vec::new())));
    let read = transfer::get(view, path, sink, Part::WHOLE, |_| {}).await?.bytes;
    ensure!(read == length, "{read} bytes came back in place of {length}");
    Ok(length)
}

/// Checks a file or a tree against the local one, and gives the number of bytes compared.
pub async fn tree(view: &View, top: &str, local: &Path) -> Result<u64> {
    let (top, local) = (top.as_bytes(), local.canonicalize()?);
    let attributes = view.stat(top).await?;
    let bytes = entry(view, top, &attributes, &local).await?;
    if attributes.kind != Kind::Directory {
        return Ok(bytes);
    }
    let checks = transfer::walk(view, top).err_into().map_ok(|found| {
        let (path, local) = ([top, b"/", &found.path].concat(), local.join(OsStr::from_bytes(&found.path)));
        async move { entry(view, &path, &found.attributes, &local).await }
    });
    checks.try_buffer_unordered(FILES_AT_ONCE).try_fold(bytes, async |sum, bytes| Ok(sum + bytes)).await
}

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
