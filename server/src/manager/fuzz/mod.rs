//! Nothing that a client can send may stop the state machine, or leave its rows unsound.

mod requests;

use std::collections::BTreeMap;

use blobweave_core::tree::Layout;
use blobweave_proto::v1::revision::By;
use blobweave_proto::v1::{Kind, StoreRole};
use blobweave_proto::{ErrorKind, Result, v1 as proto};
use bytes::Bytes;
use requests::Maker;

use super::query;
use super::state::keys::{self, Row, Table};
use super::state::record::command::Action;
use super::state::record::{self, Command, Reply, Request, SetStore, Volume};
use crate::fuzz::{Mutator, cases, mutated};
use crate::rows::{Changes, Overlay};

#[derive(Default)]
struct Subject {
    rows: BTreeMap<Bytes, Bytes>,
    time: i64,
    /// By volume and version, as they were when they were the newest.
    published: BTreeMap<(u64, u64), Vec<proto::Entry>>,
}

impl Subject {
    fn try_out(&self, command: Bytes) -> Result<(Reply, Changes)> {
        let mut txn = Overlay::new(&self.rows);
        Ok((keys::decode(super::state::apply(&mut txn, command)?)?, txn.into_changes()))
    }

    /// Returns the reply, and whether it wrote more than counts and replies.
    fn apply(&mut self, action: Action) -> (Reply, bool) {
        self.time += 1;
        let command = Command { time: self.time, action: Some(action) };
        let outcome = self.try_out(super::state::encode_command(&command));
        let (reply, changes) = outcome.unwrap_or_else(|error| panic!("{command:?} stops the manager: {error:#}"));
        let wrote = changes.keys().any(|key| ![Table::Cluster as u8, Table::Reply as u8].contains(&key[0]));
        assert!(reply.refusal.is_none() || !wrote, "{command:?} was refused, and yet took effect");
        self.rows.extend(changes.into_iter().map(|(key, row)| (key, row.unwrap_or_default())));
        self.rows.retain(|_, row| !row.is_empty());
        (reply, wrote)
    }

    fn after_a_history(mutator: &mut Mutator, steps: usize) -> Self {
        let mut subject = Self::default();
        for (id, role) in [(1, StoreRole::Provider), (2, StoreRole::MetadataShard)] {
            let profile = Some(proto::StoreProfile { id, role: role.into(), ..Default::default() });
            subject.apply(Action::SetStore(SetStore { profile, up: true }));
        }
        (0..steps).for_each(|_| subject.step(mutator));
        subject
    }

    fn step(&mut self, mutator: &mut Mutator) {
        let mut maker = Maker::new(mutator, &self.rows);
        let (volume, upkeep, mut request) = (maker.volume.id, maker.upkeep(), maker.request());
        ask(&mut maker);
        if mutator.one_in(8) {
            self.apply(upkeep);
        }
        for _ in 0..mutator.pick(&[0, 0, 0, 1, 1, 3]) {
            request = mutated!(mutator, request);
        }
        let free_bytes = [("default".into(), mutator.number())].into();
        let request =
            Action::Request(Request { submitted: Some(request), default_replicas: 1, free_bytes, granted: false });
        let (first, wrote) = self.apply(request.clone());
        if wrote {
            let (again, wrote) = self.apply(request);
            assert!(again.submitted == first.submitted && !wrote, "a retry took effect");
        }
        if let Ok(Volume { id, head, .. }) = Volume::load_live(&self.rows, volume)
            && !self.published.contains_key(&(id, head))
        {
            self.published.insert((id, head), self.tree(id, head).unwrap());
        }
    }

    /// Every file of a version, unless it has expired. Used bytes are left out, since a weave may learn them better.
    fn tree(&self, volume: u64, version: u64) -> Option<Vec<proto::Entry>> {
        let cut =
            Some(proto::Cut { volume, revision: Some(proto::Revision { by: Some(By::Held(version)) }), lease: 0 });
        let (mut tree, mut open) = (Vec::new(), vec![(Bytes::new(), 1)]);
        while let Some((name, inode)) = open.pop() {
            let target = Some(proto::Target { inode, path: Bytes::new() });
            let stat = proto::StatRequest { cut: cut.clone(), target: target.clone(), want_layout: true };
            let stat = query::stat(&self.rows, stat).inspect_err(|error| {
                assert!(matches!(error.kind(), ErrorKind::VolumeNotFound | ErrorKind::VersionNotFound), "{error:#}");
            });
            let proto::StatReply { attributes, layout, .. } = stat.ok()?;
            let file = attributes.unwrap();
            assert!(Layout::try_from(&layout.unwrap()).is_ok() && file.used_bytes <= file.size, "{file:?}");
            if file.kind() == Kind::Directory {
                let list = proto::ListRequest { cut: cut.clone(), target, after: Bytes::new() };
                let entries = query::list(&self.rows, list).unwrap().entries;
                assert_eq!(entries.len() as u64, file.size);
                open.extend(entries.into_iter().map(|entry| (entry.name, entry.attributes.unwrap().inode)));
            }
            tree.push(proto::Entry { name, attributes: Some(proto::Attributes { used_bytes: 0, ..file }) });
            assert!(tree.len() < 10_000, "directories form a loop");
        }
        Some(tree)
    }
}

/// One query. It may be refused, but not because the rows make no sense.
fn ask(maker: &mut Maker<'_>) {
    let (rows, volume, cut, target) = (maker.rows, maker.volume.id, maker.cut(), maker.target());
    let (other, name, path, first) = (maker.cut(), maker.name(), maker.path(), maker.version());
    let mutator = &mut *maker.mutator;
    let outcome = match mutator.below(6) {
        0 => query::stat(rows, mutated!(mutator, proto::StatRequest { cut, target, want_layout: true })).map(drop),
        1 => query::list(rows, mutated!(mutator, proto::ListRequest { cut, target, after: name.into() })).map(drop),
        2 => query::log(rows, mutated!(mutator, proto::LogRequest { volume, first, path, wait: true })).map(drop),
        3 => query::compare(rows, mutated!(mutator, proto::CompareRequest { old: cut, new: other })).map(drop),
        4 => query::tags(rows, mutated!(mutator, proto::ListTagsRequest { volume, after: name })).map(drop),
        _ => query::volumes(rows, mutated!(mutator, proto::ListVolumesRequest { after: name })).map(drop),
    };
    if let Err(error) = outcome {
        assert!(
            !matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::Internal | ErrorKind::NewerFormat),
            "{error:#}"
        );
    }
}

#[test]
fn any_request_is_answered_or_refused_and_no_published_version_changes() {
    let mut compared = 0;
    for mut mutator in cases(40) {
        let subject = Subject::after_a_history(&mut mutator, 500);
        for ((volume, version), published) in &subject.published {
            if let Some(tree) = subject.tree(*volume, *version) {
                assert_eq!(&tree, published, "version {version} of volume {volume}");
                compared += tree.len() - 1;
            }
        }
    }
    assert!(compared > 100, "too few requests were accepted for this to show anything");
}

#[test]
fn a_damaged_command_or_row_is_read_or_refused() {
    for mut mutator in cases(10) {
        let subject = Subject::after_a_history(&mut mutator, 200);
        let rows = Vec::from_iter(subject.rows.clone());
        for _ in 0..1000 {
            let command = Command { time: 1, action: Some(Maker::new(&mut mutator, &subject.rows).upkeep()) };
            let encoded = if mutator.one_in(4) {
                mutator.bytes(&super::state::encode_command(&command)).into()
            } else {
                super::state::encode_command(&mutated!(mutator, command))
            };
            if let Err(error) = subject.try_out(encoded.clone()) {
                let known = super::state::read_command(encoded).ok();
                assert!(known.is_none(), "{known:?} stops the manager: {error:#}");
            }

            let (key, row) = mutator.pick(&rows);
            let (key, row) = (Bytes::from(mutator.bytes(&key)), Bytes::from(mutator.bytes(&row)));
            if let (Ok(branch), Ok((row, version))) = (keys::number_in(&key, 0), Row::in_key(&key))
                && let Ok((inode, part, name)) = row.parts()
            {
                assert_eq!(Row::new(inode, part, &name).key(branch, version).0[1..], key[1..]);
            }
            assert!(Row::in_change_key(&key).parts().is_err() || key.ends_with(&[0]));
            if let Ok(inode) = keys::decode::<record::Inode>(row.clone()) {
                assert!(row.starts_with(keys::EMPTY) && keys::decode(keys::encode(&inode)).ok() == Some(inode));
            }
        }
    }
}
