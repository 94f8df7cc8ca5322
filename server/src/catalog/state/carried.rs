//! The rows of carried pages. A page is as durable here as the commit that brought it, until the leader has landed it.

use blobweave_proto::Result;
use blobweave_proto::v1::{CarriedPage, Outcome};

use super::CatalogTxn;
use crate::catalog::tables::Table;
use crate::replicated::keys;
use crate::replicated::record::{Carried, Landed, Volume};
use crate::rows::Rows;

/// The pages of the requests from the count `first` on, each with that count.
pub fn from(rows: &dyn Rows, first: u64) -> impl Iterator<Item = Result<(u64, Carried)>> {
    Table::Carried.key().scan_from(rows, &Table::Carried.of(first)).map(|row| {
        let (key, value) = row?;
        Ok((keys::number_in(&key, 0)?, keys::decode(value)?))
    })
}

impl CatalogTxn<'_, '_> {
    /// Keeps the page of the commit that has just made the volume's head.
    pub(super) fn keep_carried(&mut self, volume: &Volume, outcomes: &[Outcome], page: CarriedPage) {
        let mut inodes: Vec<u64> =
            outcomes.iter().filter_map(|outcome| Some(outcome.attributes.as_ref()?.inode)).collect();
        inodes.dedup();
        let tenant = volume.tenant.clone();
        let carried = Carried { page: Some(page), tenant, volume: volume.id, version: volume.head, inodes };
        self.txn.put(Table::Carried.of(self.cluster.request_count()), keys::encode(&carried));
    }

    pub fn forget_landed(&mut self, landed: Landed) {
        for request in landed.requests {
            self.txn.delete(Table::Carried.of(request));
        }
    }
}
