//! Which moves to begin and end: repair first, the most endangered groups foremost; then draining; then spreading copies
//! over hosts and zones; then levelling.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use blobweave_core::placement::majority;
use blobweave_proto::v1::{ClusterMap, Copied, Group, Move, Store, StoreProfile, StoreRole};

use crate::manager::state::map::{NODE_COPIES, find, id_of, is_in, live};
use crate::manager::state::moves::{involves, successors};
use crate::manager::state::record::move_step::Step;
use crate::manager::state::record::{MoveStep, Regroup};

/// Moves that one store is the target of at once.
const MOVES_PER_STORE: usize = 8;
/// Levelling begins when a store is off its share by this part of it, and by more than chance would explain.
const UNEVEN: f64 = 0.15;
const CHANCE_DEVIATIONS: f64 = 4.0;
const USUAL_PAGE_BYTES: f64 = (1 << 20) as f64;
/// Levelling goes on while a store is off its share by this part.
const LEVEL: f64 = 0.05;

/// What the leader knows besides the map.
#[derive(Debug, Default)]
pub struct Facts {
    /// Stores that are down and no longer waited for.
    pub gone: BTreeSet<u64>,
    /// By joining store.
    pub copied: BTreeMap<u64, Vec<Copied>>,
    /// Of one copy of each group.
    pub group_bytes: BTreeMap<u32, u64>,
}

pub struct Planner<'a> {
    map: &'a ClusterMap,
    facts: &'a Facts,
    /// For each store: its bytes and its groups once all moves have ended, and the working moves towards it.
    outlook: BTreeMap<u64, Outlook>,
    steps: BTreeMap<u32, MoveStep>,
    /// How many the stores are in.
    zones: usize,
}

#[derive(Debug, Default, Clone, Copy)]
struct Outlook {
    bytes: f64,
    capacity: f64,
    groups: usize,
    incoming: usize,
}

impl<'a> Planner<'a> {
    pub fn new(map: &'a ClusterMap, facts: &'a Facts) -> Self {
        let capacity = |store: &Store| store.load.map_or(0, |load| load.capacity_bytes).max(1) as f64;
        let outlook =
            map.stores.iter().map(|store| (id_of(store), Outlook { capacity: capacity(store), ..Outlook::default() }));
        let zones: BTreeSet<&str> =
            map.stores.iter().filter_map(|store| Some(&*store.profile.as_ref()?.zone)).collect();
        let mut planner = Self { map, facts, outlook: outlook.collect(), steps: BTreeMap::new(), zones: zones.len() };
        for group in &map.groups {
            group.members.iter().for_each(|member| planner.count(group, *member, 1));
            if let Some(moving) = group.r#move {
                planner.expect(group, moving);
            }
        }
        planner
    }

    fn bytes(&self, group: &Group) -> f64 {
        self.facts.group_bytes.get(&group.id).copied().unwrap_or_default() as f64
    }

    fn count(&mut self, group: &Group, store: u64, sign: i8) {
        let bytes = self.bytes(group) * f64::from(sign);
        if let Some(outlook) = self.outlook.get_mut(&store) {
            (outlook.bytes, outlook.groups) =
                (outlook.bytes + bytes, outlook.groups.saturating_add_signed(sign.into()));
        }
    }

    fn expect(&mut self, group: &Group, moving: Move) {
        self.count(group, moving.leaving, -1);
        self.count(group, moving.joining, 1);
        // A move that waits for members to come back must not keep others from beginning.
        let works = self.is_enough(group, |member| self.is_up(member));
        self.outlook.entry(moving.joining).or_default().incoming += usize::from(works);
    }

    fn of(&self, store: u64) -> Outlook {
        self.outlook.get(&store).copied().unwrap_or_default()
    }

    fn is_up(&self, store: u64) -> bool {
        find(self.map, store).is_some_and(|store| store.up)
    }

    fn profile(&self, store: u64) -> Option<&'a StoreProfile> {
        find(self.map, store)?.profile.as_ref()
    }

    fn is_draining(&self, store: u64) -> bool {
        find(self.map, store).is_some_and(|store| store.draining)
    }

    /// Whether these members, with those that are lost for good, meet every majority of the group.
    fn is_enough(&self, group: &Group, is_source: impl Fn(u64) -> bool) -> bool {
        let counts = |member: &&u64| is_source(**member) || find(self.map, **member).is_some_and(|store| store.lost);
        group.members.iter().filter(counts).count() + majority(group.members.len()) > group.members.len()
    }

    fn push(&mut self, group: &Group, step: Step) {
        if let Step::Begin(moving) = step {
            self.expect(group, moving);
        }
        self.steps.insert(group.id, MoveStep { group: group.id, changed_at: group.changed_at, step: Some(step) });
    }

    pub fn end_moves(&mut self) {
        for group in &self.map.groups {
            let Some(Move { joining, .. }) = group.r#move else { continue };
            let mut reports = self.facts.copied.get(&joining).into_iter().flatten();
            let report = reports.find(|report| (report.group, report.changed_at) == (group.id, group.changed_at));
            let is_whole = |report: &Copied| {
                let is_source = |member: u64| report.sources.contains(&member);
                group.members.iter().all(|member| is_source(*member) || !self.is_up(*member))
                    && self.is_enough(group, is_source)
            };
            if self.facts.gone.contains(&joining) || self.is_draining(joining) {
                self.push(group, Step::End(false));
            } else if self.is_up(joining) && report.is_some_and(is_whole) {
                self.push(group, Step::End(true));
            }
        }
    }

    /// How many of a group's members, other than `member`, pass a test.
    fn count_others(&self, group: &Group, member: u64, passes: impl Fn(&StoreProfile) -> bool) -> usize {
        group.members.iter().filter(|other| **other != member && self.profile(**other).is_some_and(&passes)).count()
    }

    /// How many other members are on a member's host, and in its zone.
    fn neighbours(&self, group: &Group, member: u64) -> (usize, usize) {
        let Some(own) = self.profile(member) else { return (0, 0) };
        let on_host = self.count_others(group, member, |other| other.host == own.host);
        (on_host, self.count_others(group, member, |other| other.zone == own.zone))
    }

    /// Whether `joining` would have a host to itself in the place of `leaving`.
    fn is_apart(&self, group: &Group, leaving: u64, joining: &StoreProfile) -> bool {
        self.count_others(group, leaving, |other| other.host == joining.host) == 0
    }

    /// Whether a group can take a move that it does not need.
    fn can_move(&self, group: &Group) -> bool {
        group.r#move.is_none()
            && !self.steps.contains_key(&group.id)
            && group.members.iter().all(|member| self.is_up(*member))
    }

    /// Whether another store would keep the member's copy further from the others. Groups are made from the stores
    /// that are up at the time, and hosts can be named anew.
    fn is_crowded(&self, group: &Group, member: u64) -> bool {
        let (on_host, in_zone) = self.neighbours(group, member);
        let is_better = |(store, its_zone): (&StoreProfile, usize)| {
            self.is_apart(group, member, store) && (on_host > 0 || its_zone < in_zone)
        };
        (on_host > 0 || in_zone > 0 && self.zones > 1)
            && group.members.iter().all(|member| self.is_up(*member) && !self.is_draining(*member))
            && successors(self.map, group, member).into_iter().any(is_better)
    }

    /// The member that a group should be rid of, or 0 if it should grow.
    fn need(&self, group: &Group) -> Option<u64> {
        let members = || group.members.iter().copied();
        let should_grow = group.role() == StoreRole::MetadataShard && group.members.len() < NODE_COPIES;
        let is_misplaced = |member: &u64| self.profile(*member).is_some_and(|it| !is_in(it, &group.pool));
        (members().filter(|member| self.facts.gone.contains(member)))
            .chain(members().filter(|member| self.is_draining(*member)))
            .chain(members().filter(is_misplaced))
            .chain(should_grow.then_some(0))
            .chain(members().filter(|member| self.is_crowded(group, *member)))
            .find(|leaving| !successors(self.map, group, *leaving).is_empty())
    }

    /// Whether some group waits for a move that is not mere levelling.
    pub fn has_needs(&self) -> bool {
        self.map.groups.iter().any(|group| self.need(group).is_some())
    }

    pub fn meet_needs(&mut self) {
        let idle = self.map.groups.iter().filter(|group| group.r#move.is_none());
        let mut needy: Vec<(&Group, u64)> = idle.filter_map(|group| Some((group, self.need(group)?))).collect();
        needy.sort_by_key(|(group, _)| {
            let up = group.members.iter().filter(|member| self.is_up(**member)).count();
            (up == group.members.len(), up, std::cmp::Reverse(self.bytes(group) as u64))
        });
        for (group, leaving) in needy {
            let rank = |(store, in_zone): &(&StoreProfile, usize)| {
                let outlook = self.of(store.id);
                (*in_zone, ((outlook.bytes + self.bytes(group)).max(0.0) / outlook.capacity).to_bits(), outlook.groups)
            };
            let best = successors(self.map, group, leaving).into_iter().min_by_key(rank).map(|(store, _)| store.id);
            // With nothing to copy from, there is nothing to be done until a member is back or is given up.
            let has_source = group.members.iter().any(|member| self.is_up(*member)) || self.is_enough(group, |_| false);
            if let Some(joining) = best.filter(|best| has_source && self.of(*best).incoming < MOVES_PER_STORE) {
                self.push(group, Step::Begin(Move { joining, leaving }));
            }
        }
    }

    /// Gives each store of an ephemeral pool about as many groups, since a newcomer gets none of its own.
    pub fn spread_ephemeral(&mut self) {
        for group in &self.map.groups {
            let can_move = self.can_move(group);
            let ephemeral = group.members.iter().copied().filter(|it| self.profile(*it).is_some_and(|it| it.ephemeral));
            let moves = ephemeral.filter(|_| can_move).flat_map(|leaving| {
                let (_, in_zone_now) = self.neighbours(group, leaving);
                let successors = successors(self.map, group, leaving).into_iter();
                let successors = successors.filter(move |(store, in_zone)| store.ephemeral && *in_zone <= in_zone_now);
                successors.map(move |(store, _)| Move { joining: store.id, leaving })
            });
            let gain = |moving: &Move| self.of(moving.leaving).groups.saturating_sub(self.of(moving.joining).groups);
            let best = moves.filter(|moving| self.of(moving.joining).incoming < MOVES_PER_STORE).max_by_key(gain);
            if let Some(moving) = best.filter(|moving| gain(moving) > 1) {
                self.push(group, Step::Begin(moving));
            }
        }
    }

    /// For each store of a role, by how many bytes it is above its share, and that share.
    fn excesses(&self, role: StoreRole, bytes: impl Fn(u64) -> f64) -> Vec<(u64, f64, f64)> {
        let stores: Vec<u64> = live(self.map, role, "").map(|store| store.id).collect();
        let fill = stores.iter().map(|id| bytes(*id)).sum::<f64>()
            / stores.iter().map(|id| self.of(*id).capacity).sum::<f64>();
        stores
            .into_iter()
            .map(|id| (id, bytes(id) - fill * self.of(id).capacity, fill * self.of(id).capacity))
            .collect()
    }

    /// Judged by the size of the stores' files, so that it needs no survey.
    pub fn is_uneven(&self, role: StoreRole) -> bool {
        let load = |id: u64| find(self.map, id).and_then(|store| store.load);
        let is_off = |(_, excess, share): &(u64, f64, f64)| {
            excess.abs() > (UNEVEN * share).max(CHANCE_DEVIATIONS * (share * USUAL_PAGE_BYTES).sqrt())
        };
        live(self.map, role, "").all(|store| load(store.id).is_some())
            && self.excesses(role, |id| load(id).map_or(0, |load| load.stored_bytes) as f64).iter().any(is_off)
    }

    /// Moves groups from stores above their share to stores below it. It returns whether it found any worth moving.
    pub fn level(&mut self, role: StoreRole) -> bool {
        let mut any = false;
        while let Some((group, moving)) = self.best_levelling(role) {
            any = true;
            if self.of(moving.joining).incoming >= MOVES_PER_STORE {
                break;
            }
            self.push(group, Step::Begin(moving));
        }
        any
    }

    fn best_levelling(&self, role: StoreRole) -> Option<(&'a Group, Move)> {
        let mut stores = self.excesses(role, |id| self.of(id).bytes);
        stores.sort_by(|(_, a, a_share), (_, b, b_share)| (b / b_share).total_cmp(&(a / a_share)));
        let under: BTreeMap<u64, (f64, f64)> =
            stores.iter().filter(|store| store.1 < 0.0).map(|store| (store.0, (-store.1, store.2))).collect();
        stores.iter().filter(|store| store.1 > 0.0).find_map(|&(leaving, excess, share)| {
            let mut best: Option<(f64, &'a Group, Move)> = None;
            for group in self.map.groups.iter().filter(|group| group.members.contains(&leaving) && self.can_move(group))
            {
                let (_, in_zone_now) = self.neighbours(group, leaving);
                for (store, in_zone) in successors(self.map, group, leaving) {
                    let Some(&(deficit, its_share)) = under.get(&store.id) else { continue };
                    let bytes = self.bytes(group);
                    // What the move takes off the squares of the two stores' errors. A group is never sent back.
                    let gain = bytes * (excess + deficit - bytes * 1.25);
                    let is_safe = in_zone <= in_zone_now && self.is_apart(group, leaving, store);
                    if is_safe
                        && (excess > LEVEL * share || deficit > LEVEL * its_share)
                        && gain > best.map_or(0.0, |best| best.0)
                    {
                        best = Some((gain, group, Move { joining: store.id, leaving }));
                    }
                }
            }
            best.map(|(_, group, moving)| (group, moving))
        })
    }

    pub fn finish(self) -> Option<Regroup> {
        let unused = |id: &u64| !self.map.groups.iter().any(|group| involves(group, *id));
        let gone: Vec<u64> = self.facts.gone.iter().copied().filter(unused).collect();
        (!gone.is_empty() || !self.steps.is_empty())
            .then(|| Regroup { steps: self.steps.into_values().collect(), gone })
    }
}
