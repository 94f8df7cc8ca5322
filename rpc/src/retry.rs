//! The one retry policy: exponential backoff with jitter, up to a timeout.
//!
//! Without jitter, all the clients that lost a leader at the same moment would come back at the same moment.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use tokio::time::Instant;

use crate::runtime;

// Jitter lengthens each pause by up to its own length, so a pause lies between one of these bounds and twice that.
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// The pause during which an election ends adds to the failover time, so the search for a leader backs off less far.
const LONGEST_FAILOVER_PAUSE: Duration = Duration::from_millis(50);
const FIRST_COSTLY_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_COSTLY_PAUSE: Duration = Duration::from_secs(2);
const FIRST_OUTSIDE_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_OUTSIDE_PAUSE: Duration = Duration::from_secs(8);

/// The pauses between the attempts of one operation. Each pause is about twice the one before, up to a bound.
#[derive(Debug)]
pub struct Backoff {
    began: Instant,
    first_pause: Duration,
    longest_pause: Duration,
    /// Made at the first pause: most operations succeed at once, and need no random seed.
    pauses: Option<ExponentialBackoff>,
}

impl Backoff {
    /// Starts the clock for [`Backoff::has_expired`], so call this just before the first attempt.
    pub fn start() -> Self {
        Self { began: Instant::now(), first_pause: FIRST_PAUSE, longest_pause: LONGEST_PAUSE, pauses: None }
    }

    /// Like [`Backoff::start`], for a loop that looks for the leader. No pause is longer than 100 ms.
    pub fn start_for_failover() -> Self {
        Self { longest_pause: LONGEST_FAILOVER_PAUSE, ..Self::start() }
    }

    /// Like [`Backoff::start`], for attempts that load a service which all hosts share, such as the Kubernetes API.
    pub fn start_for_costly_attempts() -> Self {
        Self { first_pause: FIRST_COSTLY_PAUSE, longest_pause: LONGEST_COSTLY_PAUSE, ..Self::start() }
    }

    /// Like [`Backoff::start`], for background work on a service that may be throttling us, such as the archive.
    pub fn start_for_outside_service() -> Self {
        Self { first_pause: FIRST_OUTSIDE_PAUSE, longest_pause: LONGEST_OUTSIDE_PAUSE, ..Self::start() }
    }

    /// Whether the operation has been tried for `timeout`. That is never so for `Duration::MAX`.
    pub fn has_expired(&self, timeout: Duration) -> bool {
        self.began.elapsed() >= timeout
    }

    /// Sleeps before the next attempt.
    pub async fn pause(&mut self) {
        tokio::time::sleep(self.next_pause()).await;
    }

    /// For a caller that sleeps by itself.
    pub fn next_pause(&mut self) -> Duration {
        let pauses = self.pauses.get_or_insert_with(|| {
            ExponentialBuilder::new()
                .with_min_delay(self.first_pause)
                .with_max_delay(self.longest_pause)
                .without_max_times()
                .with_jitter()
                // The simulation replays a seed exactly only if all randomness comes through `runtime`.
                .with_jitter_seed(runtime::random())
                .build()
        });
        pauses.next().unwrap_or(self.longest_pause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pauses(mut backoff: Backoff) -> Vec<Duration> {
        (0..100).map(|_| backoff.next_pause()).collect()
    }

    #[test]
    fn pauses_double_up_to_a_bound() {
        let policies = [
            (Backoff::start(), FIRST_PAUSE, LONGEST_PAUSE),
            (Backoff::start_for_failover(), FIRST_PAUSE, LONGEST_FAILOVER_PAUSE),
            (Backoff::start_for_costly_attempts(), FIRST_COSTLY_PAUSE, LONGEST_COSTLY_PAUSE),
            (Backoff::start_for_outside_service(), FIRST_OUTSIDE_PAUSE, LONGEST_OUTSIDE_PAUSE),
        ];
        for (backoff, first, bound) in policies {
            for (attempt, pause) in pauses(backoff).into_iter().enumerate() {
                let least = bound.min(first * (1 << attempt.min(16)));
                assert!((least.mul_f64(0.99)..=least.mul_f64(2.01)).contains(&pause), "pause {attempt} is {pause:?}");
            }
        }
    }

    #[test]
    fn two_operations_do_not_pause_in_step() {
        assert_ne!(pauses(Backoff::start()), pauses(Backoff::start()));
    }
}
