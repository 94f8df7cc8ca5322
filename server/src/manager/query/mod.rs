//! Answers that are read from one snapshot of the rows.

mod compare;
mod log;

use blobweave_core::id::Version;
use blobweave_proto::convert::required;
use blobweave_proto::{ErrorKind, Result, v1 as proto};
use bytes::Bytes;
pub use compare::compare;
pub use log::log;

use super::state::branch::Chain;
use super::state::files::Files;
use super::state::keys::{self, Key, Table};
use super::state::record::{Id, Volume};
use crate::rows::{Rows, Scan};

const PAGE_ROWS: usize = 512;
const PAGE_GRANTS: usize = 128;

/// A volume at a version.
struct Cut {
    volume: Volume,
    version: Version,
    chain: Chain,
}

impl Cut {
    fn open(rows: &dyn Rows, cut: Option<proto::Cut>) -> Result<Self> {
        let cut = required(cut, "volume")?;
        let volume = Volume::load(rows, cut.volume)?;
        let version = volume.version(rows, cut.revision.as_ref())?;
        Ok(Self { chain: volume.chain(rows, version)?, volume, version })
    }

    fn files<'a>(&'a self, rows: &'a dyn Rows) -> Files<'a> {
        self.volume.files(rows, &self.chain)
    }
}

/// The rows that are keyed by a name after `prefix`.
fn named_after<'a>(rows: &'a dyn Rows, prefix: Key, after: &str) -> Scan<'a> {
    let after = after.as_bytes();
    let from = prefix.clone().bytes(&after[..after.len().min(blobweave_core::limits::LABEL_BYTES)]).bytes(&[0]);
    prefix.scan_from(rows, &from)
}

pub fn volumes(rows: &dyn Rows, request: proto::ListVolumesRequest) -> Result<proto::ListVolumesReply> {
    let volume = |row: Result<(Bytes, Bytes)>| Ok(Volume::load(rows, keys::decode::<Id>(row?.1)?.id)?.into());
    Ok(proto::ListVolumesReply {
        volumes: named_after(rows, Table::Name.key(), &request.after)
            .take(PAGE_ROWS)
            .map(volume)
            .collect::<Result<_>>()?,
    })
}

pub fn grants(rows: &dyn Rows, request: proto::ListGrantsRequest) -> Result<proto::ListGrantsReply> {
    let grants = named_after(rows, Table::Grant.key(), &request.after).take(PAGE_GRANTS);
    Ok(proto::ListGrantsReply { grants: grants.map(|row| keys::decode(row?.1)).collect::<Result<_>>()? })
}

pub fn tags(rows: &dyn Rows, request: proto::ListTagsRequest) -> Result<proto::ListTagsReply> {
    let volume = Volume::load(rows, request.volume)?;
    let tags =
        named_after(rows, Table::Tag.of(volume.id), &request.after).map(|row| keys::decode::<proto::Tag>(row?.1));
    let safe = tags.filter(|tag| !tag.as_ref().is_ok_and(|tag| tag.version > volume.flushed()));
    Ok(proto::ListTagsReply { tags: safe.take(PAGE_ROWS).collect::<Result<_>>()? })
}

pub fn find_tag(rows: &dyn Rows, request: proto::FindTagRequest) -> Result<proto::FindTagReply> {
    blobweave_core::place::check_tag(&request.name)?;
    let mut found = Vec::new();
    for volume in Volume::all(rows) {
        let volume = volume?;
        let tag = Table::Tag.of(volume.id).bytes(request.name.as_bytes()).get::<proto::Tag>(rows)?;
        let tag = tag.filter(|tag| tag.version <= volume.flushed());
        found.extend(tag.map(|tag| proto::FoundTag { volume: volume.name, tag: Some(tag) }));
    }
    Ok(proto::FindTagReply { found })
}

pub fn stat(rows: &dyn Rows, request: proto::StatRequest) -> Result<proto::StatReply> {
    let cut = Cut::open(rows, request.cut)?;
    let file = cut.files(rows).resolve(&required(request.target, "target")?)?;
    let layout = request.want_layout.then(|| cut.files(rows).layout(&file, cut.version)).transpose()?;
    Ok(proto::StatReply { version: cut.version, attributes: Some(file.inode.attributes(file.id)), layout })
}

pub fn xattrs(rows: &dyn Rows, request: proto::GetXattrsRequest) -> Result<proto::Xattrs> {
    let cut = Cut::open(rows, request.cut)?;
    cut.files(rows).xattrs(cut.files(rows).resolve(&required(request.target, "target")?)?.id)
}

pub fn list(rows: &dyn Rows, request: proto::ListRequest) -> Result<proto::ListReply> {
    let (cut, target) = (Cut::open(rows, request.cut)?, required(request.target, "target")?);
    let files = cut.files(rows);
    let directory = files.resolve(&target)?;
    files.check_directory(&directory, &target)?;
    if request.after.len() > blobweave_core::limits::NAME_BYTES || request.after.contains(&0) {
        return Err(files
            .refuse(ErrorKind::Invalid, &target, "cannot be listed after something that is no name")
            .into());
    }
    let page = files.page(directory.id, &request.after, PAGE_ROWS)?;
    let mut entries = Vec::with_capacity(page.entries.len());
    for (name, entry) in page.entries {
        entries.push(proto::Entry { name, attributes: Some(files.named(entry.inode)?.inode.attributes(entry.inode)) });
    }
    Ok(proto::ListReply { version: cut.version, entries, next: page.next })
}
