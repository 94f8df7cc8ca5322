//! Carried pages: small pages that travel in their commit, and that the leader *lands* on their providers afterwards.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use blobweave_core::id::{Epoch, ValueName, ValueRef};
use blobweave_core::page;
use blobweave_proto::Result;
use blobweave_proto::convert::required;
use blobweave_proto::v1::{CarriedPage, PutValue};
use bytes::Bytes;

use crate::calls::Put;
use crate::member::Member;
use crate::put::encode_page;
use crate::{PageUploader, TenantValues};

/// Pages that a reader cannot get from their providers yet.
pub(crate) type CarriedPages = Arc<BTreeMap<ValueRef, CarriedPage>>;

impl PageUploader {
    /// Names, places and encodes a page without putting it. `None` if no group has a majority up.
    pub async fn prepare_carried(&self, raw: Bytes) -> Result<Option<(ValueRef, CarriedPage)>> {
        let name = ValueName::of_content(&raw);
        let choices = self.choices(&self.values().stores.map());
        let Some(group) = self.values().next_group(&name, &choices, &[]) else { return Ok(None) };
        let value = ValueRef { group, name };
        let data = encode_page(name, raw, self.options().compression).await?;
        Ok(Some((value, CarriedPage { value: Some(value.into()), data, reserved: self.options().reserve })))
    }
}

impl TenantValues {
    /// Makes one attempt to store a carried page on a quorum of its group, stamped with `epoch`.
    pub async fn land(&self, page: &CarriedPage, epoch: Epoch) -> Result<()> {
        let ValueRef { group, .. } = required(page.value.as_ref(), "value")?.try_into()?;
        let CarriedPage { value, data, reserved } = page.clone();
        let value = PutValue { value, data, epoch, reserved, flush_within_ms: 0 };
        let copy = |member: Member| {
            let put = Put { scope: member.scope(self.tenant), value: value.clone() };
            async move { member.queues.puts.call(put).await }
        };
        self.stores.on_quorum(self.stores.members(group)?, copy).await
    }

    /// The same handle, which reads these pages from memory.
    pub fn with_carried(mut self, pages: Vec<CarriedPage>) -> Result<Self> {
        let mut carried = BTreeMap::new();
        for page in pages {
            carried.insert(required(page.value.as_ref(), "value")?.try_into()?, page);
        }
        self.carried = (!carried.is_empty()).then(|| Arc::new(carried));
        Ok(self)
    }

    /// Lands the pages that this handle has in memory, so that another commit can name them.
    pub async fn land_own(&self, epoch: Epoch) -> Result<()> {
        for page in self.carried.iter().flat_map(|pages| pages.values()) {
            self.stores.retry(|| self.land(page, epoch)).await?;
        }
        Ok(())
    }

    /// A range of a page's raw bytes, if this handle has the page in memory.
    pub(crate) fn read_carried(&self, value: ValueRef, range: &Range<usize>) -> Option<Result<Vec<u8>>> {
        let encoded = &self.carried.as_ref()?.get(&value)?.data;
        let read = || {
            let frames = page::Header::decode(encoded)?.locate(encoded, range.start as u32, range.len() as u32)?;
            page::decode(&value.name, encoded.get(frames).unwrap_or_default(), Some(range.clone()))
        };
        Some(read().map_err(Into::into))
    }
}
