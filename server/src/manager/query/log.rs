//! A volume's versions, and the paths that each changed.

use blobweave_core::id::Version;
use blobweave_proto::v1::Cause;
use blobweave_proto::{Result, v1 as proto};
use bytes::Bytes;

use crate::manager::state::files;
use crate::manager::state::keys::{self, Part, Row, Table};
use crate::manager::state::record::{Logged, Volume};
use crate::rows::Rows;

const PATHS_SHOWN: usize = 8;
const VERSIONS_PER_PAGE: usize = 512;
/// Of one version, and roughly of one page. A version with more counts as having changed any path.
const CHANGES_READ: usize = 16_384;

pub fn log(rows: &dyn Rows, request: proto::LogRequest) -> Result<proto::LogReply> {
    let volume =
        if request.wait { Volume::load_live(rows, request.volume) } else { Volume::load(rows, request.volume) }?;
    let filter = files::names(&request.path)?.join(&b'/');
    let mut reply = proto::LogReply {
        next: request.first.max(volume.head + 1),
        head: volume.head,
        oldest: volume.oldest,
        entries: Vec::new(),
    };
    let (prefix, mut read) = (Table::Log.of(volume.id), 0);
    for (count, row) in prefix.scan_from(rows, &prefix.clone().number(request.first)).enumerate() {
        let (key, value) = row?;
        let (version, logged) = (keys::number_in(&key, 1)?, keys::decode::<Logged>(value)?);
        if count == VERSIONS_PER_PAGE || read >= CHANGES_READ {
            reply.next = version;
            break;
        }
        if !volume.offers(rows, version)? {
            continue;
        }
        let (paths, more_paths) = match logged.cause() {
            Cause::Commit | Cause::Expiry => changed_paths(rows, &volume, version, &filter, &mut read)?,
            _ => (Vec::new(), false),
        };
        if filter.is_empty()
            || more_paths
            || !paths.is_empty()
            || matches!(logged.cause(), Cause::Clone | Cause::Rollback | Cause::Recovery)
        {
            let Logged { time, cause, restored, .. } = logged;
            reply.entries.push(proto::LogEntry {
                version,
                time,
                cause,
                restored,
                tags: volume.tags_at(rows, version)?,
                paths,
                more_paths,
            });
        }
    }
    Ok(reply)
}

fn is_within(path: &[u8], directory: &[u8]) -> bool {
    directory.is_empty()
        || path.strip_prefix(directory).is_some_and(|rest| rest.first().is_none_or(|byte| *byte == b'/'))
}

/// The first paths that a version changed and that bear on `filter`, and whether there may be more.
fn changed_paths(
    rows: &dyn Rows,
    volume: &Volume,
    version: Version,
    filter: &[u8],
    read: &mut usize,
) -> Result<(Vec<Bytes>, bool)> {
    let chain = volume.chain(rows, version)?;
    let files = volume.files(rows, &chain);
    let changes = Table::Change.of(volume.branch_at(version)?).number(version).scan(rows);
    let mut changes =
        changes.map(|row| Row::in_change_key(&row?.0).parts()).take(CHANGES_READ + 1).enumerate().peekable();
    let mut paths: Vec<Bytes> = Vec::new();
    while let Some((count, change)) = changes.next() {
        let (inode, part, name) = change?;
        *read += 1;
        // A directory's inode changes with each of its entries, which say it better.
        let entries_follow = matches!(changes.peek(), Some((_, Ok((next, Part::Entry, _)))) if *next == inode);
        let path = match part {
            Part::Entry => {
                files.entry_path(inode, &name)?.filter(|path| is_within(path, filter) || is_within(filter, path))
            }
            _ if entries_follow || files.get(inode)?.is_none_or(|file| file.inode.version != version) => None,
            _ => files.paths(inode)?.into_iter().find(|path| is_within(path, filter)),
        };
        let path = path.map(Bytes::from).filter(|path| !paths.contains(path));
        if count == CHANGES_READ || (path.is_some() && paths.len() == PATHS_SHOWN) {
            return Ok((paths, true));
        }
        paths.extend(path);
    }
    Ok((paths, false))
}
