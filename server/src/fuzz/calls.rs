//! Mutated calls to running servers.

use std::sync::Arc;

use blobweave_client::{Client, Config, NewVolume};
use blobweave_core::id::{GroupId, ValueName, ValueRef};
use blobweave_core::page::{self, Compression};
use blobweave_proto::v1::StoreRole;
use blobweave_proto::v1::get_result::Outcome;
use blobweave_proto::v1::manager_client::ManagerClient;
use blobweave_proto::v1::value_store_client::ValueStoreClient;
use blobweave_proto::{Error, ErrorKind, v1 as proto};
use blobweave_rpc as rpc;
use bytes::Bytes;
use tonic::{Response, Status};

use super::{cases, mutated, scratch};
use crate::{Listener, ManagerConfig, start_dev};

/// A handler that panics resets its stream, which has no refusal of ours in it.
#[track_caller]
fn answered<T>(reply: Result<Response<T>, Status>) -> Option<T> {
    if let Err(status) = &reply {
        let kind = Error::from(status.clone()).kind();
        assert!(!status.details().is_empty() && kind != ErrorKind::Internal, "{status:?}");
    }
    reply.ok().map(Response::into_inner)
}

#[tokio::test(flavor = "multi_thread")]
async fn servers_answer_or_refuse_every_call_and_go_on() {
    for mut mutator in cases(1) {
        let dir = scratch();
        let running = start_dev(
            Listener::bind("127.0.0.1:0", &Default::default()).await.unwrap(),
            dir.path(),
            ManagerConfig::new(Vec::new()),
        )
        .await
        .unwrap();
        let address = running.address().to_string();
        let client = Client::connect(Config::new([&address])).await.unwrap();
        let volume = client.create_volume(NewVolume::new("data")).await.unwrap();
        let raw = Bytes::from(mutator.noise(40_000));
        volume.put("file", raw.clone()).await.unwrap();

        let mut manager = ManagerClient::new(rpc::channel(&address, &Default::default(), Arc::default()).unwrap());
        let renew = proto::RenewRequest { session: 1, want_map: true, ..Default::default() };
        let proto::RenewReply { cluster, epoch, map, .. } = manager.renew(renew.clone()).await.unwrap().into_inner();
        let map = map.unwrap();
        let mut profiles = map.stores.iter().filter_map(|store| store.profile.clone());
        let provider = profiles.find(|profile| profile.role() == StoreRole::Provider).unwrap();
        let group = GroupId(map.groups.iter().find(|group| group.members == [provider.id]).unwrap().id);
        let mut stores =
            ValueStoreClient::new(rpc::channel(&provider.address, &Default::default(), Arc::default()).unwrap());
        let (store, tenant, map_revision) = (provider.id, Bytes::from(vec![1; 16]), map.revision);

        let mut read = 0;
        for _ in 0..500 {
            let (name, raw) = (ValueName::of_content(&mutator.noise(8)), raw.slice(mutator.below(raw.len())..));
            let (value, data) = (ValueRef { group, name }.into(), page::encode(&name, &raw, Compression::None).into());
            let values = vec![proto::PutValue {
                value: Some(proto::ValueRef::clone(&value)),
                data,
                epoch,
                ..Default::default()
            }];
            let put = proto::PutRequest { store, tenant: tenant.clone(), values, map_revision };
            answered(stores.put(proto::PutRequest { map_revision, ..mutated!(mutator, put.clone()) }).await);
            answered(stores.put(put).await);

            let touch = proto::TouchRequest {
                store,
                tenant: tenant.clone(),
                values: vec![value.clone()],
                epoch,
                map_revision,
                ..Default::default()
            };
            answered(stores.touch(proto::TouchRequest { map_revision, ..mutated!(mutator, touch) }).await);
            let range = mutated!(mutator, proto::GetRange { value: Some(value), offset: 1, length: 1 });
            let wanted =
                (range.length > 0).then(|| range.offset as usize..range.offset as usize + range.length as usize);
            let get =
                proto::GetRequest { store, tenant: tenant.clone(), ranges: vec![range], map_revision, cold: false };
            for result in answered(stores.get(get).await).into_iter().flat_map(|reply| reply.results) {
                let Some(Outcome::Frames(frames)) = result.outcome else {
                    continue;
                };
                assert!(
                    page::decode(&name, &frames, wanted.clone()).unwrap()
                        == raw[wanted.clone().unwrap_or(0..raw.len())]
                );
                read += 1;
            }
        }
        assert!(read > 0 && volume.head().open("file").await.unwrap().read(0, 1 << 20).await.unwrap() == raw);

        for _ in 0..300 {
            let holds = vec![proto::Hold { volume: 1, number: 1 }];
            let renew = proto::RenewRequest { epoch, versions: holds.clone(), drafts: holds, ..renew.clone() };
            answered(manager.renew(proto::RenewRequest { want_map: true, ..mutated!(mutator, renew) }).await);
            let load =
                proto::StoreLoad { capacity_bytes: mutator.number(), stored_bytes: mutator.number(), evicts: false };
            let profile = proto::StoreProfile {
                id: 1 + mutator.small(6),
                host: mutator.small(4).to_string(),
                ..provider.clone()
            };
            let copied = vec![proto::Copied { group: group.0, changed_at: 1, sources: vec![store] }];
            let beat = proto::HeartbeatRequest {
                cluster: cluster.clone(),
                profile: Some(profile),
                load: Some(load),
                copied,
                ..Default::default()
            };
            let mut beat = mutated!(mutator, beat);
            // The leader calls the stores that it hears of, and must call nothing but this test's.
            beat.profile.iter_mut().for_each(|profile| profile.address.clone_from(&provider.address));
            answered(manager.heartbeat(beat).await);
            if mutator.one_in(10) {
                answered(manager.drain(mutated!(mutator, proto::DrainRequest { store, ..Default::default() })).await);
                answered(manager.measure(mutated!(mutator, proto::MeasureRequest { volume: 1 })).await);
                client.status().await.unwrap();
            }
        }
        assert_eq!(volume.info().await.unwrap().version, 1);
        running.stop().await.unwrap();
    }
}
