//! A block volume's one blob.
//!
//! A file system is made in a local file, and goes into the commit that creates the blob. So no version has half of
//! one, and a blob that exists is never formatted, whatever is in it.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use blobweave_client::{Blob, Commit, Content, Create, Error, ErrorKind, InodeId, Result, View, Volume};
use blobweave_core::units::format_size;
use bytes::Bytes;
use rustix::fs::{Mode, OFlags, SeekFrom, seek};
use rustix::io::Errno;

use super::format::{self, Found, FsType, START_BYTES};
use super::{BLOCK_BLOB, blocking};
use crate::committer::Committer;
use crate::inode::Number;

const BLOCK_BYTES: u64 = 4096;
const PIECE_BYTES: u64 = 1 << 20;

#[derive(Debug, Clone, Copy)]
pub(super) struct Image {
    pub(super) number: Number,
    pub(super) bytes: u64,
    pub(super) found: Found,
}

fn refusal(volume: &Volume, problem: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Invalid, format!("volume {} {problem}", volume.name()))
}

/// The volume's size, in whole blocks.
pub(super) async fn wanted_bytes(volume: &Volume) -> Result<Option<u64>> {
    Ok(volume.info().await?.size_bytes.map(|bytes| bytes / BLOCK_BYTES * BLOCK_BYTES))
}

/// The bytes of a block volume's device, or `None` if it has never been attached. It fails with `Invalid` for a volume
/// that holds other files instead.
async fn block_blob(view: &View) -> Result<Option<Blob>> {
    match view.open(BLOCK_BLOB).await {
        Err(error) if matches!(error.kind(), ErrorKind::PathNotFound | ErrorKind::IsDirectory) => {}
        opened => return opened.map(Some),
    }
    if view.list(InodeId::ROOT, Bytes::new()).await?.entries.is_empty() {
        return Ok(None);
    }
    Err(Error::new(
        ErrorKind::Invalid,
        "the volume holds files and no disk: use it as a shared volume, or take a new one",
    ))
}

impl Image {
    async fn find(view: &View) -> Result<Option<Self>> {
        let Some(blob) = block_blob(view).await? else { return Ok(None) };
        let found = Found::at_start(&blob.read(0, START_BYTES).await?);
        Ok(Some(Self { number: Number(blob.attributes().inode.0), bytes: blob.size(), found }))
    }

    /// The one that is there, which must hold `fs_type`.
    pub(super) async fn open(volume: &Volume, view: &View, fs_type: Option<FsType>) -> Result<Self> {
        let never = "holds no disk to read: attach it for writing first, or name a later version";
        let image = Self::find(view).await?.ok_or_else(|| refusal(volume, never))?;
        let problem = match (fs_type, image.found.fs_type()) {
            (Some(wanted), Some(found)) if wanted != found => {
                format!("holds {found} and not {wanted}: ask for {found}")
            }
            (Some(wanted), None) => format!(
                "has been used as a raw device and holds no {wanted}, so it is not formatted: attach it as a raw \
                 device, or use a new volume"
            ),
            _ => return Ok(image),
        };
        Err(refusal(volume, problem))
    }

    /// The same, but it is first made if there is none, and grown to the volume's size.
    pub(super) async fn prepare(committer: &Committer, fs_type: Option<FsType>, scratch_dir: &Path) -> Result<Self> {
        let volume = &committer.volume;
        let wanted = wanted_bytes(volume).await?;
        if volume.options().expire_after.is_some() {
            return Err(refusal(volume, "would lose its disk to expireAfter: use a volume without that option"));
        } else if Self::find(&volume.head()).await?.is_none() {
            committer.commit(creation(volume, wanted, fs_type, scratch_dir).await?, None).await?;
        }
        let image = Self::open(volume, &volume.head(), fs_type).await?;
        match wanted {
            Some(bytes) if bytes > image.bytes => {
                committer.commit(Commit::new().truncate(BLOCK_BLOB, bytes), None).await?;
                Ok(Self { bytes, ..image })
            }
            Some(bytes) if bytes + BLOCK_BYTES <= image.bytes => {
                let size = format_size(image.bytes);
                Err(refusal(volume, format!("is smaller than its disk, which cannot shrink: resize it to {size}")))
            }
            _ => Ok(image),
        }
    }
}

/// It fails if the blob exists by then.
async fn creation(volume: &Volume, bytes: Option<u64>, fs_type: Option<FsType>, scratch_dir: &Path) -> Result<Commit> {
    let smallest = fs_type.map_or(BLOCK_BYTES, FsType::least_bytes);
    let Some(bytes) = bytes.filter(|bytes| *bytes >= smallest) else {
        let (size, what) = (format_size(smallest), fs_type.map_or("a disk".into(), |kind| kind.to_string()));
        return Err(refusal(volume, format!("needs a size of at least {size} to hold {what}: resize it")));
    };
    let commit = Commit::new().create(BLOCK_BLOB, Create::blob().mode(0o600)).truncate(BLOCK_BLOB, bytes);
    let Some(fs_type) = fs_type else { return Ok(commit) };
    let dir = scratch_dir.to_owned();
    let file = blocking(move || make(fs_type, bytes, &dir)).await.map_err(|error| {
        Error::io(format!("cannot make {fs_type} for volume {} in {}", volume.name(), scratch_dir.display()), error)
    })?;
    tracing::info!("volume {} is new, and is formatted as {fs_type}", volume.name());
    Ok(commit.write(BLOCK_BLOB, 0, &upload(volume, Arc::new(file)).await?))
}

fn make(fs_type: FsType, bytes: u64, dir: &Path) -> io::Result<File> {
    fs::create_dir_all(dir)?;
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::open(dir, flags, Mode::RUSR | Mode::WUSR)?);
    file.set_len(bytes)?;
    format::run(fs_type.mkfs().arg("/proc/self/fd/0").stdin(file.try_clone()?), 0).map(|()| file)
}

async fn upload(volume: &Volume, file: Arc<File>) -> Result<Content> {
    let (mut writer, mut position) = (volume.writer(0), 0);
    loop {
        let file = file.clone();
        let piece = blocking(move || next_piece(&file, position)).await;
        let piece = piece.map_err(|error| Error::io("cannot read a new file system back", error))?;
        let Some((start, data)) = piece else { return writer.finish().await };
        writer.skip(start - position).await?;
        position = start + data.len() as u64;
        writer.write(data).await?;
    }
}

/// The first bytes from `position` on that are not in a hole, and where they are.
fn next_piece(file: &File, position: u64) -> io::Result<Option<(u64, Vec<u8>)>> {
    let start = match seek(file, SeekFrom::Data(position)) {
        Err(Errno::NXIO) => return Ok(None),
        found => found?,
    };
    let mut data = vec![0; PIECE_BYTES.min(seek(file, SeekFrom::Hole(start))? - start) as usize];
    file.read_exact_at(&mut data, start).map(|()| Some((start, data)))
}
