//! The membership changes that the leader makes by itself: replacing wiped members, and leaving joint consensus.

use std::collections::BTreeMap;

use super::*;
use crate::raft::types::Membership;

#[tokio::test]
async fn each_member_in_turn_is_wiped_and_is_replaced_from_a_snapshot() {
    let mut group = Group::bootstrapped(3).await;
    for fill in 0..6 {
        group.commit(vec![fill; 400 << 10]).await;
    }
    for index in 0..3 {
        eventually("compaction", async || group.get(index).log.last_purged()).await;
    }
    let all = group.history().await;
    for index in 0..3 {
        group.wipe(index).await;
        group.start(index).await;
        group.wait_for_voters(&[0, 1, 2]).await;
        wait_until("the replacement has every command", || group.local_history(index) == all).await;
    }
}

#[tokio::test]
async fn a_member_that_was_wiped_while_all_moved_is_replaced() {
    let mut group = Group::bootstrapped(3).await;
    group.commit("kept").await;
    for index in 0..3 {
        eventually("the member has applied the command", async || group.local_history(index).pop()).await;
    }
    group.stop(0).await;
    group.stop(1).await;
    group.wipe(2).await;
    group.start_on_new_ports().await;
    group.wait_for_voters(&[0, 1, 2]).await;
    assert_eq!(eventually("the member catches up", async || group.local_history(2).pop()).await, "kept");
}

#[tokio::test]
async fn two_wiped_of_three_are_no_quorum_and_say_so() {
    let mut group = Group::bootstrapped(3).await;
    group.commit("kept").await;
    let survivor = group.leader().await;
    let voters = group.get(survivor).membership();
    let wiped = [(survivor + 1) % 3, (survivor + 2) % 3];
    for index in wiped {
        group.wipe(index).await;
    }
    for index in wiped {
        group.start(index).await;
    }
    for index in 0..3 {
        eventually("the error names the cause", async || {
            let error = group.get(index).propose("lost".into()).await.unwrap_err();
            error.to_string().contains("2 of its 3 version managers have empty data directories").then_some(())
        })
        .await;
        assert_eq!(group.get(index).bootstrap().await.unwrap_err().kind(), ErrorKind::AlreadyExists);
    }
    assert!(group.get(survivor).add_member(group.addresses[wiped[0]].clone()).await.is_err());
    assert_eq!(group.get(survivor).membership().get_joint_config(), voters.get_joint_config());
    assert!(wiped.iter().all(|index| group.local_history(*index).is_empty()));
}

#[tokio::test]
async fn a_change_that_stopped_in_joint_consensus_is_finished() {
    let group = Group::bootstrapped(3).await;
    let ids: Vec<u64> = group.directories.iter().map(|directory| directory.dir.id).collect();
    let (leader, other) = eventually("a joint configuration is committed", async || {
        let leader = group.leader().await;
        let members = group.get(leader).membership();
        let other = (leader + 1) % 3;
        let nodes: BTreeMap<u64, String> = members.nodes().map(|(id, address)| (*id, address.clone())).collect();
        let joint = Membership::new(vec![ids.iter().copied().collect(), [ids[leader], ids[other]].into()], nodes);
        let appended = group.get(leader).raft.append_membership(joint.unwrap(), openraft::EntryPayload::Blank, []);
        appended.await.ok().map(|_| (leader, other))
    })
    .await;
    group.wait_for_voters(&[leader, other]).await;
}
