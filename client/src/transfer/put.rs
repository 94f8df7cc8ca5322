//! Making a local file, tree or stream one new version.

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
use super::chunks::{Chunks, allocated_bytes};
use super::progress::{Meter, Progress, Totals};
use super::room::Room;
use super::scan::{Scan, StepKind};
use super::upload::{Upload, kept};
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
    /// In place of what was there. It is the only choice for a directory.
    Replace,
    At(u64),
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
    let local = match source {
        Source::Stream(stream) => return put.stream(Chunks::of_stream(stream, "the input".into()), report).await,
        Source::Path(local) => local,
    };
    let (local, metadata, stream) = runtime::blocking(move || {
        let metadata = fs::metadata(&local).map_err(cannot("read", &local))?;
        let stream = (!metadata.is_file() && !metadata.is_dir()).then(|| File::open(&local));
        let stream = stream.transpose().map_err(cannot("read", &local))?;
        Ok((local, metadata, stream))
    })
    .await?;
    match stream {
        Some(stream) => put.stream(Chunks::of_stream(Box::new(stream), format!("{local:?}")), report).await,
        None if metadata.is_dir() => put.tree(&local, metadata, report).await,
        None => put.file(&local, metadata, report).await,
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
    async fn stream(&self, chunks: Chunks, report: impl Fn(Progress) + Send + Sync + 'static) -> Result<Stored> {
        let existing = self.existing(Kind::Blob).await?;
        let (offset, room) = (self.offset(existing.as_ref(), 0)?, self.room(existing.as_ref()).await?);
        let upload = Upload { volume: self.volume.clone(), meter: Meter::new(None, report), room };
        let content = upload.content(chunks, offset).await?;
        // Ctrl-C also ends the program that feeds a pipe, which looks like the end of the data. This round trip lets
        // the caller see the signal before half a stream is committed.
        let existing = self.existing(Kind::Blob).await?;
        let create = Create::blob().owner(geteuid().as_raw(), getegid().as_raw());
        self.commit(self.write(existing.as_ref(), create, &content), &upload).await
    }

    async fn file(
        &self,
        local: &Path,
        metadata: Metadata,
        report: impl Fn(Progress) + Send + Sync + 'static,
    ) -> Result<Stored> {
        let existing = self.existing(Kind::Blob).await?;
        let (offset, room) = (self.offset(existing.as_ref(), metadata.len())?, self.room(existing.as_ref()).await?);
        if !room.holds(allocated_bytes(&metadata)) {
            room.anew().rehearse(Chunks::open(local, true).await?).await?;
        }
        let first = Upload { volume: self.volume.clone(), meter: Meter::new(Some(metadata.len()), report), room };
        let (mut upload, mut retries) = (first.clone(), 0);
        loop {
            let content = upload.content(Chunks::open(local, true).await?, offset).await?;
            let create = Create::blob().mode(metadata.mode() & 0o777).owner(metadata.uid(), metadata.gid());
            let mut commit = self.write(existing.as_ref(), create, &content);
            if self.position == Position::Replace {
                commit = commit.set_attributes(self.path, kept(&metadata));
            }
            let outcome = self.commit(commit, &first).await;
            let Some(again) = first.again(&outcome, &mut retries) else { return outcome };
            upload = again;
        }
    }

    async fn tree(
        &self,
        local: &Path,
        metadata: Metadata,
        report: impl Fn(Progress) + Send + Sync + 'static,
    ) -> Result<Stored> {
        if self.position != Position::Replace {
            let message = format!("{local:?} is a directory: only a file can be appended, or written at an offset");
            return Err(Error::new(ErrorKind::IsDirectory, message));
        }
        let room = self.room(self.existing(Kind::Directory).await?.as_ref()).await?;
        let scan = || Scan::new(local, metadata.clone());
        let (bytes, allocated) = survey(scan(), None).await?;
        if !room.holds(allocated) {
            survey(scan(), Some(room.anew())).await?;
        }
        let upload = Upload { volume: self.volume.clone(), meter: Meter::new(Some(bytes), report), room };
        let draft = upload.tree(scan()).await?;
        self.commit(Commit::new().graft(self.path, &draft), &upload).await
    }

    /// What is at the path now, unless it is in the way of something of this kind.
    async fn existing(&self, kind: Kind) -> Result<Option<Attributes>> {
        let existing = match self.volume.head().stat(self.path).await {
            Err(error) if error.kind() == ErrorKind::PathNotFound => return Ok(None),
            found => found?,
        };
        let (error, complaint) = match (existing.kind, kind) {
            (Kind::Blob, Kind::Blob) | (Kind::Directory, Kind::Directory) => return Ok(Some(existing)),
            (Kind::Symlink, Kind::Blob) if self.position == Position::Replace => return Ok(Some(existing)),
            (Kind::Symlink, Kind::Blob) => (ErrorKind::Invalid, "is a symlink: name what it points at"),
            (Kind::Directory, _) => (ErrorKind::IsDirectory, "is a directory: give the whole path of the new file"),
            (_, Kind::Blob) => (ErrorKind::Invalid, "is a special file: remove it first, or name another path"),
            _ => (ErrorKind::NotDirectory, "is not a directory: remove it first, or name another path"),
        };
        Err(Error::new(error, format!("{}/{} {complaint}", self.volume.name(), escaped(self.path))))
    }

    /// Where the bytes are likely to land, if a blob can hold `length` of them there.
    fn offset(&self, existing: Option<&Attributes>, length: u64) -> Result<u64> {
        let offset = match self.position {
            Position::Replace => 0,
            Position::At(offset) => offset,
            Position::End => existing.map_or(0, |blob| blob.size),
        };
        limits::range_end(offset, length)?;
        Ok(offset)
    }

    async fn room(&self, existing: Option<&Attributes>) -> Result<Room> {
        let replaced_bytes = match existing {
            // Only a walk could tell how much a directory holds.
            Some(existing) if existing.kind == Kind::Directory => u64::MAX,
            Some(existing) if self.position != Position::End => existing.used_bytes,
            _ => 0,
        };
        let info = self.volume.info().await?;
        Ok(Room::new(&info, if info.releasing { u64::MAX } else { replaced_bytes }))
    }

    fn write(&self, existing: Option<&Attributes>, create: Create, content: &Content) -> Commit {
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

    async fn commit(&self, commit: Commit, upload: &Upload) -> Result<Stored> {
        let committed = self.volume.commit(commit).await?;
        let offset = match self.position {
            Position::Replace => 0,
            Position::At(offset) => offset,
            Position::End => required(committed.outcomes.last(), "outcome")?.offset,
        };
        Ok(Stored { version: committed.version, offset, totals: upload.meter.totals() })
    }
}

/// Checks that a tree can be stored, and gives its bytes with holes and without. With `room` it reads them too.
async fn survey(mut scan: Scan, room: Option<Room>) -> Result<(u64, u64)> {
    let (mut bytes, mut allocated) = (0u64, 0u64);
    loop {
        let steps = scan.batch().await?;
        if steps.is_empty() {
            return Ok((bytes, allocated));
        }
        for step in steps {
            check_path(&step.path)?;
            if step.kind != StepKind::File {
                continue;
            }
            bytes = bytes.saturating_add(step.metadata.len());
            allocated = allocated.saturating_add(allocated_bytes(&step.metadata));
            if let Some(room) = &room {
                room.rehearse(Chunks::open(&step.local, false).await?).await?;
            }
        }
    }
}
