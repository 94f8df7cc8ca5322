//! The multiplexed stream: who gets one, and that a bad call on it spoils no other.

use std::collections::BTreeMap;

use blobweave_client::{Error, ErrorKind};
use blobweave_proto::v1 as proto;
use blobweave_proto::v1::multiplexer_client::MultiplexerClient;
use blobweave_proto::v1::small_call::Request;
use blobweave_proto::v1::small_reply::Outcome;
use blobweave_proto::v1::submit_request::Action;
use blobweave_rpc::tls::Role;
use futures::{TryStreamExt, stream};

use super::assert_denied;
use super::grants::{Tenants, access, submit};

#[tokio::test(flavor = "multi_thread")]
async fn a_grant_gets_no_stream_from_any_server() {
    let tenants = Tenants::start().await;
    for server in &tenants.tls.cluster.servers {
        let mut client = MultiplexerClient::new(tenants.tls.channel(access("writer"), &server.address));
        assert_denied(client.multiplex(stream::empty()).await, "");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_call_on_a_stream_gets_its_own_answer() {
    let tenants = Tenants::start().await;
    let commit = || Some(submit(&tenants.volumes[0], Action::Commit(proto::Commit::default())));
    let damaged = proto::CarriedPage { value: Some(tenants.page(0).await), data: "no page".into(), reserved: false };
    let bad = [
        None,
        Some(Request::Get(proto::GetRequest::default())),
        Some(Request::Carry(proto::CarryRequest { request: commit(), page: None })),
        Some(Request::Carry(proto::CarryRequest { request: commit(), page: Some(damaged) })),
    ];
    // These are more than the server works on at a time.
    let good = std::iter::repeat_n(Some(Request::Stat(tenants.stat(0))), 1000);
    let requests = bad.clone().into_iter().chain(good);
    let calls: Vec<_> = (0..).zip(requests).map(|(id, request)| proto::SmallCall { id, request }).collect();

    let mut client = MultiplexerClient::new(tenants.tls.channel(Role::Admin, &tenants.tls.cluster.endpoints()[0]));
    let replies = client.multiplex(stream::iter(calls.clone())).await.unwrap().into_inner();
    let outcomes: BTreeMap<_, _> = replies.map_ok(|reply| (reply.id, reply.outcome)).try_collect().await.unwrap();
    assert_eq!(outcomes.len(), calls.len());
    for (id, outcome) in outcomes {
        match outcome.unwrap() {
            Outcome::Refusal(refusal) if id < bad.len() as u64 => {
                assert_ne!(Error::from(refusal).kind(), ErrorKind::Internal);
            }
            Outcome::Stat(reply) if id >= bad.len() as u64 => assert!(reply.layout.is_some()),
            other => panic!("call {id}: {other:?}"),
        }
    }
}
