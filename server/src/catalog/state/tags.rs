//! Tags: named versions, which retention keeps.

use blobweave_core::features::FeatureLevel;
use blobweave_core::id::{Version, VolumeId};
use blobweave_core::{limits, place};
use blobweave_proto::v1::{CreateTag, Tag};
use blobweave_proto::{ErrorKind, Result};

use super::CatalogTxn;
use crate::catalog::tables::Table;
use crate::replicated::keys::{self, EMPTY, Key};
use crate::replicated::record::Volume;
use crate::replicated::{ApplyResult, refusal};
use crate::rows::{Overlay, Rows};

/// Who creates or deletes a tag. The holder of a grant may delete only the tags that were created under a grant.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Tagger {
    Admin,
    GrantHolder,
}

impl Volume {
    fn tag_key(&self, name: &str) -> Key {
        Table::Tag.of(self.id()).bytes(name.as_bytes())
    }

    fn tagged_key(&self, tag: &Tag) -> Key {
        Table::Tagged.of(self.id()).number(tag.version).bytes(tag.name.as_bytes())
    }

    pub fn tags<'a>(&self, rows: &'a dyn Rows) -> impl Iterator<Item = Result<Tag>> + use<'a> {
        keys::values(Table::Tag.of(self.id()).scan(rows))
    }

    pub fn tagged_versions(&self, rows: &dyn Rows) -> Result<Vec<Version>> {
        self.tags(rows).map(|tag| Ok(tag?.version)).collect()
    }

    pub fn find_tag(&self, rows: &dyn Rows, name: &str) -> Result<Option<Tag>> {
        self.tag_key(name).get(rows)
    }

    pub(super) fn tag(&self, rows: &dyn Rows, name: &str) -> ApplyResult<Tag> {
        limits::check_label("tag", name)?;
        self.find_tag(rows, name)?.ok_or_else(|| {
            let message = format!("volume {0} has no tag {name} (`blobweave tag {0}` lists them)", self.name);
            refusal(ErrorKind::VersionNotFound, message)
        })
    }

    pub(super) fn is_tagged(&self, rows: &dyn Rows, version: Version) -> Result<bool> {
        Ok(Table::Tagged.of(self.id()).number(version).scan(rows).next().transpose()?.is_some())
    }

    pub fn tag_names_at(&self, rows: &dyn Rows, version: Version) -> Result<Vec<String>> {
        let prefix = Table::Tagged.of(self.id()).number(version);
        let name_in = |key: &[u8]| String::from_utf8_lossy(&key[prefix.as_bytes().len()..]).into_owned();
        prefix.scan(rows).map(|row| row.map(|(key, _)| name_in(&key))).collect()
    }

    pub(super) fn delete_tag_rows(&self, txn: &mut Overlay<'_>, tag: &Tag) {
        txn.delete(self.tag_key(&tag.name));
        txn.delete(self.tagged_key(tag));
    }
}

impl CatalogTxn<'_, '_> {
    pub fn create_tag(&mut self, id: VolumeId, create: CreateTag, tagger: Tagger) -> ApplyResult<Tag> {
        place::check_tag(&create.name)?;
        let volume = Volume::load(self.txn, id)?;
        if let Some(Tag { name, version, .. }) = volume.find_tag(self.txn, &create.name)? {
            let message = format!(
                "tag {name} already names version {version} of {}: remove it first, or choose another name",
                volume.name
            );
            return Err(refusal(ErrorKind::AlreadyExists, message));
        }
        let version = volume.resolve_offered(self.txn, create.revision.as_ref())?;
        self.check_room_for_tag(&volume)?;
        let tag = Tag {
            name: create.name,
            version,
            created: self.cluster.now(),
            granted: tagger == Tagger::GrantHolder,
            size_bytes: if self.cluster.feature_level() >= FeatureLevel::SECOND { volume.size_bytes } else { 0 },
        };
        self.txn.put(volume.tag_key(&tag.name), keys::encode(&tag));
        self.txn.put(volume.tagged_key(&tag), EMPTY);
        Ok(tag)
    }

    /// A retired volume goes with its last tag.
    pub fn delete_tag(&mut self, id: VolumeId, name: &str, tagger: Tagger) -> ApplyResult<()> {
        let mut volume = Volume::load(self.txn, id)?;
        let tag = volume.tag(self.txn, name)?;
        if tagger == Tagger::GrantHolder && !tag.granted {
            let message = format!("tag {name} is a snapshot, or an admin's: it takes an admin to delete it");
            return Err(refusal(ErrorKind::Denied, message));
        }
        volume.delete_tag_rows(self.txn, &tag);
        // The version may have readers. It is held until the next collection has asked them.
        if !volume.keeps(self.txn, tag.version)? {
            volume.held.push(tag.version);
        }
        volume.save(self.txn);
        if volume.retired {
            self.delete_volume(id, true)?;
        }
        Ok(())
    }
}
