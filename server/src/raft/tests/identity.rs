//! Founding, and who counts as a member.

use std::collections::BTreeMap;

use blobweave_core::id::ClusterId;

use super::*;

async fn refusal(consensus: &Consensus) -> Error {
    let error = consensus.found().await.unwrap_err();
    assert_eq!(consensus.dir.cluster().get(), None);
    error
}

#[tokio::test]
async fn founding_needs_every_manager_and_happens_once() {
    let mut group = Group::fresh(3).await;
    let error = group.get(0).propose("early".into()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFounded);
    assert!(error.to_string().contains("blobweave init"));

    group.stop(2).await;
    let error = refusal(group.get(0)).await;
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(error.to_string().contains(&group.addresses[2]), "{error}");

    group.start(2).await;
    eventually("all are up", async || {
        let surveys = futures::future::join_all((0..3).map(|place| group.get(place).peers.survey())).await;
        surveys.iter().flatten().all(Result::is_ok).then_some(())
    })
    .await;
    let outcomes = futures::future::join_all([0, 1, 2, 0, 1, 2].map(|place| group.get(place).found())).await;
    let founded: Vec<_> = outcomes.iter().flatten().collect();
    assert_eq!(founded.len(), 1, "{outcomes:?}");
    assert!(outcomes.iter().filter_map(|it| it.as_ref().err()).all(|error| error.kind() == ErrorKind::AlreadyExists));
    for directory in &group.directories {
        assert_eq!(eventually("it joins", async || directory.dir.cluster().get().copied()).await, *founded[0]);
    }
    assert_eq!(group.get(1).found().await.unwrap_err().kind(), ErrorKind::AlreadyExists);
}

#[tokio::test]
async fn a_founding_that_crashed_after_its_first_entry_finishes_by_itself() {
    let mut group = Group::fresh(3).await;
    let members: BTreeMap<u64, String> = group.directories.iter().map(|it| (it.dir.id, String::new())).collect();
    group.get(1).raft.initialize(members).await.unwrap();
    group.stop(1).await;
    assert!(group.directories.iter().all(|directory| directory.dir.cluster().get().is_none()));
    group.start(1).await;
    group.commit("works").await;
    assert_eq!(group.get(0).found().await.unwrap_err().kind(), ErrorKind::AlreadyExists);
}

#[tokio::test]
async fn a_first_start_that_crashed_while_making_its_database_is_made_good() {
    let (directory, listener) = (Directory::new(), listen().await);
    let database = directory.path.path().join("rows-0");
    std::fs::create_dir(&database).unwrap();
    std::fs::write(database.join("0.jnl"), "").unwrap();
    let address = listener.address().to_string();
    let member = Member::start(directory.dir.clone(), listener, &[address]).await.unwrap();
    member.consensus.found().await.unwrap();
}

#[tokio::test]
async fn a_wrong_list_of_managers_founds_nothing() {
    let (directory, listener) = (Directory::new(), listen().await);
    let address = listener.address().to_string();
    let twice = Member::start(directory.dir.clone(), listener, &[address.clone(), address.clone()]).await.unwrap();
    assert!(refusal(&twice.consensus).await.to_string().contains("two of --managers"));

    let directory = Directory::new();
    let outsider = Member::start(directory.dir.clone(), listen().await, &[address]).await.unwrap();
    assert!(outsider.failure().await.to_string().contains("not among its own --managers"));

    let (directories, listeners) = ([Directory::new(), Directory::new()], [listen().await, listen().await]);
    let both = listeners.each_ref().map(|listener| listener.address().to_string());
    let [first, second] = listeners;
    let first = Member::start(directories[0].dir.clone(), first, &both).await.unwrap();
    let _second = Member::start(directories[1].dir.clone(), second, &both[1..]).await.unwrap();
    assert!(refusal(&first.consensus).await.to_string().contains("differ in their --managers"));
}

#[tokio::test]
async fn a_wiped_member_neither_founds_nor_stands_in_for_its_former_self() {
    let mut group = Group::founded(3).await;
    let former = group.directories[0].dir.id;
    group.commit("kept").await;
    group.stop(0).await;
    group.commit("more").await;
    // Where no member looks, so that it is not taken in.
    let listener = listen().await;
    group.addresses[0] = listener.address().to_string();
    group.directories[0] = Directory::new();
    group.members[0] = Some(Member::start(group.directories[0].dir.clone(), listener, &group.addresses).await.unwrap());
    assert_eq!(refusal(group.get(0)).await.kind(), ErrorKind::AlreadyExists);
    assert_eq!(group.get(0).read().await.err().unwrap().kind(), ErrorKind::NotLeader);

    let ask = async |place: usize, target: proto::Target| {
        let link = blobweave_rpc::channel(&group.addresses[place], &Default::default(), Arc::default()).unwrap();
        let vote = Some(proto::Vote { term: 99, member: 1, committed: false });
        let request = proto::VoteRequest { target: Some(target), vote, ..Default::default() };
        Error::from(proto::raft_client::RaftClient::new(link).request_vote(request).await.unwrap_err()).kind()
    };
    assert_eq!(ask(0, group.get(1).peers.target(former).unwrap()).await, ErrorKind::WrongPeer);
    let foreign = proto::Target { cluster: vec![7; 16].into(), member: group.directories[1].dir.id };
    assert_eq!(ask(1, foreign).await, ErrorKind::WrongPeer);
    assert_eq!(group.directories[0].dir.cluster().get(), None);
    let members = group.get(1).members().await;
    assert!(members.iter().any(|member| member.id == former && !member.up));
}

#[tokio::test]
async fn a_directory_of_another_cluster_is_refused() {
    let mut group = Group::founded(3).await;
    for directory in &group.directories {
        eventually("it joins", async || directory.dir.cluster().get().copied()).await;
    }
    group.stop(0).await;
    let foreign = Directory::new();
    foreign.dir.join(ClusterId([7; 16])).unwrap();
    let listener = Listener::bind(&group.addresses[0], &Default::default()).await.unwrap();
    let error = match Member::start(foreign.dir.clone(), listener, &group.addresses).await {
        Err(error) => {
            assert_eq!(foreign.names(""), ["identity.json"]);
            error
        }
        // The others were too slow for the check before the start.
        Ok(member) => member.failure().await,
    };
    assert_eq!(error.kind(), ErrorKind::WrongPeer);
    assert!(error.to_string().contains(&format!("belongs to cluster {}", ClusterId([7; 16]))), "{error}");
}
