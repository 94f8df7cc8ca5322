//! Telling a missed copy from a put that is still on its way.

use std::collections::BTreeMap;

/// Rounds after which a bucket is listed even though its difference keeps changing.
const RESTLESS_ROUNDS: u32 = 8;

/// The buckets of one group that differ from one peer's.
#[derive(Debug, Default)]
pub struct Gaps(BTreeMap<u8, Gap>);

#[derive(Debug)]
struct Gap {
    /// Digests are sums, so this stays the same while both stores gain the same values.
    difference: u64,
    /// Whether the bucket was listed when it had this difference.
    listed: bool,
    /// Rounds until it is listed in any case.
    wait: u32,
}

impl Gaps {
    /// Takes one round's digests, and gives the buckets to list now.
    pub fn observe(&mut self, ours: &[u64], theirs: &[u64]) -> Vec<u8> {
        let mut before = std::mem::take(&mut self.0);
        let mut due = Vec::new();
        for (bucket, (ours, theirs)) in (0..=u8::MAX).zip(ours.iter().zip(theirs)) {
            let difference = theirs.wrapping_sub(*ours);
            let (listed, wait) = match before.remove(&bucket) {
                _ if difference == 0 => continue,
                None => (false, RESTLESS_ROUNDS),
                Some(gap) if gap.difference != difference => (false, gap.wait.min(RESTLESS_ROUNDS).saturating_sub(1)),
                Some(gap) if gap.listed => (true, gap.wait.saturating_sub(1)),
                Some(_) => (false, 0),
            };
            self.0.insert(bucket, Gap { difference, listed, wait });
            if wait == 0 {
                due.push(bucket);
            }
        }
        due
    }

    /// Leaves buckets that were just listed alone for some rounds, unless their difference changes.
    pub fn rest(&mut self, buckets: &[u8], rounds: u32) {
        for bucket in buckets {
            self.0.entry(*bucket).and_modify(|gap| (gap.listed, gap.wait) = (true, rounds));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_lasting_difference_is_listed() {
        let mut gaps = Gaps::default();
        // Bucket 0 lacks a value while both stores gain others. In bucket 1 a put is on its way.
        assert!(gaps.observe(&[10, 0], &[17, 5]).is_empty());
        assert_eq!(gaps.observe(&[30, 5], &[37, 9]), [0]);
        gaps.rest(&[0], 2);
        assert!(gaps.observe(&[30, 9], &[37, 9]).is_empty());
        assert_eq!(gaps.observe(&[30, 9], &[37, 9]), [0]);
    }

    #[test]
    fn a_difference_that_keeps_changing_is_listed_in_the_end() {
        let mut gaps = Gaps::default();
        assert_eq!(
            (1..100).position(|theirs| !gaps.observe(&[0], &[theirs]).is_empty()),
            Some(RESTLESS_ROUNDS as usize)
        );
    }
}
