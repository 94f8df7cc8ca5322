//! Put: storing a local file, tree or stream as one new version. This file checks and commits, and `upload.rs` moves
//! the data.

use std::fs::{self, File, Metadata};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use blobweave_core::id::Version;
use blobweave_core::limits::{self, NAME_BYTES, PATH_BYTES};
use blobweave_core::place::escaped;
use blobweave_proto::convert::required;
use blobweave_rpc::runtime;
use rustix::process::{getegid, geteuid};
use serde::Serialize;

use super::cannot;
use super::free_space::FreeSpace;
use super::input::{Input, Symlinks, allocated_bytes};
use super::progress::{Meter, Progress, Totals};
use super::scan::{EntryKind, Scan};
use super::upload::{Uploader, needs_reupload, preserved_attributes};
use crate::{Attributes, Commit, Content, Create, Error, ErrorKind, Kind, Result, Volume};

/// What [`put`] reads.
#[non_exhaustive]
pub enum Source {
    /// A file, a directory, or a pipe or device, which is read to its end. A symlink is followed only here, at the top.
    Path(PathBuf),
    Stream(Box<dyn Read + Send>),
}

/// Where in a blob [`put`] writes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Position {
    /// In place of what was there. This is the only choice for a directory.
    Replace,
    /// At this offset.
    At(u64),
    /// At the end, as an append.
    End,
}

/// What [`put`] did.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Stored {
    pub version: Version,
    /// Where in the blob the bytes begin.
    pub offset: u64,
    #[serde(flatten)]
    pub totals: Totals,
}

/// Stores `source` at `path`, as one version, and makes the directories above it that are missing.
///
/// Modes, owners, modification times, symlinks and holes are kept. A put that is dropped makes a whole version or none.
pub async fn put(
    volume: &Volume,
    source: Source,
    path: &[u8],
    position: Position,
    report: impl Fn(Progress) + Send + Sync + 'static,
) -> Result<Stored> {
    check_path(path)?;
    let put = Put { volume, path, position };
    match source {
        Source::Stream(stream) => put.put_stream(Input::from_stream(stream, "the input".into()), report).await,
        Source::Path(local) => match runtime::blocking(move || LocalSource::open(local)).await? {
            LocalSource::Stream(input) => put.put_stream(input, report).await,
            LocalSource::File { local, metadata } => put.put_file(&local, metadata, report).await,
            LocalSource::Tree { local, metadata } => put.put_tree(&local, metadata, report).await,
        },
    }
}

/// What a [`Source::Path`] turns out to be.
enum LocalSource {
    /// A pipe or a device.
    Stream(Input),
    File {
        local: PathBuf,
        metadata: Metadata,
    },
    Tree {
        local: PathBuf,
        metadata: Metadata,
    },
}

impl LocalSource {
    fn open(local: PathBuf) -> Result<Self> {
        let metadata = fs::metadata(&local).map_err(cannot("read", &local))?;
        if metadata.is_file() {
            return Ok(Self::File { local, metadata });
        }
        if metadata.is_dir() {
            return Ok(Self::Tree { local, metadata });
        }
        let stream = File::open(&local).map_err(cannot("read", &local))?;
        Ok(Self::Stream(Input::from_stream(Box::new(stream), format!("{local:?}"))))
    }
}

fn check_path(path: &[u8]) -> Result<()> {
    let longest = path.split(|byte| *byte == b'/').map(<[u8]>::len).max().unwrap_or(0);
    for (what, bytes, limit) in [("name", longest, NAME_BYTES), ("path", path.len(), PATH_BYTES)] {
        if bytes > limit {
            let message = format!("a {what} of {bytes} bytes is over the limit of {limit}: use a shorter one");
            return Err(Error::new(ErrorKind::NameTooLong, message));
        }
    }
    Ok(())
}

struct Put<'a> {
    volume: &'a Volume,
    path: &'a [u8],
    position: Position,
}

impl Put<'_> {
    async fn put_stream(&self, input: Input, report: impl Fn(Progress) + Send + Sync + 'static) -> Result<Stored> {
        let existing = self.existing(Kind::Blob).await?;
        let offset = self.likely_offset(existing.as_ref(), 0)?;
        let free_space = self.free_space(existing.as_ref()).await?;
        let uploader = Uploader { volume: self.volume.clone(), meter: Meter::new(None, report), free_space };
        let content = uploader.upload_content(input, offset).await?;

        // Ctrl-C also ends the program that feeds a pipe, which looks like the end of the data. This round trip lets
        // the caller see the signal before half a stream is committed.
        let existing = self.existing(Kind::Blob).await?;
        let create = Create::blob().owner(geteuid().as_raw(), getegid().as_raw());
        self.commit(self.blob_changes(existing.as_ref(), create, &content), &uploader.meter).await
    }

    async fn put_file(
        &self,
        local: &Path,
        metadata: Metadata,
        report: impl Fn(Progress) + Send + Sync + 'static,
    ) -> Result<Stored> {
        let existing = self.existing(Kind::Blob).await?;
        let offset = self.likely_offset(existing.as_ref(), metadata.len())?;
        let free_space = self.free_space(existing.as_ref()).await?;
        if !free_space.fits(allocated_bytes(&metadata)) {
            free_space.uncharged().dry_run(Input::open(local, Symlinks::Follow).await?).await?;
        }

        let meter = Meter::new(Some(metadata.len()), report);
        let mut uploader = Uploader { volume: self.volume.clone(), meter: meter.clone(), free_space };
        let mut reuploads = 0;
        loop {
            let content = uploader.upload_content(Input::open(local, Symlinks::Follow).await?, offset).await?;
            let create = Create::blob().mode(metadata.mode() & 0o777).owner(metadata.uid(), metadata.gid());
            let mut commit = self.blob_changes(existing.as_ref(), create, &content);
            if self.position == Position::Replace {
                commit = commit.set_attributes(self.path, preserved_attributes(&metadata));
            }
            let result = self.commit(commit, &meter).await;
            if !needs_reupload(&result, reuploads) {
                return result;
            }
            reuploads += 1;
            uploader = uploader.for_reupload();
        }
    }

    async fn put_tree(
        &self,
        local: &Path,
        metadata: Metadata,
        report: impl Fn(Progress) + Send + Sync + 'static,
    ) -> Result<Stored> {
        if self.position != Position::Replace {
            let message = format!("{local:?} is a directory: only a file can be appended, or written at an offset");
            return Err(Error::new(ErrorKind::IsDirectory, message));
        }
        let free_space = self.free_space(self.existing(Kind::Directory).await?.as_ref()).await?;
        let scan = || Scan::new(local, metadata.clone());
        let size = measure_tree(scan(), None).await?;
        if !free_space.fits(size.allocated_bytes) {
            measure_tree(scan(), Some(free_space.uncharged())).await?;
        }

        let uploader =
            Uploader { volume: self.volume.clone(), meter: Meter::new(Some(size.bytes), report), free_space };
        let draft = uploader.upload_tree(scan()).await?;
        self.commit(Commit::new().graft(self.path, &draft), &uploader.meter).await
    }

    /// The attributes of what is at the path now, if anything is. Fails if a put of this kind cannot go there.
    async fn existing(&self, kind: Kind) -> Result<Option<Attributes>> {
        let existing = match self.volume.head().stat(self.path).await {
            Err(error) if error.kind() == ErrorKind::PathNotFound => return Ok(None),
            found => found?,
        };
        let (error_kind, problem) = match (existing.kind, kind) {
            (Kind::Blob, Kind::Blob) | (Kind::Directory, Kind::Directory) => return Ok(Some(existing)),
            (Kind::Symlink, Kind::Blob) if self.position == Position::Replace => return Ok(Some(existing)),
            (Kind::Symlink, Kind::Blob) => (ErrorKind::Invalid, "is a symlink: name what it points at"),
            (Kind::Directory, _) => (ErrorKind::IsDirectory, "is a directory: give the whole path of the new file"),
            (_, Kind::Blob) => (ErrorKind::Invalid, "is a special file: remove it first, or name another path"),
            _ => (ErrorKind::NotDirectory, "is not a directory: remove it first, or name another path"),
        };
        Err(Error::new(error_kind, format!("{}/{} {problem}", self.volume.name(), escaped(self.path))))
    }

    /// Where the bytes will land, unless another append comes first. Fails if no blob can hold `length` bytes there.
    fn likely_offset(&self, existing: Option<&Attributes>, length: u64) -> Result<u64> {
        let offset = match self.position {
            Position::Replace => 0,
            Position::At(offset) => offset,
            Position::End => existing.map_or(0, |blob| blob.size),
        };
        limits::range_end(offset, length)?;
        Ok(offset)
    }

    async fn free_space(&self, existing: Option<&Attributes>) -> Result<FreeSpace> {
        let replaced_bytes = match existing {
            // Only a walk could tell how much a directory holds.
            Some(existing) if existing.kind == Kind::Directory => u64::MAX,
            Some(existing) if self.position != Position::End => existing.used_bytes,
            _ => 0,
        };
        let info = self.volume.info().await?;
        // While a removed tree is being released, the volume's totals are too high by an unknown amount.
        Ok(FreeSpace::new(&info, if info.releasing { u64::MAX } else { replaced_bytes }))
    }

    /// The changes that make the blob if need be, and write the content to it.
    fn blob_changes(&self, existing: Option<&Attributes>, create: Create, content: &Content) -> Commit {
        let mut commit = Commit::new();
        if existing.is_some_and(|existing| existing.kind == Kind::Symlink) {
            commit = commit.remove_file(self.path);
        }
        let commit = commit.create(self.path, create.may_exist().parents());
        match self.position {
            Position::Replace => commit.truncate(self.path, 0).write(self.path, 0, content),
            Position::At(offset) => commit.write(self.path, offset, content),
            Position::End => commit.append(self.path, content),
        }
    }

    async fn commit(&self, commit: Commit, meter: &Meter) -> Result<Stored> {
        let committed = self.volume.commit(commit).await?;
        let offset = match self.position {
            Position::Replace => 0,
            Position::At(offset) => offset,
            Position::End => required(committed.outcomes.last(), "outcome")?.offset,
        };
        Ok(Stored { version: committed.version, offset, totals: meter.totals() })
    }
}

#[derive(Default)]
struct TreeSize {
    /// With holes.
    bytes: u64,
    /// Without holes.
    allocated_bytes: u64,
}

/// Checks that every entry of a tree can be stored, and adds up the sizes. With `dry_run`, also reads and charges the
/// files.
async fn measure_tree(mut scan: Scan, dry_run: Option<FreeSpace>) -> Result<TreeSize> {
    let mut size = TreeSize::default();
    loop {
        let entries = scan.next_batch().await?;
        if entries.is_empty() {
            return Ok(size);
        }
        for entry in entries {
            check_path(&entry.path)?;
            if entry.kind != EntryKind::File {
                continue;
            }
            // Sparse files can claim any size.
            size.bytes = size.bytes.saturating_add(entry.metadata.len());
            size.allocated_bytes = size.allocated_bytes.saturating_add(allocated_bytes(&entry.metadata));
            if let Some(free_space) = &dry_run {
                free_space.dry_run(Input::open(&entry.local, Symlinks::Refuse).await?).await?;
            }
        }
    }
}
