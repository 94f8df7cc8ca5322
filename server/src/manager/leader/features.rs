//! Raising the cluster's feature level when every member supports a higher one, and refusing stores that support less.

use std::collections::BTreeMap;

use blobweave_core::features::FeatureLevel;
use blobweave_core::id::StoreId;
use blobweave_proto::v1::ClusterMap;
use blobweave_proto::{Error, ErrorKind, Result};

use super::Leader;
use crate::manager::state::map::id_of;
use crate::manager::state::record::Cluster;
use crate::manager::state::record::command::Action;

/// The highest level that every store supports. It is unknown while one has not `reported`: that one may come back
/// with an older release, and with the only copy of some value. A store that was given up as lost does not count.
fn common_level(map: &ClusterMap, reported: &BTreeMap<u64, FeatureLevel>) -> Option<FeatureLevel> {
    let mut stores = map.stores.iter().filter(|store| !store.lost);
    stores.try_fold(FeatureLevel::SUPPORTED, |common, store| Some(common.min(*reported.get(&id_of(store))?)))
}

impl Leader {
    pub fn feature_level(&self) -> Result<FeatureLevel> {
        Ok(Cluster::load(&*self.consensus.local())?.feature_level())
    }

    pub(super) fn check_store_feature_level(&self, store: StoreId, supported: FeatureLevel) -> Result<()> {
        let level = self.feature_level()?;
        if supported < level {
            let message =
                format!("store {store} supports feature level {supported}, and the cluster is at {level}: upgrade it");
            return Err(Error::new(ErrorKind::NewerFormat, message));
        }
        Ok(())
    }

    /// What each store has reported in this term.
    pub(super) fn store_feature_levels(&self) -> BTreeMap<u64, FeatureLevel> {
        self.heard.lock().iter().filter_map(|(id, heard)| Some((*id, heard.feature_level?))).collect()
    }

    /// Raises the cluster's level to what all members support, if that is higher.
    pub(super) async fn raise_feature_level(&self) -> Result<()> {
        let level = self.feature_level()?;
        let of_stores = common_level(&self.news().map, &self.store_feature_levels());
        let common = self.consensus.common_feature_level().min(of_stores);
        if let Some(common) = common.filter(|common| *common > level) {
            self.propose(Action::RaiseFeatureLevel(common.to_wire())).await?;
            tracing::info!("every member supports feature level {common}, so the cluster uses it from now on");
        }
        self.consensus.require_feature_level(self.feature_level()?);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use blobweave_proto::v1::{Store, StoreProfile};

    use super::*;

    #[test]
    fn an_older_or_silent_store_holds_the_level_back_unless_it_is_lost() {
        let store = |id| Store { profile: Some(StoreProfile { id, ..Default::default() }), ..Default::default() };
        let mut map = ClusterMap { stores: vec![store(1), store(2)], ..Default::default() };
        let mut reported = BTreeMap::from([(1, FeatureLevel::SUPPORTED)]);
        assert_eq!(common_level(&map, &reported), None);
        reported.insert(2, FeatureLevel::FIRST);
        assert_eq!(common_level(&map, &reported), Some(FeatureLevel::FIRST));
        map.stores[1].lost = true;
        assert_eq!(common_level(&map, &reported), Some(FeatureLevel::SUPPORTED));
    }
}
