//! The cluster's health.

use std::collections::BTreeMap;
use std::time::Duration;

use blobweave_core::id::StoreId;
use blobweave_core::placement::majority;
use blobweave_proto::v1::{ClusterMap, StoreRole, SurveyReply};
use blobweave_proto::{Result, v1 as proto};
use blobweave_rpc::runtime;

use super::Leader;
use crate::manager::state::keys::Table;
use crate::manager::state::moves::involves;
use crate::manager::state::record::{Events, Volume};

/// Time for copies that are merely on their way to arrive.
const SECOND_LOOK: Duration = Duration::from_millis(300);
/// Time for the stores of a new cluster to find its leader.
const ROLL_CALL: Duration = Duration::from_secs(2);

/// By store and group: the number of values, and their digest.
type Counts = BTreeMap<(u64, u32), (u64, u64)>;

fn counts(survey: &BTreeMap<u64, SurveyReply>) -> Counts {
    let of_store = |(id, reply): (&u64, &SurveyReply)| {
        reply.groups.iter().map(|count| ((*id, count.group), (count.values, count.digest))).collect::<Vec<_>>()
    };
    survey.iter().flat_map(of_store).collect()
}

/// A lower bound: what a member lacked in both looks, of what some other had in both.
fn copies_missing(map: &ClusterMap, looks: [&Counts; 2]) -> u64 {
    let of_group = |group: &proto::Group| {
        let seen = |member: &u64| looks.map(|look| look.get(&(*member, group.id)).copied().unwrap_or_default());
        let members: Vec<[(u64, u64); 2]> = group.members.iter().map(seen).collect();
        let most = members.iter().map(|[first, second]| first.0.min(second.0)).max().unwrap_or_default();
        let fewer: u64 = members.iter().map(|[first, second]| most.saturating_sub(first.0.max(second.0))).sum();
        let quiet = members.iter().all(|[first, second]| first == second);
        fewer.max(u64::from(quiet && members.iter().any(|member| *member != members[0])))
    };
    map.groups.iter().map(of_group).sum()
}

impl Leader {
    pub async fn status(&self) -> Result<proto::StatusReply> {
        let restoring = self.archiver.check_restored().err();
        let doubtful = if restoring.is_none() { self.look_at_flushes().await? } else { Vec::new() };
        let rows = self.consensus.read().await?;
        let archive = self.archiver.status(&*rows)?;
        let (managers, survey) = tokio::join!(self.consensus.members(), self.survey());
        let mut survey = survey?;
        let first = counts(&survey);
        if copies_missing(&self.news().map, [&first, &first]) > 0 {
            tokio::time::sleep(SECOND_LOOK).await;
            survey = self.survey().await?;
        }
        let map = self.news().map;
        let mut status = runtime::blocking(move || {
            let mut status = proto::StatusReply {
                events: Table::Events.key().get::<Events>(&*rows)?.unwrap_or_default().events,
                ..Default::default()
            };
            for volume in Volume::all(&*rows).filter(|volume| !volume.as_ref().is_ok_and(|volume| volume.retired)) {
                status.volumes += 1;
                status.logical_bytes =
                    status.logical_bytes.saturating_add(volume?.tally.unwrap_or_default().logical_bytes);
            }
            Ok(status)
        })
        .await?;

        let problems = &mut status.problems;
        let down = managers.iter().filter(|manager| !manager.up);
        problems
            .extend(down.map(|manager| format!("version manager {:016x} at {} is down", manager.id, manager.address)));
        problems.extend(self.consensus.shortage().map(|shortage| shortage.error.to_string()));
        status.serving = restoring.is_none();
        problems.extend(restoring.map(|error| error.to_string()));
        problems.extend(doubtful.iter().map(|name| format!("volume {name} waits for data that was only in RAM")));
        for (role, name) in [(StoreRole::Provider, "provider"), (StoreRole::MetadataShard, "metadata shard")] {
            let mut any_up = false;
            for store in &map.stores {
                let Some(profile) = store.profile.as_ref().filter(|profile| profile.role() == role) else { continue };
                let up = survey.contains_key(&profile.id);
                any_up |= up;
                problems
                    .extend((!up).then(|| format!("{name} {} at {} is down", StoreId(profile.id), profile.address)));
                let groups = map.groups.iter().filter(|group| involves(group, profile.id)).count();
                status.groups.insert(profile.id, groups as u32);
                status.stores.push(proto::Store { up, ..store.clone() });
            }
            problems.extend((!any_up).then(|| format!("no {name} is up")));
            status.serving &= any_up;
        }
        let members_up =
            |group: &proto::Group| group.members.iter().filter(|member| survey.contains_key(member)).count();
        let stuck = map.groups.iter().filter(|group| members_up(group) < majority(group.members.len())).count();
        problems.extend((stuck > 0).then(|| format!("{stuck} groups have no majority of their stores up")));
        status.serving &= stuck == 0;
        let last = counts(&survey);
        status.copies_missing = copies_missing(&map, [&first, &last]);
        for proto::Group { id, members, .. } in &map.groups {
            let holds_nothing = |member: &u64| {
                survey.contains_key(member) && last.get(&(*member, *id)).is_none_or(|(values, _)| *values == 0)
            };
            let empty = members.iter().all(holds_nothing);
            status.group_statuses.push(proto::GroupStatus { members: members.clone(), empty });
        }
        problems.extend(
            (status.copies_missing > 0).then(|| format!("at least {} copies are missing", status.copies_missing)),
        );
        let providers = map
            .stores
            .iter()
            .filter(|store| store.profile.as_ref().is_some_and(|store| store.role() == StoreRole::Provider));
        if map.groups.is_empty()
            && self.since.elapsed() < ROLL_CALL
            && providers.count() < self.config.default_replicas as usize
        {
            problems.push("the cluster is new, and stores may still be joining".to_owned());
        }
        status.feature_level = self.feature_level()?.to_wire();
        status.store_feature_levels =
            self.store_feature_levels().into_iter().map(|(id, level)| (id, level.to_wire())).collect();
        status.groups_moving = map.groups.iter().filter(|group| group.r#move.is_some()).count() as u32;
        Ok(proto::StatusReply { cluster: self.cluster_bytes(), managers, archive, ..status })
    }
}
