//! Keeping chains of branches short, so that a read in the hundredth clone of a clone costs what it does in the first.

use std::collections::BTreeMap;

use blobweave_proto::Result;
use blobweave_rpc::runtime;

use crate::manager::leader::Leader;
use crate::manager::state::keys::{self, Table};
use crate::manager::state::record::command::Action;
use crate::manager::state::record::{Branch, Flatten};
use crate::rows::Rows;

const LONGEST_CHAIN: usize = 4;

/// Of a branch that is too deep, it is the parent that is flattened: that serves all its children, and those to come.
pub fn plan(rows: &dyn Rows) -> Result<Vec<u64>> {
    let (mut depths, mut plan) = (BTreeMap::<u64, usize>::new(), Vec::new());
    // A branch is made after its parent, so it also comes after it here.
    for row in Table::Branch.key().scan(rows) {
        let (key, value) = row?;
        let (id, branch) = (keys::number_in(&key, 0)?, keys::decode::<Branch>(value)?);
        let mut above = depths.get(&branch.parent).copied().unwrap_or_default();
        if !branch.flatten_from.is_empty() {
            plan.push(id);
            above = 0;
        } else if above == LONGEST_CHAIN {
            plan.push(branch.parent);
            depths.insert(branch.parent, 1);
            above = 1;
        }
        depths.insert(id, above + 1);
    }
    Ok(plan)
}

pub async fn shorten_chains(leader: &Leader) -> Result<()> {
    let rows = leader.consensus.read().await?;
    for branch in runtime::blocking(move || plan(&*rows)).await? {
        while leader.propose(Action::Flatten(Flatten { branch })).await? {}
    }
    Ok(())
}
