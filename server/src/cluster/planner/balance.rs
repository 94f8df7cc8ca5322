//! The optional moves, which even out the stores' loads and never make a group less safe.

use std::collections::BTreeMap;

use blobweave_core::id::{GroupId, StoreId};
use blobweave_proto::v1::{Group, Move, StoreRole};

use super::Planner;
use crate::cluster::map::{ANY_POOL, eligible, find, find_profile, members};
use crate::cluster::moves::replacements;

/// Rebalancing begins when a store is off its share by this fraction of it, and by more than chance explains.
const START_IMBALANCE: f64 = 0.15;
/// Chance explains this many standard deviations of placing pages of the usual size at random.
const CHANCE_DEVIATIONS: f64 = 4.0;
const USUAL_PAGE_BYTES: f64 = (1 << 20) as f64;
/// Rebalancing goes on while a store is off its share by this fraction of it.
const STOP_IMBALANCE: f64 = 0.05;
/// A group counts as this much larger when the gain of its move is judged, so that it is never moved back.
const HYSTERESIS: f64 = 1.25;

/// How a store's bytes compare with its share, which is in proportion to its capacity.
#[derive(Clone, Copy)]
struct Imbalance {
    store: StoreId,
    share: f64,
    /// The bytes above the share. Negative for a store below it.
    excess: f64,
}

impl Imbalance {
    fn is_worth_a_move(self) -> bool {
        self.excess.abs() > STOP_IMBALANCE * self.share
    }
}

struct Proposal<'a> {
    group: &'a Group,
    moving: Move,
    gain: f64,
}

impl<'a> Planner<'a> {
    fn can_take_optional_move(&self, group: &Group) -> bool {
        group.r#move.is_none()
            && !self.steps.contains_key(&GroupId(group.id))
            && members(group).all(|member| self.is_up(member))
    }

    /// Gives each store of an ephemeral pool about as many groups, since a store that joins gets none of its own.
    pub fn spread_ephemeral(&mut self) {
        for group in &self.map.groups {
            if !self.can_take_optional_move(group) {
                continue;
            }
            let mut moves = Vec::new();
            let is_ephemeral = |member: &StoreId| find_profile(self.map, *member).is_some_and(|store| store.ephemeral);
            for leaving in members(group).filter(is_ephemeral) {
                let in_zone = self.neighbours(group, leaving).in_zone;
                for candidate in replacements(self.map, group, leaving) {
                    let is_suitable = candidate.store.ephemeral && candidate.members_in_zone <= in_zone;
                    if is_suitable && self.can_take_move(candidate.id()) {
                        moves.push(Move { joining: candidate.store.id, leaving: leaving.0 });
                    }
                }
            }

            let groups_of = |store: u64| self.load(StoreId(store)).groups;
            let difference = |moving: &Move| groups_of(moving.leaving).saturating_sub(groups_of(moving.joining));
            if let Some(moving) = moves.into_iter().max_by_key(difference)
                && difference(&moving) > 1
            {
                self.begin_move(group, moving);
            }
        }
    }

    fn imbalances(&self, role: StoreRole, bytes_of: impl Fn(StoreId) -> f64) -> Vec<Imbalance> {
        let stores: Vec<StoreId> = eligible(self.map, role, ANY_POOL).map(|store| StoreId(store.id)).collect();
        let total_bytes: f64 = stores.iter().map(|store| bytes_of(*store)).sum();
        let total_capacity: f64 = stores.iter().map(|store| self.load(*store).capacity).sum();
        let imbalance = |store: StoreId| {
            let share = total_bytes / total_capacity * self.load(store).capacity;
            Imbalance { store, share, excess: bytes_of(store) - share }
        };
        stores.into_iter().map(imbalance).collect()
    }

    /// Judges by the size of the stores' files, which heartbeats report, so it needs no survey.
    pub fn is_unbalanced(&self, role: StoreRole) -> bool {
        let reported = |store: StoreId| find(self.map, store).and_then(|store| store.load);
        let stored_bytes = |store: StoreId| reported(store).map_or(0, |load| load.stored_bytes) as f64;
        let is_off = |Imbalance { share, excess, .. }| {
            excess.abs() > (START_IMBALANCE * share).max(CHANCE_DEVIATIONS * (share * USUAL_PAGE_BYTES).sqrt())
        };
        eligible(self.map, role, ANY_POOL).all(|store| reported(StoreId(store.id)).is_some())
            && self.imbalances(role, stored_bytes).into_iter().any(is_off)
    }

    /// Moves groups from stores above their share to stores below it. Returns whether any move is worth making, even
    /// one that must wait for its turn.
    pub fn rebalance(&mut self, role: StoreRole) -> bool {
        let mut found_any = false;
        while let Some(Proposal { group, moving, .. }) = self.best_rebalancing_move(role) {
            found_any = true;
            if !self.can_take_move(StoreId(moving.joining)) {
                break;
            }
            self.begin_move(group, moving);
        }
        found_any
    }

    /// The best move from the most overloaded store that has any.
    fn best_rebalancing_move(&self, role: StoreRole) -> Option<Proposal<'a>> {
        let mut stores = self.imbalances(role, |store| self.load(store).bytes);
        stores.sort_by(|a, b| (b.excess / b.share).total_cmp(&(a.excess / a.share)));
        let underloaded: BTreeMap<StoreId, Imbalance> =
            stores.iter().filter(|target| target.excess < 0.0).map(|target| (target.store, *target)).collect();
        stores.iter().filter(|source| source.excess > 0.0).find_map(|source| self.best_move_from(*source, &underloaded))
    }

    fn best_move_from(&self, source: Imbalance, underloaded: &BTreeMap<StoreId, Imbalance>) -> Option<Proposal<'a>> {
        let leaving = source.store;
        let mut best: Option<Proposal<'a>> = None;
        for group in &self.map.groups {
            if !group.members.contains(&leaving.0) || !self.can_take_optional_move(group) {
                continue;
            }
            let in_zone = self.neighbours(group, leaving).in_zone;
            let bytes = self.group_bytes(group);
            for candidate in replacements(self.map, group, leaving) {
                let Some(target) = underloaded.get(&candidate.id()) else { continue };
                // The gain is in proportion to what the move takes off the squares of the two stores' errors.
                let gain = bytes * (source.excess - target.excess - bytes * HYSTERESIS);
                let is_as_safe =
                    candidate.members_in_zone <= in_zone && self.has_own_host(group, leaving, candidate.store);
                if is_as_safe
                    && (source.is_worth_a_move() || target.is_worth_a_move())
                    && gain > best.as_ref().map_or(0.0, |best| best.gain)
                {
                    let moving = Move { joining: candidate.store.id, leaving: leaving.0 };
                    best = Some(Proposal { group, moving, gain });
                }
            }
        }
        best
    }
}
