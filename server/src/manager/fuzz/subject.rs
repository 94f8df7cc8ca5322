//! The state machine over rows in memory, and what must hold whatever it is sent.

use std::collections::BTreeMap;

use blobweave_core::features::FeatureLevel;
use blobweave_core::id::{Version, VolumeId};
use blobweave_core::tree::Layout;
use blobweave_proto::v1::revision::By;
use blobweave_proto::v1::{Kind, StoreRole};
use blobweave_proto::{ErrorKind, Result, v1 as proto};
use bytes::Bytes;

use crate::catalog::query;
use crate::cluster::ClusterState;
use crate::manager::{machine, replies};
use crate::replicated::record::command::Action;
use crate::replicated::record::{Command, Reply, Request, SetStore, Volume};
use crate::replicated::{commands, keys};
use crate::rows::{Changes, Overlay};

/// Enough for some volumes to reserve their size, and not for all.
const FREE_BYTES: u64 = 1 << 40;

/// The state machine under test.
#[derive(Default, Clone)]
pub struct Subject {
    pub rows: BTreeMap<Bytes, Bytes>,
    time: i64,
    /// The files of each version, as they were when it was the head.
    published: BTreeMap<(VolumeId, Version), Vec<proto::Entry>>,
}

impl Subject {
    pub fn dry_run(&self, command: Bytes) -> Result<(Reply, Changes)> {
        let mut txn = Overlay::new(&self.rows);
        Ok((keys::decode(machine::apply(&mut txn, command)?)?, txn.into_changes()))
    }

    /// Returns the reply, and whether it wrote more than counts and replies.
    pub fn apply(&mut self, action: Action) -> (Reply, bool) {
        self.time += 1;
        let command = Command { time: self.time, action: Some(action) };
        let outcome = self.dry_run(commands::encode(&command));
        let (reply, changes) = outcome.unwrap_or_else(|error| panic!("{command:?} stops the manager: {error:#}"));
        let wrote = changes.keys().any(|key| !ClusterState::is_key(key) && !replies::is_key(key));
        assert!(reply.refusal.is_none() || !wrote, "{command:?} was refused, and yet took effect");
        self.rows.extend(changes.into_iter().map(|(key, row)| (key, row.unwrap_or_default())));
        self.rows.retain(|_, row| !row.is_empty());
        (reply, wrote)
    }

    /// A cluster with a store of each role, and no volume.
    pub fn new(level: FeatureLevel) -> Self {
        let mut subject = Self::default();
        for (id, role) in [(1, StoreRole::Provider), (2, StoreRole::MetadataShard)] {
            let profile = Some(proto::StoreProfile { id, role: role.into(), ..Default::default() });
            subject.apply(Action::SetStore(SetStore { profile, up: true }));
        }
        subject.apply(Action::RaiseFeatureLevel(level.to_wire()));
        subject
    }

    /// Applies a request, and then its retry, which must change nothing. Returns whether the request took effect.
    pub fn submit(&mut self, request: proto::SubmitRequest) -> bool {
        let volume = VolumeId(request.volume);
        let free_bytes = [("default".into(), FREE_BYTES)].into();
        let request = Action::Request(Request {
            submitted: Some(request),
            default_replicas: 1,
            free_bytes,
            ..Request::default()
        });
        let (first, wrote) = self.apply(request.clone());
        if wrote {
            let (again, wrote) = self.apply(request);
            assert!(again.submitted == first.submitted && !wrote, "a retry took effect");
        }
        if let Ok(Volume { head, .. }) = Volume::load_live(&self.rows, volume)
            && !self.published.contains_key(&(volume, head))
        {
            self.published.insert((volume, head), self.tree(volume, head).unwrap());
        }
        wrote
    }

    /// Makes [`Self::check_published`] cheap enough to follow each run of a fuzzer.
    pub fn watch_only_the_last_versions(&mut self) {
        let is_recent =
            |volume, version: Version| Volume::load_live(&self.rows, volume).is_ok_and(|it| version + 2 > it.head);
        self.published.retain(|(volume, version), _| is_recent(*volume, *version));
    }

    /// Fails if a version that is still kept has changed. Returns how many files it has compared.
    pub fn check_published(&self) -> usize {
        let mut compared = 0;
        for ((volume, version), published) in &self.published {
            if let Some(tree) = self.tree(*volume, *version) {
                assert_eq!(&tree, published, "version {version} of volume {volume}");
                compared += tree.len() - 1;
            }
        }
        compared
    }

    /// Every file of a version, unless it has expired. Used bytes are left out, since a weave may learn them better.
    fn tree(&self, volume: VolumeId, version: Version) -> Option<Vec<proto::Entry>> {
        let cut = Some(proto::Cut {
            volume: volume.0,
            revision: Some(proto::Revision { by: Some(By::Held(version)) }),
            lease: 0,
        });
        let mut tree = Vec::new();
        let mut open = vec![(Bytes::new(), 1)];
        while let Some((name, inode)) = open.pop() {
            let target = Some(proto::Target { inode, path: Bytes::new() });
            let stat = proto::StatRequest {
                cut: cut.clone(),
                target: target.clone(),
                want_layout: true,
                ..Default::default()
            };
            let stat = query::stat(&self.rows, stat).inspect_err(|error| {
                assert!(matches!(error.kind(), ErrorKind::VolumeNotFound | ErrorKind::VersionNotFound), "{error:#}");
            });
            let proto::StatReply { attributes, layout, .. } = stat.ok()?;
            let file = attributes.unwrap();
            assert!(Layout::try_from(&layout.unwrap()).is_ok() && file.used_bytes <= file.size, "{file:?}");
            if file.kind() == Kind::Directory {
                let list = proto::ListRequest { cut: cut.clone(), target, ..Default::default() };
                let entries = query::list(&self.rows, list).unwrap().entries;
                assert_eq!(entries.len() as u64, file.size);
                open.extend(entries.into_iter().map(|entry| (entry.name, entry.attributes.unwrap().inode)));
            }
            let attributes = Some(proto::Attributes { used_bytes: 0, ..file });
            tree.push(proto::Entry { name, attributes, only_extent: None });
            assert!(tree.len() < 10_000, "directories form a loop");
        }
        Some(tree)
    }
}
