//! The state machine alone, on rows in memory that count how they are used.

mod allowance;
mod bounds;
mod features;
mod history_shares;
mod lapsed;
mod large_commands;
mod layering;
mod release;
mod replies;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};

use blobweave_proto::v1::{StoreRole, change, revision, submit_request};
use blobweave_proto::{Error, ErrorKind, Result, v1 as proto};
use bytes::Bytes;

use super::machine::apply;
use super::replies::REPLY_TABLE;
use crate::catalog::collect::flatten;
use crate::catalog::query;
use crate::cluster::ClusterState;
use crate::cluster::view::ApplyView;
use crate::replicated::record::command::Action;
use crate::replicated::record::{BeginEpoch, Command, Flatten, Reply, Request, SetHorizon, SetStore};
use crate::replicated::{commands, keys};
use crate::rows::{Changes, Overlay, Rows, Scan};

#[derive(Debug, Default, Clone, Copy)]
struct Cost {
    rows_read: usize,
    rows_written: usize,
    bytes_written: usize,
}

#[derive(Default)]
struct Machine {
    rows: BTreeMap<Bytes, Bytes>,
    reads: AtomicUsize,
    written: Cost,
    requests: u128,
}

impl Rows for Machine {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.reads.fetch_add(1, Ordering::Relaxed);
        Rows::get(&self.rows, key)
    }

    fn scan(&self, from: &[u8], to: &[u8]) -> Scan<'_> {
        self.reads.fetch_add(1, Ordering::Relaxed);
        Box::new(self.rows.scan(from, to).inspect(|_| _ = self.reads.fetch_add(1, Ordering::Relaxed)))
    }
}

fn at(path: &str, action: change::Action) -> proto::Change {
    proto::Change {
        target: Some(proto::Target { inode: 1, path: path.to_owned().into() }),
        action: Some(action),
        ..Default::default()
    }
}

fn create(path: &str) -> proto::Change {
    at(
        path,
        change::Action::Create(proto::Create { kind: proto::Kind::Blob.into(), parents: true, ..Default::default() }),
    )
}

fn append(path: &str, epoch: u64) -> proto::Change {
    let page = proto::PageSource { value: Some(proto::ValueRef { group: 1, name: vec![0; 32].into() }), offset: 0 };
    let extents = vec![proto::Extent { start: 0, length: 1, source: Some(proto::extent::Source::Page(page)) }];
    at(path, change::Action::Write(proto::Write { offset: None, length: 1, extents, epoch }))
}

fn refusal_kind(reply: &Reply) -> Option<ErrorKind> {
    reply.refusal.clone().map(|refusal| Error::from(refusal).kind())
}

impl Machine {
    /// With one volume, number 1, of this many files.
    fn with_files(files: usize) -> Self {
        let mut machine = Self::default();
        for (id, role) in [(1, StoreRole::Provider), (2, StoreRole::MetadataShard)] {
            let profile = proto::StoreProfile { id, role: role.into(), ..Default::default() };
            machine.apply(Action::SetStore(SetStore { profile: Some(profile), up: true }));
        }
        machine.submit(
            0,
            submit_request::Action::CreateVolume(proto::CreateVolume { name: "v".into(), ..Default::default() }),
        );
        let paths: Vec<String> = (0..files).map(|file| format!("{:03}/{:03}", file / 1000, file % 1000)).collect();
        for batch in paths.chunks(8000) {
            assert_eq!(refusal_kind(&machine.commit(1, batch.iter().map(|path| create(path)).collect())), None);
        }
        machine
    }

    fn apply(&mut self, action: Action) -> Reply {
        let mut txn = Overlay::new(self);
        let reply = apply(&mut txn, commands::encode(&Command { time: 1, action: Some(action) })).unwrap();
        self.write(txn.into_changes());
        keys::decode(reply).unwrap()
    }

    fn write(&mut self, changes: Changes) {
        for (key, value) in changes {
            self.written.rows_written += 1;
            self.written.bytes_written += key.len() + value.as_ref().map_or(0, Bytes::len);
            match value {
                Some(value) => self.rows.insert(key, value),
                None => self.rows.remove(&key),
            };
        }
    }

    fn request(&mut self, volume: u64, action: submit_request::Action) -> Action {
        self.requests += 1;
        let id = self.requests.to_be_bytes().to_vec().into();
        let since = ClusterState::load(&self.rows).unwrap().request_count();
        let submitted = proto::SubmitRequest { id, since, volume, action: Some(action), ..Default::default() };
        Action::Request(Request { submitted: Some(submitted), default_replicas: 1, ..Request::default() })
    }

    fn submit(&mut self, volume: u64, action: submit_request::Action) -> proto::SubmitReply {
        let request = self.request(volume, action);
        let reply = self.apply(request);
        assert_eq!(reply.refusal, None);
        reply.submitted.unwrap()
    }

    fn commit(&mut self, volume: u64, changes: Vec<proto::Change>) -> Reply {
        let request = self.request(volume, submit_request::Action::Commit(proto::Commit { changes, lease: 0 }));
        self.apply(request)
    }

    fn clone_of(&mut self, volume: u64) -> u64 {
        let clone = proto::CloneVolume { name: format!("clone-of-{volume}"), ..Default::default() };
        self.submit(volume, submit_request::Action::CloneVolume(clone)).volume.unwrap().id
    }

    fn stat(&self, volume: u64, path: &str) -> proto::StatReply {
        let cut = Some(proto::Cut { volume, revision: None, lease: 0 });
        let target = create(path).target;
        query::stat(self, proto::StatRequest { cut, target, want_layout: true, ..Default::default() }).unwrap()
    }

    /// The rows that `work` reads, and the rows and bytes that it writes.
    fn cost(&mut self, work: impl FnOnce(&mut Self)) -> Cost {
        self.reads = AtomicUsize::new(0);
        self.written = Cost::default();
        work(self);
        Cost { rows_read: *self.reads.get_mut(), ..self.written }
    }
}

/// Invariant 5.
#[test]
fn snapshot_clone_and_rollback_touch_as_many_rows_for_a_million_files_as_for_ten() {
    let [small, large] = [10, 1_000_000].map(|files| {
        Machine::with_files(files).cost(|machine| {
            machine.submit(1, submit_request::Action::CreateTag(proto::CreateTag { name: "t".into(), revision: None }));
            machine.clone_of(1);
            let revision = Some(proto::Revision { by: Some(revision::By::Tag("t".into())) });
            machine.submit(1, submit_request::Action::Rollback(proto::Rollback { revision }));
        })
    });
    println!("{small:?} for ten files, {large:?} for a million");
    assert_eq!(small.rows_read, large.rows_read);
    assert_eq!(small.rows_written, large.rows_written);
    // Larger counts take a few more bytes to write down.
    assert!(large.bytes_written < small.bytes_written + 64 && large.bytes_written < 4096);
}

#[test]
fn a_read_costs_no_more_in_the_hundredth_clone_than_in_the_fourth() {
    let mut machine = Machine::with_files(1500);
    let mut volume = 1;
    let mut costs = Vec::new();
    for generation in 1..=100 {
        machine.commit(volume, vec![append("000/001", 1)]);
        volume = machine.clone_of(volume);
        for branch in flatten::plan(&machine).unwrap() {
            while machine.apply(Action::Flatten(Flatten { branch: branch.0 })).more {
                assert_eq!(machine.stat(volume, "000/001").layout.unwrap().tail.len(), generation);
            }
        }
        assert_eq!(machine.stat(volume, "000/001").layout.unwrap().tail.len(), generation);
        costs.push(machine.cost(|machine| drop(machine.stat(volume, "001/499"))).rows_read);
    }
    assert!(costs[4..].iter().max() <= costs[..4].iter().max(), "{costs:?}");
}

/// Invariant 10.
#[test]
fn a_request_with_an_action_of_a_newer_release_stops_the_member() {
    let machine = Machine::with_files(1);
    // `Command.request`, `Request.submitted`, and in that an empty field 1000.
    let newer = [keys::EMPTY, &[0x12, 5, 0x0a, 3, 0xc2, 0x3e, 0]].concat();
    let error = apply(&mut Overlay::new(&machine), newer.into()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NewerFormat);
}

#[test]
fn pages_from_before_the_horizon_are_refused() {
    let mut machine = Machine::with_files(1);
    machine.apply(Action::BeginEpoch(BeginEpoch {}));
    assert_eq!(refusal_kind(&machine.commit(1, vec![append("000/000", 1)])), None);
    machine.apply(Action::SetHorizon(SetHorizon { horizon: 2, held_back: Vec::new() }));
    let outcomes = [1, 2, 3].map(|epoch| refusal_kind(&machine.commit(1, vec![append("000/000", epoch)])));
    assert_eq!(outcomes, [Some(ErrorKind::StaleEpoch), None, Some(ErrorKind::StaleEpoch)]);
}

#[test]
fn a_retry_gets_its_first_answer_until_it_is_too_old_to_be_told_apart() {
    let mut machine = Machine::with_files(1);
    let [done, refused] = ["000/000", "later"].map(|path| {
        machine.request(1, submit_request::Action::Commit(proto::Commit { changes: vec![append(path, 1)], lease: 0 }))
    });
    let first = [machine.apply(done.clone()), machine.apply(refused.clone())];
    machine.commit(1, vec![create("later")]);
    assert_eq!([machine.apply(done.clone()), machine.apply(refused)], first);
    assert_eq!(first.each_ref().map(refusal_kind), [None, Some(ErrorKind::PathNotFound)]);

    let mut cluster = ClusterState::load(&machine).unwrap();
    cluster.count_requests(2 << 20);
    let mut txn = Overlay::new(&machine);
    cluster.save(&mut txn);
    machine.write(txn.into_changes());
    machine.commit(1, vec![create("much-later")]);
    assert_eq!(refusal_kind(&machine.apply(done)), Some(ErrorKind::Forgotten));
    assert_eq!((REPLY_TABLE.key().scan(&machine).count(), machine.stat(1, "000/000").attributes.unwrap().size), (1, 1));
}

#[test]
fn a_full_tail_turns_writers_away_until_any_ticket_on_its_tree_is_reported() {
    let mut machine = Machine::with_files(1);
    for _ in 0..2 {
        assert_eq!(refusal_kind(&machine.commit(1, vec![append("000/000", 1); 600])), None);
    }
    let busy = machine.commit(1, vec![append("000/000", 1)]);
    assert_eq!(refusal_kind(&busy), Some(ErrorKind::Busy));
    let report = |machine: &mut Machine, through| {
        let span = Some(proto::WeaveSpan {
            volume: 1,
            branch: 1,
            inode: busy.due[0].inode,
            after: busy.due[0].woven,
            through,
        });
        machine.submit(1, submit_request::Action::Woven(proto::Woven { span, epoch: 1, base: None, root: None }));
        machine.stat(1, "000/000").layout.unwrap().tail.len()
    };
    // The second ticket was built on the tree that the first has replaced.
    assert_eq!([report(&mut machine, 2), report(&mut machine, 3)], [600, 600]);
    assert_eq!(refusal_kind(&machine.commit(1, vec![append("000/000", 1)])), None);
}
