//! Narrowing a diff to the names that commits touched between two versions.

use std::collections::BTreeSet;

use blobweave_core::id::{InodeId, Version};
use blobweave_proto::{Result, v1 as proto};
use bytes::Bytes;

use super::Cut;
use crate::manager::state::branch::Link;
use crate::manager::state::files::ATTIC;
use crate::manager::state::keys::{Part, Row, Table};
use crate::rows::Rows;

/// Past this many names, the reply would outgrow a message, and the client compares everything instead.
const MOST_NAMES: usize = 50_000;
const MOST_CHANGES: usize = 4_000_000;

/// The versions of a branch after the first and up to the second.
type Stretch = (u64, Version, Version);

/// The commits that lie between two chains, by way of the nearest branch that both have.
fn between(old: &[Link], new: &[Link]) -> Option<Vec<Stretch>> {
    let (old_depth, new_depth) = old
        .iter()
        .enumerate()
        .find_map(|(depth, link)| Some((depth, new.iter().position(|other| other.branch == link.branch)?)))?;
    let (ours, theirs) = (&old[old_depth], &new[new_depth]);
    let mut stretches = vec![(ours.branch, ours.through.min(theirs.through), ours.through.max(theirs.through))];
    for link in old[..old_depth].iter().chain(&new[..new_depth]) {
        // Rows that flattening has copied are in no change list, and their originals may be gone.
        if link.flattening {
            return None;
        }
        stretches.push((link.branch, 0, link.through));
    }
    Some(stretches)
}

pub fn compare(rows: &dyn Rows, request: proto::CompareRequest) -> Result<proto::CompareReply> {
    let cuts = [Cut::open(rows, request.old)?, Cut::open(rows, request.new)?];
    let root = cuts[0].files(rows).root()?.id;
    let same_root = root == cuts[1].files(rows).root()?.id;
    let Some(stretches) = between(&cuts[0].chain.links, &cuts[1].chain.links).filter(|_| same_root) else {
        return Ok(proto::CompareReply::default());
    };
    let changes = stretches.into_iter().flat_map(|(branch, after, through)| {
        rows.scan(&Table::Change.of(branch).number(after + 1).0, &Table::Change.of(branch).number(through + 1).0)
    });
    let (mut names, mut climbed) = (BTreeSet::<(u64, Bytes)>::new(), BTreeSet::new());
    for (count, change) in changes.enumerate() {
        let (inode, part, name) = Row::in_change_key(&change?.0).parts()?;
        if part == Part::Entry {
            names.insert((inode, name));
        }
        let mut above = vec![inode];
        while let Some(inode) = above.pop() {
            if !climbed.insert(inode) {
                continue;
            }
            for cut in &cuts {
                for (directory, name) in cut.files(rows).get(inode)?.iter().flat_map(|file| file.inode.names()) {
                    names.insert((directory, name.clone()));
                    above.push(directory);
                }
            }
        }
        if names.len() > MOST_NAMES || count > MOST_CHANGES {
            return Ok(proto::CompareReply::default());
        }
    }
    let target = |(inode, path)| proto::Target { inode: if inode == root { InodeId::ROOT.0 } else { inode }, path };
    Ok(proto::CompareReply {
        related: true,
        names: names.into_iter().filter(|(inode, _)| *inode != ATTIC).map(target).collect(),
    })
}
