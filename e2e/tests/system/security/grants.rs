//! What a grant lets its holder do on version managers and on stores, checked with raw RPCs too.

use blobweave_client::internal::{Grant, GrantsExt};
use blobweave_client::{Client, Commit, Create, Error, ErrorKind, NewVolume, Revision, Volume};
use blobweave_core::id::TenantId;
use blobweave_proto::v1 as proto;
use blobweave_proto::v1::manager_client::ManagerClient;
use blobweave_proto::v1::value_store_client::ValueStoreClient;
use blobweave_proto::v1::{change, extent, get_result, submit_request};
use blobweave_rpc::Channel;
use blobweave_rpc::tls::Role;
use bytes::Bytes;

use super::{TlsCluster, assert_denied};
use crate::harness::{ClusterSpec, eventually, random_bytes, store_id};

const BYTES: usize = 100_000;

/// Tenant `red` has the volumes `own` and `next-door`, and `blue` has `foreign`. Each volume holds a different file.
///
/// The grants `writer` and `reader` open `own`. Methods name a volume by its index in `volumes`, in the order above.
pub(super) struct Tenants {
    pub tls: TlsCluster,
    pub admin: Client,
    pub volumes: Vec<Volume>,
}

pub(super) fn access(name: &str) -> Role {
    Role::Access(name.into())
}

fn tenant(name: &str) -> Bytes {
    TenantId::of(name).0.to_vec().into()
}

impl Tenants {
    pub async fn start() -> Self {
        let tls = TlsCluster::start(ClusterSpec::minimal()).await;
        let admin = tls.client(Role::Admin).await;
        let mut volumes = Vec::new();
        for (name, tenant) in [("own", "red"), ("next-door", "red"), ("foreign", "blue")] {
            let volume = admin.create_volume(NewVolume::new(name).tenant(tenant)).await.unwrap();
            volume.put("file", random_bytes(volumes.len() as u64, BYTES)).await.unwrap();
            volumes.push(volume);
        }
        for (name, read_only) in [("writer", false), ("reader", true)] {
            // Naming a volume of another tenant opens nothing.
            let volumes = vec!["own".into(), "foreign".into()];
            admin.grant(&Grant { name: name.into(), tenant: "red".into(), volumes, read_only }).await.unwrap();
        }
        Self { tls, admin, volumes }
    }

    pub fn manager(&self, role: Role) -> ManagerClient<Channel> {
        ManagerClient::new(self.tls.channel(role, &self.tls.cluster.endpoints()[0]))
    }

    fn cut(&self, volume: usize) -> Option<proto::Cut> {
        Some(proto::Cut { volume: self.volumes[volume].id().0, revision: None, lease: 0 })
    }

    pub fn stat(&self, volume: usize) -> proto::StatRequest {
        let target = Some(proto::Target { inode: 1, path: "file".into() });
        proto::StatRequest { cut: self.cut(volume), target, want_layout: true, ..Default::default() }
    }

    /// The one page of a volume's file.
    pub async fn page(&self, volume: usize) -> proto::ValueRef {
        let layout = self.manager(Role::Admin).stat(self.stat(volume)).await.unwrap().into_inner().layout.unwrap();
        let Some(extent::Source::Page(page)) = layout.tail[0].source.clone() else { panic!("{layout:?}") };
        page.value.unwrap()
    }
}

pub(super) fn submit(volume: &Volume, action: submit_request::Action) -> proto::SubmitRequest {
    let id = rand::random::<[u8; 16]>().to_vec().into();
    proto::SubmitRequest { id, since: 0, volume: volume.id().0, action: Some(action), ..Default::default() }
}

#[tokio::test(flavor = "multi_thread")]
async fn managers_limit_a_grant_to_its_volumes_and_its_mode() {
    let tenants = Tenants::start().await;
    let writer = tenants.tls.client(access("writer")).await;
    let reader = tenants.tls.client(access("reader")).await;
    let own = writer.volume("own").await.unwrap();
    let read_only = reader.volume("own").await.unwrap();
    let names: Vec<_> = writer.volumes().await.unwrap().into_iter().map(|volume| volume.name).collect();
    assert_eq!(names, ["own"]);
    for name in ["next-door", "foreign", "absent"] {
        assert_denied(writer.volume(name).await, "does not cover");
    }
    let mut manager = tenants.manager(access("writer"));
    for other in [1, 2] {
        let volume = tenants.volumes[other].id().0;
        let cut = tenants.cut(other);
        let cause = "does not cover";
        let by = Some(proto::get_volume_request::By::Id(volume));
        assert_denied(manager.get_volume(proto::GetVolumeRequest { by }).await, cause);
        assert_denied(manager.stat(tenants.stat(other)).await, cause);
        assert_denied(manager.get_xattrs(proto::GetXattrsRequest { cut: cut.clone(), target: None }).await, cause);
        assert_denied(manager.list(proto::ListRequest { cut: cut.clone(), ..Default::default() }).await, cause);
        assert_denied(manager.compare(proto::CompareRequest { old: tenants.cut(0), new: cut }).await, cause);
        assert_denied(manager.log(proto::LogRequest { volume, ..Default::default() }).await, cause);
        assert_denied(manager.list_tags(proto::ListTagsRequest { volume, ..Default::default() }).await, cause);
        assert_denied(manager.measure(proto::MeasureRequest { volume }).await, cause);
        assert_denied(manager.flush(proto::FlushRequest { volume, ..Default::default() }).await, cause);
        assert_denied(manager.keep_lease(proto::KeepLeaseRequest { volume, ..Default::default() }).await, cause);
        assert_denied(manager.test_lock(proto::TestLockRequest { volume, ..Default::default() }).await, cause);
        let commit = submit_request::Action::Commit(proto::Commit::default());
        assert_denied(manager.submit(submit(&tenants.volumes[other], commit)).await, cause);
    }

    assert_denied(writer.create_volume(NewVolume::new("more")).await, "admin");
    assert_denied(own.clone_to(1, NewVolume::new("more")).await, "admin");
    assert_denied(own.resize(1 << 40).await, "admin");
    assert_denied(own.delete().await, "admin");
    assert_denied(writer.status().await, "admin");
    assert_denied(writer.collect_garbage().await, "admin");
    assert_denied(writer.grants().await, "admin");
    assert_denied(writer.revoke("reader").await, "admin");
    let wider = Grant { name: "writer".into(), tenant: "blue".into(), volumes: Vec::new(), read_only: false };
    assert_denied(writer.grant(&wider).await, "admin");
    assert_denied(blobweave_client::internal::managers(&tenants.tls.config(access("writer"))).await, "admin");

    tenants.volumes[0].tag(Revision::Head, "snapshot").await.unwrap();
    assert_denied(own.untag("snapshot").await, "admin");
    own.tag(Revision::Head, "mine").await.unwrap();
    assert_denied(read_only.untag("mine").await, "read-only");
    assert_denied(read_only.rollback(0).await, "read-only");
    own.untag("mine").await.unwrap();

    // Many extents make lists, and many commits a tree, which the leader must weave.
    let mut scattered = own.writer(0);
    for seed in 0..100 {
        scattered.write(random_bytes(seed, 10)).await.unwrap();
        scattered.skip(10).await.unwrap();
    }
    let commit = Commit::new().write("file", 0, &scattered.finish().await.unwrap());
    own.commit(commit).await.unwrap();
    for seed in 0..70 {
        own.append("file", random_bytes(seed, 10)).await.unwrap();
    }
    eventually("the leader has woven the tree", async || {
        manager.stat(tenants.stat(0)).await.unwrap().into_inner().layout.unwrap().root.is_some()
    })
    .await;
    assert_eq!(read_only.head().open("file").await.unwrap().read(99 * 20, 10).await.unwrap(), random_bytes(99, 10));

    // A commit that names a list which does not exist would stop garbage collection for its whole tenant.
    let root = manager.stat(tenants.stat(0)).await.unwrap().into_inner().layout.unwrap().root.unwrap();
    let Some(extent::Source::Node(node)) = root.source else { panic!("{root:?}") };
    let value = Some(proto::ValueRef { group: node.group, name: vec![7; 32].into() });
    let source = Some(extent::Source::List(proto::ListSource { value, offset: 0, data_bytes: 10 }));
    let extents = vec![proto::Extent { start: 0, length: 10, source }];
    let action = Some(change::Action::Write(proto::Write { offset: None, length: 10, extents, epoch: 1 }));
    let changes = vec![proto::Change { target: tenants.stat(0).target, action, ..Default::default() }];
    let mut dangling = submit(&own, submit_request::Action::Commit(proto::Commit { changes, lease: 0 }));
    let version = own.info().await.unwrap().version;
    let refusal = Error::from(manager.submit(dangling.clone()).await.unwrap_err());
    assert!(refusal.kind() == ErrorKind::StaleEpoch && refusal.to_string().contains("a list that"), "{refusal:#}");
    // The client has gone on to its next id, so a repeat of this one must be refused even if it passes the check.
    let action = Some(change::Action::Write(proto::Write { offset: None, length: 10, extents: Vec::new(), epoch: 1 }));
    let changes = vec![proto::Change { target: tenants.stat(0).target, action, ..Default::default() }];
    dangling.action = Some(submit_request::Action::Commit(proto::Commit { changes, lease: 0 }));
    assert_eq!(Error::from(manager.submit(dangling).await.unwrap_err()).kind(), ErrorKind::StaleEpoch);
    assert_eq!(own.info().await.unwrap().version, version);
    assert_denied(manager.submit(submit(&own, submit_request::Action::Woven(Default::default()))).await, "admin");
    tenants.admin.collect_garbage().await.unwrap();

    tenants.admin.revoke("writer").await.unwrap();
    assert_denied(own.info().await, "revoked");
    assert_denied(own.rollback(0).await, "revoked");
    assert_eq!(tenants.admin.grants().await.unwrap().len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn stores_limit_a_grant_to_its_tenant_and_its_mode() {
    let tenants = Tenants::start().await;
    let provider = tenants.admin.status().await.unwrap().providers.remove(0);
    let store = store_id(&provider).0;
    let map_revision = 1 << 40;
    let [mut writer, mut reader] =
        ["writer", "reader"].map(|name| ValueStoreClient::new(tenants.tls.channel(access(name), &provider.address)));
    let own = tenants.page(0).await;
    let foreign = tenants.page(2).await;
    let get = |name: &str, value: &proto::ValueRef| {
        let ranges = vec![proto::GetRange { value: Some(value.clone()), offset: 0, length: 0 }];
        proto::GetRequest { store, tenant: tenant(name), ranges, map_revision, cold: false }
    };
    let touch = |name: &str, value: &proto::ValueRef, epoch| proto::TouchRequest {
        store,
        tenant: tenant(name),
        values: vec![value.clone()],
        epoch,
        map_revision,
        ..Default::default()
    };
    let put = |name: &str| proto::PutRequest { store, tenant: tenant(name), values: Vec::new(), map_revision };
    let is_frames = |reply: tonic::Response<proto::GetReply>| {
        matches!(reply.into_inner().results[0].outcome, Some(get_result::Outcome::Frames(_)))
    };

    assert!(is_frames(reader.get(get("red", &own)).await.unwrap()));
    assert_denied(reader.put(put("red")).await, "read-only");
    assert_denied(reader.touch(touch("red", &own, 1)).await, "read-only");
    assert_denied(writer.get(get("blue", &foreign)).await, "another tenant");
    assert_denied(writer.touch(touch("blue", &foreign, 0)).await, "another tenant");
    assert_denied(writer.put(put("blue")).await, "another tenant");
    assert_denied(writer.touch(touch("red", &own, u64::MAX)).await, "has not begun");
    assert_denied(writer.survey(proto::SurveyRequest { store }).await, "member");
    assert_denied(writer.sweep(futures::stream::empty()).await, "member");

    // Knowing another tenant's data, or its hash, shows nothing of whether it is stored.
    assert!(!is_frames(writer.get(get("red", &foreign)).await.unwrap()));
    assert_eq!(writer.touch(touch("red", &foreign, 0)).await.unwrap().into_inner().sizes[0].stored_bytes, 0);
    let client = tenants.tls.client(access("writer")).await;
    let volume = client.volume("own").await.unwrap();
    volume.put("known", random_bytes(0, BYTES)).await.unwrap();
    assert_eq!(client.traffic().sent_bytes, 0);
    volume.put("guess", random_bytes(2, BYTES)).await.unwrap();
    assert!(client.traffic().sent_bytes >= BYTES as u64);

    tenants.admin.revoke("reader").await.unwrap();
    eventually("the store knows of the revocation", async || reader.get(get("red", &own)).await.is_err()).await;
    assert_denied(reader.get(get("red", &own)).await, "revoked");
    assert!(is_frames(writer.get(get("red", &own)).await.unwrap()));
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_beyond_a_grants_turns_wait_and_all_are_served() {
    let tenants = Tenants::start().await;
    let own = tenants.tls.client(access("writer")).await.volume("own").await.unwrap();
    let calls = (0..40).map(async |directory| {
        let create = |commit: Commit, file| commit.create(format!("{directory}/{file}"), Create::blob().parents());
        own.commit((0..50).fold(Commit::new(), create)).await.unwrap();
        own.put(format!("{directory}/0"), random_bytes(directory, BYTES)).await.unwrap();
        assert!(own.space().await.unwrap().stored_bytes > 0);
    });
    futures::future::join_all(calls).await;
    assert_eq!(own.info().await.unwrap().inodes, 2 + 40 * 51);
}
