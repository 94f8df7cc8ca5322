//! Changes of the members, asked for and not.

use std::collections::{BTreeMap, BTreeSet};

use blobweave_core::features::FeatureLevel;
use blobweave_core::id::ClusterId;

use super::super::healing::Outlook;
use super::super::peers::{Identity, Sighting};
use super::super::types::{Change, Membership};
use super::*;

impl Group {
    async fn await_voters(&self, places: &[usize]) {
        let wanted: BTreeSet<u64> = places.iter().map(|place| self.directories[*place].dir.id).collect();
        eventually("the voters are settled", async || {
            let members = self.get(self.leader().await).membership();
            (*members.get_joint_config() == [wanted.clone()] && members.nodes().count() == wanted.len()).then_some(())
        })
        .await;
    }

    async fn wipe(&mut self, place: usize) {
        self.stop(place).await;
        self.directories[place] = Directory::new();
    }
}

#[tokio::test]
async fn each_member_in_turn_is_wiped_and_heals_from_a_snapshot() {
    let mut group = Group::founded(3).await;
    for fill in 0..6 {
        group.commit(vec![fill; 400 << 10]).await;
    }
    for place in 0..3 {
        eventually("compaction", async || group.get(place).log.purged()).await;
    }
    let all = group.history().await;
    for place in 0..3 {
        group.wipe(place).await;
        group.start(place).await;
        group.await_voters(&[0, 1, 2]).await;
        eventually("it has everything", async || (history(&*group.get(place).local()) == all).then_some(())).await;
    }
}

#[tokio::test]
async fn a_member_heals_that_was_wiped_as_all_moved() {
    let mut group = Group::founded(3).await;
    group.commit("kept").await;
    for place in 0..3 {
        eventually("it has joined", async || history(&*group.get(place).local()).pop()).await;
    }
    group.stop(0).await;
    group.stop(1).await;
    group.wipe(2).await;
    group.start_on_new_ports().await;
    group.await_voters(&[0, 1, 2]).await;
    assert_eq!(eventually("it catches up", async || history(&*group.get(2).local()).pop()).await, "kept");
}

#[tokio::test]
async fn two_wiped_of_three_form_nothing_and_say_so() {
    let mut group = Group::founded(3).await;
    group.commit("kept").await;
    let survivor = group.leader().await;
    let (voters, wiped) = (group.get(survivor).membership(), [(survivor + 1) % 3, (survivor + 2) % 3]);
    for place in wiped {
        group.wipe(place).await;
    }
    for place in wiped {
        group.start(place).await;
    }
    for place in 0..3 {
        eventually("it names the cause", async || {
            let error = group.get(place).propose("lost".into()).await.unwrap_err();
            error.to_string().contains("2 of its 3 version managers have empty data directories").then_some(())
        })
        .await;
        assert_eq!(group.get(place).found().await.unwrap_err().kind(), ErrorKind::AlreadyExists);
    }
    assert!(group.get(survivor).add(group.addresses[wiped[0]].clone()).await.is_err());
    assert_eq!(group.get(survivor).membership().get_joint_config(), voters.get_joint_config());
    assert!(wiped.iter().all(|place| history(&*group.get(*place).local()).is_empty()));
}

#[tokio::test]
async fn a_change_that_stopped_half_way_is_finished() {
    let group = Group::founded(3).await;
    let ids: Vec<u64> = group.directories.iter().map(|directory| directory.dir.id).collect();
    let (leader, other) = eventually("a joint configuration is committed", async || {
        let leader = group.leader().await;
        let (members, other) = (group.get(leader).membership(), (leader + 1) % 3);
        let nodes: BTreeMap<u64, String> = members.nodes().map(|(id, address)| (*id, address.clone())).collect();
        let joint = Membership::new(vec![ids.iter().copied().collect(), [ids[leader], ids[other]].into()], nodes);
        let appended = group.get(leader).raft.append_membership(joint.unwrap(), openraft::EntryPayload::Blank, []);
        appended.await.ok().map(|_| (leader, other))
    })
    .await;
    group.await_voters(&[leader, other]).await;
}

#[test]
fn only_a_stranger_that_fits_takes_a_silent_members_place() {
    let cluster = ClusterId([1; 16]);
    let nodes = BTreeMap::from([(1, "a".to_owned()), (2, "b".to_owned()), (3, "c".to_owned())]);
    let members = Membership::new(vec![[1, 2, 3].into()], nodes).unwrap();
    let at = |address: &str, member, cluster| Sighting {
        address: address.into(),
        listed: true,
        identity: Some(Identity {
            member,
            cluster,
            leads: false,
            lists_us: false,
            feature_level: FeatureLevel::SUPPORTED,
        }),
        up: true,
    };
    let step = |rest: &[Sighting]| {
        let sightings = [&[at("a", 1, Some(cluster)), at("b", 2, Some(cluster))], rest].concat();
        Outlook { cluster, members: &members, sightings: &sightings, ready: [].into() }.next_step().map(|it| it.change)
    };
    let down = Sighting { up: false, ..at("c", 3, Some(cluster)) };
    assert!(matches!(step(&[at("c", 9, None)]), Some(Change::Batch(_))));
    assert_eq!(step(&[at("c", 9, Some(ClusterId([2; 16])))]), None, "of another cluster");
    assert_eq!(step(&[Sighting { listed: false, ..at("c", 9, None) }]), None, "neither lists the other");
    assert_eq!(step(&[down, at("d", 9, None)]), None, "waiting to be added");
    let moved = Change::SetNodes([(3, "d".to_owned())].into());
    assert_eq!(step(&[at("c", 9, None), at("d", 3, Some(cluster))]), Some(moved), "the member only moved");
}
