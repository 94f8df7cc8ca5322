//! Get: copying a blob, a symlink or a tree out of one version, to local files or a stream.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use blobweave_core::limits;
use blobweave_proto::convert::nanoseconds;
use blobweave_rpc::runtime;
use futures::{StreamExt, TryStreamExt};
use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, UTIME_OMIT, mknodat};

use super::memory_budget::MemoryBudget;
use super::output::Output;
use super::progress::{Meter, Progress, Totals};
use super::staging::{self, Staging};
use super::{FILES_IN_FLIGHT, Found, PERMISSION_BITS, cannot, file_io, walk};
use crate::{Attributes, Blob, Error, ErrorKind, Kind, Piece, Result, Revision, View};

/// About what [`Blob::stream`] fetches ahead.
const READ_AHEAD_BYTES: u64 = 24 << 20;
/// How many pieces are written in one hop to a blocking thread.
const PIECES_PER_WRITE: usize = 8;
const SET_USER_ID: u32 = 0o4000;
const SET_GROUP_ID: u32 = 0o2000;
const OWNER_BITS: u32 = 0o700;
const NANOSECONDS_PER_SECOND: i64 = 1_000_000_000;

/// Where [`get`] writes.
#[non_exhaustive]
pub enum Sink {
    /// The path of the copy itself. A pipe or a device that is there is written to, like a stream.
    Path(PathBuf),
    Stream(Box<dyn Write + Send>),
}

/// The bytes of a blob that [`get`] reads. The part ends early where the blob does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Part {
    pub offset: u64,
    pub length: Option<u64>,
}

impl Part {
    pub const WHOLE: Self = Self { offset: 0, length: None };
}

/// Copies what is at `path`, with its modes, modification times, symlinks and holes.
///
/// A tree is merged into a directory that exists. Nothing appears under its final name until all has been read, and no
/// symlink in the destination is followed. A view of the newest version is fixed first.
pub async fn get(
    view: &View,
    path: &[u8],
    sink: Sink,
    part: Part,
    report: impl Fn(Progress) + Send + Sync + 'static,
) -> Result<Totals> {
    // A length may reach past the end of any blob, but its sum with the offset must not overflow.
    let overflowing = part.length.filter(|length| length.checked_add(part.offset).is_none());
    limits::range_end(part.offset, overflowing.unwrap_or(0))?;
    let view = match view.version() {
        Some(_) => view.clone(),
        None => view.volume.at(Revision::Head).await?,
    };

    let attributes = view.stat(path).await?;
    let kind = attributes.kind;
    let length = attributes.size.saturating_sub(part.offset).min(part.length.unwrap_or(u64::MAX));
    let meter = Meter::new((kind == Kind::Blob).then_some(length), report);
    let get = Get { view, part, meter, memory: MemoryBudget::new() };
    if kind != Kind::Blob && part != Part::WHOLE {
        let message = "an offset or a length needs a file, and this is a directory or a symlink: leave them out";
        return Err(Error::new(ErrorKind::Invalid, message));
    }

    let destination = match sink {
        Sink::Stream(stream) => Destination::Stream(stream),
        Sink::Path(local) => runtime::blocking(move || Destination::open(local, kind)).await?,
    };
    match destination {
        Destination::Stream(stream) => {
            get.copy_bytes(&get.view.open(path).await?, Output::Stream(stream)).await?;
            get.meter.add_file();
        }
        Destination::Staged { staging, local, merge } => get.copy_staged(attributes, staging, local, merge).await?,
    }
    Ok(get.meter.totals())
}

/// A [`Sink`] that has been checked against the kind of file that is copied.
enum Destination {
    Stream(Box<dyn Write + Send>),
    Staged { staging: Staging, local: PathBuf, merge: bool },
}

impl Destination {
    fn open(local: PathBuf, kind: Kind) -> Result<Self> {
        let existing = staging::lstat(&local)?.map(|existing| existing.file_type());
        let merge = existing.is_some_and(|existing| existing.is_dir());
        let is_stream = existing.is_some_and(|existing| {
            if existing.is_symlink() { is_system_link(&local) } else { !existing.is_dir() && !existing.is_file() }
        });
        let problem = match kind {
            Kind::Blob if is_stream => {
                // Appending keeps what is in a file behind /dev/stdout.
                let append = fs::metadata(&local).is_ok_and(|behind| behind.is_file());
                let stream = File::options().write(true).append(append).open(&local);
                return Ok(Self::Stream(Box::new(stream.map_err(cannot("write", &local))?)));
            }
            _ if merge && kind != Kind::Directory => "is a directory: give the whole path of the new file",
            Kind::Symlink if is_stream => "cannot take a symlink: name what the symlink points at",
            Kind::Directory if existing.is_some_and(|existing| existing.is_symlink()) && local.is_dir() => {
                "is a symlink, which is not followed: name what it points at, or add a slash"
            }
            Kind::Directory if existing.is_some() && !merge => "is not a directory: name one, or a new path",
            _ => return Ok(Self::Staged { staging: Staging::new(&local, merge)?, local, merge }),
        };
        Err(Error::new(ErrorKind::Invalid, format!("{local:?} {problem}")))
    }
}

/// Whether a symlink is one like `/dev/stdout` or `/dev/fd/63`, which no earlier get can have made. Only such links
/// are followed.
fn is_system_link(path: &Path) -> bool {
    let parent = staging::parent(path).canonicalize();
    parent.is_ok_and(|at| at.starts_with("/proc") || (at.starts_with("/dev") && !at.starts_with("/dev/shm")))
}

fn special_type(kind: Kind) -> Option<FileType> {
    match kind {
        Kind::Fifo => Some(FileType::Fifo),
        Kind::Socket => Some(FileType::Socket),
        Kind::CharacterDevice => Some(FileType::CharacterDevice),
        Kind::BlockDevice => Some(FileType::BlockDevice),
        Kind::Blob | Kind::Directory | Kind::Symlink => None,
    }
}

struct Get {
    view: View,
    part: Part,
    meter: Meter,
    memory: MemoryBudget,
}

/// A directory of the copy, whose attributes are set once the copy is in place.
struct CopiedDirectory {
    path: PathBuf,
    attributes: Attributes,
}

impl Get {
    /// Builds the copy in the staging directory, and then moves it to `local`.
    async fn copy_staged(&self, top: Attributes, staging: Staging, local: PathBuf, merge: bool) -> Result<()> {
        let mut directories = Vec::new();
        if top.kind == Kind::Directory {
            // A directory that was there, such as /tmp, keeps its own mode.
            if !merge {
                directories.push(CopiedDirectory { path: local.clone(), attributes: top.clone() });
            }
            make_directory(staging.top()).await?;
            // Directories are made in the order of the walk, so each exists before its files are copied concurrently.
            let files = walk(&self.view, top.inode).try_filter_map(|Found { path, attributes }| {
                let path = OsStr::from_bytes(&path);
                let staged = staging.top().join(path);
                let is_directory = attributes.kind == Kind::Directory;
                if is_directory {
                    directories.push(CopiedDirectory { path: local.join(path), attributes: attributes.clone() });
                }
                async move {
                    if is_directory {
                        make_directory(staged).await?;
                        return Ok(None);
                    }
                    Ok(Some((staged, attributes)))
                }
            });
            let copy = |(staged, attributes)| self.copy_file(staged, attributes);
            files.boxed().try_for_each_concurrent(FILES_IN_FLIGHT, copy).await?;
        } else {
            self.copy_file(staging.top(), top).await?;
        }

        runtime::blocking(move || {
            staging::publish(&staging.top(), &local)?;
            drop(staging);
            // The innermost directories come first, since the mode of a parent may bar the way to them.
            for directory in directories.iter().rev() {
                restore_attributes(&directory.path, &directory.attributes)?;
            }
            Ok(())
        })
        .await
    }

    /// Copies anything but a directory to the path `new`.
    async fn copy_file(&self, new: PathBuf, attributes: Attributes) -> Result<()> {
        let path = new.clone();
        if attributes.kind == Kind::Symlink {
            let to = attributes.symlink.clone();
            file_io(move || symlink(OsStr::from_bytes(&to), &path).map_err(cannot("write", &path))).await?;
        } else if let Some(special) = special_type(attributes.kind) {
            let device = attributes.device;
            let make = move || mknodat(CWD, &path, special, Mode::RUSR, device).map_err(cannot("make", &path));
            file_io(make).await?;
        } else {
            let _memory = self.memory.reserve(attributes.size.min(READ_AHEAD_BYTES)).await;
            let blob = self.view.open(attributes.inode).await?;
            let file = file_io(move || File::create_new(&path).map_err(cannot("write", &path))).await?;
            self.copy_bytes(&blob, Output::File { file, path: new.clone() }).await?;
        }
        self.meter.add_file();
        file_io(move || restore_attributes(&new, &attributes)).await
    }

    async fn copy_bytes(&self, blob: &Blob, mut output: Output) -> Result<()> {
        let pieces = blob.stream(self.part.offset, self.part.length.unwrap_or(u64::MAX));
        let mut batches = pieces.ready_chunks(PIECES_PER_WRITE);
        while let Some(pieces) = batches.next().await {
            let pieces = pieces.into_iter().collect::<Result<Vec<_>>>()?;
            let bytes = pieces.iter().map(Piece::length).sum();
            output = output.write(pieces).await?;
            self.meter.add_bytes(bytes);
        }
        Ok(())
    }
}

async fn make_directory(path: PathBuf) -> Result<()> {
    file_io(move || staging::make_directory(&path).map_err(cannot("make the directory", &path))).await
}

/// Sets a copy's modification time and mode.
fn restore_attributes(path: &Path, attributes: &Attributes) -> Result<()> {
    let nanoseconds = nanoseconds(attributes.modified);
    let times = Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        last_modification: Timespec {
            tv_sec: nanoseconds.div_euclid(NANOSECONDS_PER_SECOND),
            tv_nsec: nanoseconds.rem_euclid(NANOSECONDS_PER_SECOND) as _,
        },
    };
    rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW).map_err(cannot("set the time of", path))?;

    let Some(copy) = staging::lstat(path)?.filter(|copy| !copy.is_symlink()) else { return Ok(()) };
    let mut mode = attributes.mode & PERMISSION_BITS;
    // The copy belongs to the caller, and another user's set-id program must not come to run as the caller.
    if copy.is_file() && (copy.uid(), copy.gid()) != (attributes.uid, attributes.gid) {
        mode &= !(SET_USER_ID | SET_GROUP_ID);
    }
    // Whoever could write to the volume must not gain a way into this machine's disks.
    if matches!(attributes.kind, Kind::CharacterDevice | Kind::BlockDevice) {
        mode &= OWNER_BITS;
    }
    fs::set_permissions(path, Permissions::from_mode(mode)).map_err(cannot("set the mode of", path))
}
