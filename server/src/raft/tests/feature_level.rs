//! Two releases in one group. A member that reports [`FeatureLevel::FIRST`] stands in for the first release.

use blobweave_proto::v1;

use super::*;
use crate::raft::discovery::Identity;
use crate::raft::types::{MembershipChange, MembershipExt};

const OLD: FeatureLevel = FeatureLevel::FIRST;
const NEW: FeatureLevel = FeatureLevel::SUPPORTED;

/// A running manager that is no member yet.
struct Joiner {
    address: String,
    _member: Member,
    directory: Directory,
}

impl Joiner {
    async fn start(group: &Group, level: FeatureLevel) -> Self {
        let directory = Directory::new();
        let listener = listen().await;
        let address = listener.address().to_string();
        let managers = [group.addresses.clone(), vec![address.clone()]].concat();
        let member = Member::start_at_level(&directory, listener, &managers, level).await.unwrap();
        wait_until("the joiner finds the cluster", || !member.consensus.discovery.clusters_seen().is_empty()).await;
        Self { address, _member: member, directory }
    }
}

async fn wait_for_common_level(group: &Group, level: Option<FeatureLevel>) {
    eventually("the leader sees the level", async || {
        (group.get(group.leader().await).common_feature_level() == level).then_some(())
    })
    .await;
}

#[test]
fn an_answer_without_a_level_is_of_the_first_release() {
    let reply = v1::Identity { member: 1, ..Default::default() };
    assert_eq!(Identity::from_reply(&reply, None).unwrap().feature_level, OLD);
}

#[tokio::test]
async fn a_member_that_has_just_stopped_or_was_rolled_back_keeps_the_level_from_rising() {
    let mut group = Group::bootstrapped(3).await;
    wait_for_common_level(&group, Some(NEW)).await;
    let leader = group.leader().await;
    let follower = (leader + 1) % 3;

    group.stop(follower).await;
    assert!(!group.get(leader).confirm_feature_level(NEW).await);
    wait_for_common_level(&group, None).await;

    group.start(follower).await;
    wait_for_common_level(&group, Some(NEW)).await;
    group.stop(follower).await;
    group.start_at_level(follower, OLD).await;
    assert!(!group.get(leader).confirm_feature_level(NEW).await);
    wait_for_common_level(&group, Some(OLD)).await;

    group.stop(follower).await;
    group.start(follower).await;
    eventually("the level is confirmed", async || {
        group.get(group.leader().await).confirm_feature_level(NEW).await.then_some(())
    })
    .await;
}

#[tokio::test]
async fn an_older_learner_keeps_the_level_from_rising() {
    let group = Group::bootstrapped(1).await;
    let leader = group.get(0);
    let joiner = Joiner::start(&group, OLD).await;
    // This leader has been given no level, so it leaves the older manager a learner.
    let add_learner = MembershipChange::SetNodes([(joiner.directory.dir.id, joiner.address.clone())].into());
    leader.raft.change_membership(add_learner, false).await.unwrap();

    wait_for_common_level(&group, Some(OLD)).await;
    assert!(leader.membership().learners().eq([joiner.directory.id()]));
    assert!(!leader.confirm_feature_level(NEW).await);

    leader.remove_member(joiner.directory.id()).await.unwrap();
    eventually("the level is confirmed", async || leader.confirm_feature_level(NEW).await.then_some(())).await;
}

#[tokio::test]
async fn an_older_manager_is_added_only_once_the_cluster_is_known_to_be_at_its_level() {
    let group = Group::bootstrapped(1).await;
    let leader = group.get(0);
    let joiner = Joiner::start(&group, OLD).await;
    assert_eq!(leader.add_member(joiner.address.clone()).await.unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(leader.membership().managers().count(), 1);

    leader.require_feature_level(OLD);
    let member = eventually("the older manager votes", async || {
        leader.add_member(joiner.address.clone()).await.ok().filter(|member| member.voter)
    })
    .await;
    assert_eq!(member.feature_level, OLD.to_wire());
}

#[tokio::test]
async fn an_older_manager_is_refused_by_name_as_soon_as_a_higher_level_is_confirmed() {
    let group = Group::bootstrapped(1).await;
    let leader = group.get(0);
    let joiner = Joiner::start(&group, OLD).await;
    leader.require_feature_level(OLD);
    assert!(leader.confirm_feature_level(NEW).await);

    let error = leader.add_member(joiner.address.clone()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NewerFormat);
    let expected = format!("at {} supports feature level {OLD}, and the cluster is at {NEW}", joiner.address);
    assert!(error.to_string().contains(&expected), "{error}");
}

#[tokio::test]
async fn a_wiped_member_below_the_level_is_replaced_only_after_its_upgrade() {
    let mut group = Group::bootstrapped(3).await;
    group.commit("kept").await;
    let wiped = (group.leader().await + 1) % 3;
    group.wipe(wiped).await;
    group.start_at_level(wiped, OLD).await;

    let id = group.directories[wiped].id();
    eventually("the leader has seen the wiped manager, and has reconciled", async || {
        let leader = group.get(group.leader().await);
        leader.require_feature_level(NEW);
        leader.discovery.endpoint_of(id)?;
        leader.reconcile_once().await.ok()
    })
    .await;
    assert!(!group.get(group.leader().await).membership().has_member(id));
    assert_eq!(group.directories[wiped].cluster(), None);

    group.stop(wiped).await;
    group.start(wiped).await;
    group.wait_for_voters(&[0, 1, 2]).await;
}
