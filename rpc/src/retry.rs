//! The one retry policy: exponential backoff with jitter, up to a timeout.
//!
//! Without jitter, all the clients that lost a leader at the same moment would come back at the same moment.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use tokio::time::Instant;

use crate::runtime;

/// The first pause is between this and twice this. Each later one doubles.
const FIRST_PAUSE: Duration = Duration::from_millis(5);
/// Pauses stop growing between this and twice this. It is short because it adds to the pause after a failover.
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// The pauses between the attempts of one operation.
#[derive(Debug)]
pub struct Backoff {
    began: Instant,
    /// Made at the first pause: most operations succeed at once, and need no random seed.
    pauses: Option<ExponentialBackoff>,
}

impl Backoff {
    /// Call it just before the first attempt, which is when a timeout begins to run.
    pub fn start() -> Self {
        Self { began: Instant::now(), pauses: None }
    }

    /// Whether the operation has been tried for `timeout`. That is never so for `Duration::MAX`.
    pub fn has_expired(&self, timeout: Duration) -> bool {
        self.began.elapsed() >= timeout
    }

    /// Sleeps before the next attempt.
    pub async fn pause(&mut self) {
        tokio::time::sleep(self.next_pause()).await;
    }

    fn next_pause(&mut self) -> Duration {
        let pauses = self.pauses.get_or_insert_with(|| {
            ExponentialBuilder::new()
                .with_min_delay(FIRST_PAUSE)
                .with_max_delay(LONGEST_PAUSE)
                .without_max_times()
                .with_jitter()
                // The simulation replays a seed exactly only if all randomness comes through `runtime`.
                .with_jitter_seed(runtime::random())
                .build()
        });
        pauses.next().unwrap_or(LONGEST_PAUSE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pauses() -> Vec<Duration> {
        let mut backoff = Backoff::start();
        (0..100).map(|_| backoff.next_pause()).collect()
    }

    #[test]
    fn pauses_double_up_to_a_bound() {
        for (attempt, pause) in pauses().into_iter().enumerate() {
            let least = LONGEST_PAUSE.min(FIRST_PAUSE * (1 << attempt.min(16)));
            assert!((least.mul_f64(0.99)..=least.mul_f64(2.01)).contains(&pause), "pause {attempt} is {pause:?}");
        }
    }

    #[test]
    fn two_operations_do_not_pause_in_step() {
        assert_ne!(pauses(), pauses());
    }
}
