//! Proposals and reads, through restarts, elections and snapshots.

use super::*;
use crate::raft::config::MAX_COMMAND_BYTES;

#[tokio::test]
async fn concurrent_proposals_each_get_their_own_reply_and_survive_a_restart() {
    let mut group = Group::bootstrapped(1).await;
    let consensus = group.get(0).clone();
    let applied = consensus.applied();
    let commands: Vec<Bytes> = (0..5000).map(|n| format!("command {n}").into()).collect();
    let replies = futures::future::try_join_all(commands.iter().map(|command| consensus.propose(command.clone())));
    let replies = replies.await.unwrap();
    let before = group.history().await;
    assert_eq!(before.len(), commands.len());
    assert!(replies.iter().zip(&commands).all(|(reply, command)| before[parse_number(reply) - 1] == command));
    assert!(applied.has_changed().unwrap());
    eventually("compaction by entries", async || consensus.log.last_purged()).await;

    let term = consensus.leadership().borrow().unwrap();
    group.stop(0).await;
    assert_eq!(*consensus.leadership().borrow(), None);
    assert_eq!(consensus.propose("late".into()).await.unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(consensus.local_rows().get(b"count").unwrap_err().kind(), ErrorKind::Unavailable);
    group.start_on_new_ports().await;
    assert!(*group.get(0).leadership().borrow() > Some(term));
    assert_eq!(history(&*group.get(0).read().await.unwrap()), before);
}

#[tokio::test]
async fn a_command_that_the_state_machine_cannot_apply_stops_the_manager_with_its_error() {
    let mut group = Group::bootstrapped(1).await;
    let oversized = vec![0; MAX_COMMAND_BYTES + 1];
    assert_eq!(group.get(0).propose(oversized.into()).await.unwrap_err().kind(), ErrorKind::TooLarge);
    assert_eq!(group.get(0).propose("unreadable".into()).await.unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(group.members[0].take().unwrap().failure().await.to_string(), "the command is unreadable");
}

#[tokio::test]
async fn the_group_outlives_its_leader_and_a_restart_of_all_on_new_ports() {
    let mut group = Group::bootstrapped(3).await;
    group.commit("first").await;
    let old = group.leader().await;
    let follower = group.get((old + 1) % 3);
    eventually("a follower names the leader", async || {
        let refusal = blobweave_proto::v1::Refusal::from(follower.read().await.err()?);
        (refusal.leader == group.addresses[old]).then_some(())
    })
    .await;

    group.stop(old).await;
    group.commit("second").await;
    let members = group.get(group.leader().await).members().await;
    let down: Vec<_> = members.iter().filter(|member| !member.up).map(|member| &member.address).collect();
    assert_eq!(members.len(), 3);
    assert_eq!(down, [&group.addresses[old]]);

    group.stop((old + 1) % 3).await;
    group.stop((old + 2) % 3).await;
    group.start_on_new_ports().await;
    group.commit("third").await;
    let mut all = group.history().await;
    wait_until("the old leader catches up", || group.local_history(old) == all).await;
    // `commit` may apply a command twice.
    all.dedup();
    assert_eq!(all, ["first", "second", "third"]);
    assert_eq!(group.get(old).addresses(), group.addresses);
}

#[tokio::test]
async fn a_leader_without_a_quorum_neither_reads_nor_commits() {
    let mut group = Group::bootstrapped(3).await;
    group.commit("kept").await;
    let leader = group.leader().await;
    group.stop((leader + 1) % 3).await;
    group.stop((leader + 2) % 3).await;
    let alone = group.get(leader);
    let (read, written) = tokio::join!(alone.read(), alone.propose("lost".into()));
    for error in [read.err().unwrap(), written.unwrap_err()] {
        assert!(matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::NotLeader), "{error}");
    }

    // The old leader may have appended that entry. The others go on without it, so the old leader must truncate it.
    group.stop(leader).await;
    group.start((leader + 1) % 3).await;
    group.start((leader + 2) % 3).await;
    group.commit("instead").await;
    group.start(leader).await;
    let mut all = group.history().await;
    wait_until("the member catches up", || group.local_history(leader) == all).await;
    // `commit` may apply a command twice.
    all.dedup();
    assert_eq!(all, ["kept", "instead"]);
}

#[tokio::test]
async fn a_lagging_member_catches_up_from_a_snapshot_in_many_parts() {
    let mut group = Group::bootstrapped(3).await;
    group.commit("early").await;
    let lagging = (group.leader().await + 1) % 3;
    let applied_before = *group.get(group.leader().await).applied().borrow();
    group.stop(lagging).await;
    group.commit(vec![0xab; (16 << 20) + 100]).await;
    for fill in 0..8 {
        group.commit(vec![fill; 400 << 10]).await;
    }
    for other in [(lagging + 1) % 3, (lagging + 2) % 3] {
        eventually("compaction by bytes", async || {
            group.get(other).log.last_purged().filter(|id| id.index > applied_before + 2)
        })
        .await;
    }

    group.start(lagging).await;
    group.commit("late").await;
    let all = group.history().await;
    wait_until("the member catches up", || group.local_history(lagging) == all).await;
    wait_until("the old database is removed", || {
        let names = group.directories[lagging].names("rows-");
        names.len() == 1 && names != ["rows-0"]
    })
    .await;

    group.stop(lagging).await;
    group.start(lagging).await;
    assert!(group.local_history(lagging) == all);
}
