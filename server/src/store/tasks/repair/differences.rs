//! Telling a missed copy from a put that is still in flight, by whether a bucket's difference from a peer lasts.

use std::collections::BTreeMap;

/// After this many rounds, a bucket is listed even though its difference keeps changing.
const MAX_UNSTABLE_ROUNDS: u32 = 8;

/// The buckets of one group whose digests differ from one peer's.
#[derive(Debug, Default)]
pub struct Differences {
    by_bucket: BTreeMap<u8, Difference>,
}

#[derive(Debug)]
struct Difference {
    /// The peer's digest minus ours. Digests are sums, so this stays the same while both stores gain the same values.
    delta: u64,
    /// Whether the bucket was listed when it had this delta.
    was_listed: bool,
    /// The rounds until the bucket is listed in any case. It stays at 0 until that has happened.
    rounds_left: u32,
}

impl Differences {
    /// Takes one round's digests, and returns the buckets that are due to be listed.
    pub fn observe(&mut self, ours: &[u64], theirs: &[u64]) -> Vec<u8> {
        let mut previous = std::mem::take(&mut self.by_bucket);
        let mut due = Vec::new();
        for (bucket, (ours, theirs)) in (0..=u8::MAX).zip(ours.iter().zip(theirs)) {
            let delta = theirs.wrapping_sub(*ours);
            if delta == 0 {
                continue;
            }
            let difference = match previous.remove(&bucket) {
                None => Difference { delta, was_listed: false, rounds_left: MAX_UNSTABLE_ROUNDS },
                Some(old) if old.delta != delta => {
                    let rounds_left = old.rounds_left.min(MAX_UNSTABLE_ROUNDS).saturating_sub(1);
                    Difference { delta, was_listed: false, rounds_left }
                }
                Some(old) if old.was_listed => Difference { rounds_left: old.rounds_left.saturating_sub(1), ..old },
                // The same delta in two rounds is no put in flight.
                Some(old) => Difference { rounds_left: 0, ..old },
            };
            if difference.rounds_left == 0 {
                due.push(bucket);
            }
            self.by_bucket.insert(bucket, difference);
        }
        due
    }

    /// Keeps buckets that were just listed from being due for some rounds, unless their difference changes.
    pub fn postpone(&mut self, buckets: &[u8], rounds: u32) {
        for bucket in buckets {
            if let Some(difference) = self.by_bucket.get_mut(bucket) {
                difference.was_listed = true;
                difference.rounds_left = rounds;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_lasting_difference_is_listed() {
        let mut differences = Differences::default();
        // Bucket 0 lacks a value while both stores gain others. In bucket 1 a put is in flight.
        assert!(differences.observe(&[10, 0], &[17, 5]).is_empty());
        assert_eq!(differences.observe(&[30, 5], &[37, 9]), [0]);
        differences.postpone(&[0], 2);
        assert!(differences.observe(&[30, 9], &[37, 9]).is_empty());
        assert_eq!(differences.observe(&[30, 9], &[37, 9]), [0]);
    }

    #[test]
    fn a_difference_that_keeps_changing_is_listed_in_the_end() {
        let mut differences = Differences::default();
        assert_eq!(
            (1..100).position(|theirs| !differences.observe(&[0], &[theirs]).is_empty()),
            Some(MAX_UNSTABLE_ROUNDS as usize)
        );
    }
}
