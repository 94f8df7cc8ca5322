//! The read-only RPCs. Each is answered from one snapshot of the rows.

mod compare;
mod log;
mod paths;

use blobweave_core::id::{Version, VolumeId};
use blobweave_core::{limits, place};
use blobweave_proto::convert::required;
use blobweave_proto::{ErrorKind, Result, v1 as proto};

pub use self::compare::compare;
pub use self::log::log;
use super::state::branch::Chain;
use super::state::files::{Files, ListedEntry, if_present};
use super::tables::Table;
use crate::replicated::record::{Id, Volume};
use crate::replicated::{Failure, keys};
use crate::rows::Rows;

const ROWS_PER_REPLY: usize = 512;

/// A volume at a version.
struct Cut {
    volume: Volume,
    version: Version,
    chain: Chain,
}

impl Cut {
    fn open(rows: &dyn Rows, cut: Option<proto::Cut>) -> Result<Self> {
        let cut = required(cut, "volume")?;
        let volume = Volume::load(rows, VolumeId(cut.volume))?;
        let version = volume.resolve_version(rows, cut.revision.as_ref())?;
        Ok(Self { chain: volume.chain(rows, version)?, volume, version })
    }

    fn files<'a>(&'a self, rows: &'a dyn Rows) -> Files<'a> {
        self.volume.files(rows, &self.chain)
    }
}

/// The volumes that are not retired, and the sum of the sizes of their blobs.
#[derive(Default)]
pub struct Totals {
    pub volumes: u64,
    pub logical_bytes: u64,
}

pub fn totals(rows: &dyn Rows) -> Result<Totals> {
    let mut totals = Totals::default();
    for volume in Volume::all(rows) {
        let volume = volume?;
        if !volume.retired {
            totals.volumes += 1;
            totals.logical_bytes = totals.logical_bytes.saturating_add(volume.tally.unwrap_or_default().logical_bytes);
        }
    }
    Ok(totals)
}

pub fn volumes(rows: &dyn Rows, request: proto::ListVolumesRequest) -> Result<proto::ListVolumesReply> {
    let mut volumes = Vec::new();
    for id in keys::values::<Id>(Table::Name.key().scan_names_after(rows, &request.after)).take(ROWS_PER_REPLY) {
        volumes.push(Volume::load(rows, VolumeId(id?.id))?.into());
    }
    Ok(proto::ListVolumesReply { volumes })
}

/// A tag is listed only once its version is on disk.
pub fn tags(rows: &dyn Rows, request: proto::ListTagsRequest) -> Result<proto::ListTagsReply> {
    let volume = Volume::load(rows, VolumeId(request.volume))?;
    let tags = keys::values::<proto::Tag>(Table::Tag.of(volume.id()).scan_names_after(rows, &request.after));
    let flushed = tags.filter(|tag| !tag.as_ref().is_ok_and(|tag| tag.version > volume.newest_flushed()));
    Ok(proto::ListTagsReply { tags: flushed.take(ROWS_PER_REPLY).collect::<Result<_>>()? })
}

/// The volumes that have a tag of this name.
pub fn find_tag(rows: &dyn Rows, request: proto::FindTagRequest) -> Result<proto::FindTagReply> {
    place::check_tag(&request.name)?;
    let mut found = Vec::new();
    for volume in Volume::all(rows) {
        let volume = volume?;
        if let Some(tag) = volume.find_tag(rows, &request.name)?
            && tag.version <= volume.newest_flushed()
        {
            found.push(proto::FoundTag { volume: volume.name, tag: Some(tag) });
        }
    }
    Ok(proto::FindTagReply { found })
}

pub fn stat(rows: &dyn Rows, request: proto::StatRequest) -> Result<proto::StatReply> {
    let cut = Cut::open(rows, request.cut)?;
    let files = cut.files(rows);
    let target = required(request.target, "target")?;
    let probed = match request.probe.map(|probe| files.resolve(&probe)) {
        Some(Ok(found)) => Some(proto::Probed { attributes: Some(found.attributes()) }),
        Some(Err(Failure::Refused(_))) => Some(proto::Probed { attributes: None }),
        Some(Err(failure)) => return Err(failure.into()),
        None => None,
    };
    let file = if probed.is_some() { if_present(files.resolve(&target))? } else { Some(files.resolve(&target)?) };
    let mut reply = proto::StatReply { version: cut.version, probed, ..Default::default() };
    let Some(file) = file else { return Ok(reply) };

    reply.attributes = Some(file.attributes());
    if request.want_layout {
        reply.layout = Some(files.layout(&file, cut.version)?);
    }
    // Only a directory has one parent. A lookup, which brings a probe, has no use for it.
    if file.inode.is_directory() && reply.probed.is_none() {
        reply.parent = files.get(file.inode.parent())?.map_or(0, |parent| parent.attributes().inode);
    }
    Ok(reply)
}

pub fn xattrs(rows: &dyn Rows, request: proto::GetXattrsRequest) -> Result<proto::Xattrs> {
    let cut = Cut::open(rows, request.cut)?;
    let files = cut.files(rows);
    files.xattrs(files.resolve(&required(request.target, "target")?)?.id)
}

pub fn list(rows: &dyn Rows, request: proto::ListRequest) -> Result<proto::ListReply> {
    let cut = Cut::open(rows, request.cut)?;
    let target = required(request.target, "target")?;
    let files = cut.files(rows);
    let directory = files.resolve(&target)?;
    files.check_directory(&directory, &target)?;
    if request.after.len() > limits::NAME_BYTES || request.after.contains(&0) {
        let reason = "cannot be listed after something that is no name";
        return Err(files.refusal(ErrorKind::Invalid, &target, reason).into());
    }

    let listing = files.list(directory.id, &request.after, ROWS_PER_REPLY)?;
    let mut entries = Vec::with_capacity(listing.entries.len());
    for ListedEntry { name, entry } in listing.entries {
        let file = files.get_linked(entry.inode())?;
        let has_one_extent = file.inode.size <= limits::HINTED_FILE_BYTES && file.inode.tail_extents == 1;
        let layout = (request.want_only_extents && has_one_extent).then(|| files.layout(&file, cut.version));
        let only_extent = layout.transpose()?.and_then(|mut layout| layout.tail.pop());
        entries.push(proto::Entry { name, attributes: Some(file.attributes()), only_extent });
    }
    Ok(proto::ListReply { version: cut.version, entries, next: listing.next })
}
