//! What is in a pack.
//!
//! ```text
//! pack     = contents  page...
//! contents = sealed( (key  stored_bytes:u32  raw_bytes:u32  reserved:u8)... )
//! ```
//!
//! The pages are as a store holds them, with their own checksums, and in the order of the contents.

use blobweave_core::format::{DecodeError, Reader};
use blobweave_core::id::GroupId;
use blobweave_proto::v1::Pack;
use blobweave_proto::{Error, ErrorKind, Result};
use bytes::Bytes;

use super::Setting;
use crate::archive::{self, pack};
use crate::store::Store;
use crate::store::index::{Entry, Packed};
use crate::store::record::{KEY_BYTES, Key, Position};
use crate::store::write::Checked;

fn encode(values: &[Checked]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for Checked { value, raw_bytes, .. } in values {
        bytes.extend(value.key.encode());
        bytes.extend([value.page.len() as u32, *raw_bytes].map(u32::to_le_bytes).as_flattened());
        bytes.push(value.reserved.into());
    }
    bytes
}

/// Each value's cold entry.
pub fn decode(group: GroupId, pack: &Pack, sealed: &[u8]) -> Result<Vec<(Key, Entry)>> {
    let bytes = archive::unseal(&pack::name(group, pack.id), sealed)?;
    let (mut reader, mut offset, mut values) = (Reader(&bytes), u64::from(pack.contents_bytes), Vec::new());
    while !reader.0.is_empty() {
        let (key, stored_bytes, raw_bytes) = (Key::decode(reader.bytes(KEY_BYTES)?)?, reader.u32()?, reader.u32()?);
        let (packed, reserved) = (Some(Packed { pack: pack.id, offset, stored_bytes }), reader.u8()? != 0);
        values.push((key, Entry { position: Position::COLD, packed, stamp: 0, stored_bytes, raw_bytes, reserved }));
        offset += u64::from(stored_bytes);
    }
    if offset != length(pack) || values.iter().any(|(key, _)| key.group != group) {
        return Err(DecodeError::Corrupt("a pack's contents do not match the table").into());
    }
    Ok(values)
}

fn length(pack: &Pack) -> u64 {
    pack.value_bytes.saturating_add(pack.contents_bytes.into())
}

impl Store {
    pub(super) fn setting(&self) -> Result<&Setting> {
        self.cold.setting.get().ok_or_else(|| Error::new(ErrorKind::Unavailable, "the store is starting"))
    }

    pub(super) async fn read_contents(&self, group: GroupId, pack: &Pack) -> Result<Vec<(Key, Entry)>> {
        let archive = self.setting()?.archives.get(pack.foreign)?;
        decode(group, pack, &archive.read(&pack::name(group, pack.id), Some(0..pack.contents_bytes.into())).await?)
    }

    /// All its values, with their pages, which are not verified.
    pub(super) async fn read_pack(&self, group: GroupId, pack: &Pack) -> Result<Vec<(Key, Entry, Bytes)>> {
        let name = pack::name(group, pack.id);
        let mut bytes = self.setting()?.archives.get(pack.foreign)?.read(&name, None).await?;
        if bytes.len() as u64 != length(pack) {
            return Err(Error::new(ErrorKind::Corrupt, format!("{name} in the archive has the wrong length")));
        }
        let values = decode(group, pack, &bytes.split_to(pack.contents_bytes as usize))?.into_iter();
        Ok(values.map(|(key, entry)| (key, entry, bytes.split_to(entry.stored_bytes as usize))).collect())
    }

    pub(super) async fn upload(&self, group: GroupId, id: u64, values: Vec<Checked>) -> Result<Option<Pack>> {
        if values.is_empty() {
            return Ok(None);
        }
        let (archive, name) = (self.setting()?.archives.get(false)?, pack::name(group, id));
        archive.check_owner(*blobweave_proto::convert::required(self.dir.cluster().get(), "cluster")?).await?;
        let contents = archive::seal(&name, &encode(&values));
        let value_bytes = values.iter().map(|checked| checked.value.page.len() as u64).sum();
        let pack = Pack { id, contents_bytes: contents.len() as u32, value_bytes, ..Pack::default() };
        archive.write(&name, [contents].into_iter().chain(values.into_iter().map(|it| it.value.page))).await?;
        Ok(Some(pack))
    }
}
