//! Listing volumes and snapshots, in the order of their ids. A token is the last id of its page, so it stays good
//! whatever is made or deleted meanwhile.

use std::str::FromStr;

use blobweave_client::{Client, VolumeInfo};

use super::snapshots::{self, describe};
use super::{Service, unless_gone};
use crate::error::{Error, Result};
use crate::id::{ClusterRef, SnapshotRef, VolumeRef};
use crate::proto::csi::{self, list_snapshots_response, list_volumes_response};
use crate::size::signed;

/// One tenant of one cluster: `NAMESPACE/CLUSTER/TENANT`.
#[derive(Debug, Clone)]
pub struct Scope {
    cluster: ClusterRef,
    tenant: String,
}

impl FromStr for Scope {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let scope = VolumeRef::parse(text).map(|VolumeRef { cluster, name }| Self { cluster, tenant: name });
        scope.ok_or_else(|| Error::Invalid(format!("{text:?} does not read NAMESPACE/CLUSTER/TENANT")))
    }
}

struct Page<Id, Entry> {
    after: Option<Id>,
    most: usize,
    /// One more than `most` shows that there is another page.
    entries: Vec<(Id, Entry)>,
}

impl<Id: Ord + ToString, Entry> Page<Id, Entry> {
    fn new(max_entries: i32, token: &str, parse: fn(&str) -> Option<Id>) -> Result<Self> {
        let most = match usize::try_from(max_entries) {
            Ok(0) => usize::MAX,
            Ok(most) => most,
            Err(_) => return Err(Error::Invalid(format!("max_entries cannot be negative, as {max_entries} is"))),
        };
        let after = (!token.is_empty()).then(|| parse(token).ok_or_else(|| Error::Token(token.into()))).transpose()?;
        Ok(Self { after, most, entries: Vec::new() })
    }

    fn is_full(&self) -> bool {
        self.entries.len() > self.most
    }

    fn offer(&mut self, id: Id, entry: Entry) {
        if !self.is_full() && self.after.as_ref().is_none_or(|after| id > *after) {
            self.entries.push((id, entry));
        }
    }

    /// With the next token.
    fn finish(mut self) -> (Vec<Entry>, String) {
        let has_more = self.is_full();
        self.entries.truncate(self.most);
        let token = self.entries.last().filter(|_| has_more).map(|(id, _)| id.to_string()).unwrap_or_default();
        (self.entries.into_iter().map(|(_, entry)| entry).collect(), token)
    }
}

impl Service {
    async fn clusters_from(&self, first: Option<&VolumeRef>) -> Result<Vec<ClusterRef>> {
        let mut clusters = match &self.scope {
            Some(scope) => vec![scope.cluster.clone()],
            None => self.clusters.all().await?,
        };
        clusters.retain(|cluster| first.is_none_or(|first| *cluster >= first.cluster));
        Ok(clusters)
    }

    async fn volumes_of(&self, client: &Client, cluster: &ClusterRef) -> Result<Vec<(VolumeRef, VolumeInfo)>> {
        let mut volumes = client.volumes().await?;
        volumes.retain(|info| self.scope.as_ref().is_none_or(|scope| scope.tenant == info.tenant));
        Ok(volumes.into_iter().map(|info| (cluster.volume(&info.name), info)).collect())
    }

    pub(super) async fn volumes(&self, request: csi::ListVolumesRequest) -> Result<csi::ListVolumesResponse> {
        let mut page = Page::new(request.max_entries, &request.starting_token, VolumeRef::parse)?;
        for cluster in self.clusters_from(page.after.as_ref()).await? {
            let client = self.clusters.client(&cluster).await?;
            for (id, info) in self.volumes_of(&client, &cluster).await?.into_iter().filter(|(_, info)| !info.retired) {
                let (capacity_bytes, volume_id) = (signed(info.size_bytes), id.to_string());
                let volume = csi::Volume { capacity_bytes, volume_id, content_source: None };
                page.offer(id, list_volumes_response::Entry { volume: Some(volume) });
            }
            if page.is_full() {
                break;
            }
        }
        let (entries, next_token) = page.finish();
        Ok(csi::ListVolumesResponse { entries, next_token })
    }

    /// Every tag counts, since any can be restored.
    pub(super) async fn snapshots(&self, request: csi::ListSnapshotsRequest) -> Result<csi::ListSnapshotsResponse> {
        let mut page = Page::new(request.max_entries, &request.starting_token, SnapshotRef::parse)?;
        let source = &request.source_volume_id;
        if !request.snapshot_id.is_empty() {
            let found = unless_gone(snapshots::get(&self.clusters, &request.snapshot_id).await.map(Some))?;
            let found = found.filter(|found| source.is_empty() || found.source_volume_id == *source);
            if let Some((id, snapshot)) = SnapshotRef::parse(&request.snapshot_id).zip(found) {
                page.offer(id, snapshot);
            }
        } else if !source.is_empty() {
            if let Some(id) = VolumeRef::parse(source) {
                unless_gone(
                    async { offer_tags(&mut page, &self.clusters.client(&id.cluster).await?, &id).await }.await,
                )?;
            }
        } else {
            let first = page.after.as_ref().map(|after| after.volume.clone());
            'clusters: for cluster in self.clusters_from(first.as_ref()).await? {
                let client = self.clusters.client(&cluster).await?;
                for (id, _) in self.volumes_of(&client, &cluster).await? {
                    if first.as_ref().is_none_or(|first| id >= *first) {
                        unless_gone(offer_tags(&mut page, &client, &id).await)?;
                    }
                    if page.is_full() {
                        break 'clusters;
                    }
                }
            }
        }
        let (snapshots, next_token) = page.finish();
        let entries = snapshots.into_iter().map(|snapshot| list_snapshots_response::Entry { snapshot: Some(snapshot) });
        Ok(csi::ListSnapshotsResponse { entries: entries.collect(), next_token })
    }
}

async fn offer_tags(page: &mut Page<SnapshotRef, csi::Snapshot>, client: &Client, id: &VolumeRef) -> Result<()> {
    let volume = client.volume(&id.name).await?;
    let (info, tags) = tokio::try_join!(volume.info(), volume.tags())?;
    tags.iter().for_each(|tag| page.offer(id.snapshot(&tag.name), describe(id, &info, tag)));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page(max_entries: i32, token: &str) -> Result<(Vec<u32>, String)> {
        let mut page = Page::new(max_entries, token, |token| token.parse().ok())?;
        [10, 20, 30, 40].into_iter().for_each(|id| page.offer(id, id));
        Ok(page.finish())
    }

    #[test]
    fn a_page_goes_on_after_its_token_even_if_that_entry_has_gone() {
        assert_eq!(page(0, "").unwrap(), (vec![10, 20, 30, 40], String::new()));
        assert_eq!(page(2, "").unwrap(), (vec![10, 20], "20".into()));
        assert_eq!(page(2, "20").unwrap(), (vec![30, 40], String::new()));
        assert_eq!(page(1, "25").unwrap(), (vec![30], "30".into()));
        assert!(matches!((page(1, "x"), page(-1, "")), (Err(Error::Token(_)), Err(Error::Invalid(_)))));
    }
}
