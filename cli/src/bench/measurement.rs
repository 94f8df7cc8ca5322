//! Counts and times the calls of a workload, and formats the result.

use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::{Value, json};

/// How many latencies each client keeps. Beyond that, each call's latency replaces the oldest.
const MAX_LATENCY_SAMPLES: usize = 1 << 16;

/// The calls that one client made, or those of all clients together.
#[derive(Default)]
pub struct CallStats {
    pub calls: u64,
    pub bytes: u64,
    latencies: Vec<Duration>,
}

impl CallStats {
    /// Runs `call`, and records its latency and the `bytes` that it moves.
    pub async fn record<T>(&mut self, bytes: u64, call: impl Future<Output = Result<T>>) -> Result<T> {
        let began = Instant::now();
        let outcome = call.await?;
        match self.latencies.get_mut(self.calls as usize % MAX_LATENCY_SAMPLES) {
            Some(oldest) => *oldest = began.elapsed(),
            None => self.latencies.push(began.elapsed()),
        }
        self.calls += 1;
        self.bytes += bytes;
        Ok(outcome)
    }
}

/// What a workload's rate counts.
#[derive(Clone, Copy)]
pub enum RateUnit {
    Megabytes,
    Calls,
}

impl RateUnit {
    fn label(self) -> &'static str {
        match self {
            Self::Megabytes => "MB/s",
            Self::Calls => "op/s",
        }
    }
}

/// The result of one workload.
pub struct Measurement {
    workload: String,
    unit: RateUnit,
    seconds: f64,
    /// The sum over all clients, with the latencies sorted.
    total: CallStats,
}

impl Measurement {
    pub fn new(workload: String, unit: RateUnit, elapsed: Duration, per_client: Vec<CallStats>) -> Self {
        let mut total = CallStats::default();
        for stats in per_client {
            total.calls += stats.calls;
            total.bytes += stats.bytes;
            total.latencies.extend(stats.latencies);
        }
        total.latencies.sort_unstable();
        Self { workload, unit, seconds: elapsed.as_secs_f64(), total }
    }

    fn rate(&self) -> f64 {
        let amount = match self.unit {
            RateUnit::Megabytes => self.total.bytes as f64 / 1e6,
            RateUnit::Calls => self.total.calls as f64,
        };
        amount / self.seconds
    }

    /// A percentile of the latencies, by nearest rank, in milliseconds. It is 0 if there was no call.
    fn percentile_ms(&self, percent: usize) -> f64 {
        let index = (self.total.latencies.len() * percent).div_ceil(100).saturating_sub(1);
        self.total.latencies.get(index).map_or(0.0, |latency| latency.as_secs_f64() * 1e3)
    }

    pub fn to_json(&self) -> Value {
        json!({
            "workload": self.workload,
            "rate": self.rate(),
            "unit": self.unit.label(),
            "seconds": self.seconds,
            "calls": self.total.calls,
            "bytes": self.total.bytes,
            "medianMs": self.percentile_ms(50),
            "p99Ms": self.percentile_ms(99),
        })
    }

    pub fn to_line(&self) -> String {
        let rate = format!("{:9} {:9.1} {}", self.workload, self.rate(), self.unit.label());
        match self.unit {
            RateUnit::Megabytes => rate,
            RateUnit::Calls => {
                let median = self.percentile_ms(50);
                let p99 = self.percentile_ms(99);
                format!("{rate}   median {median:.2} ms, 99% within {p99:.2} ms")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_measurement_sums_its_clients_and_merges_their_latencies() {
        let client = |first_ms: u64| {
            let latencies = (first_ms..=100).step_by(2).map(Duration::from_millis).collect();
            CallStats { calls: 50, bytes: 3_000_000, latencies }
        };
        let line =
            |unit| Measurement::new("w".into(), unit, Duration::from_secs(2), vec![client(2), client(1)]).to_line();
        assert_eq!(line(RateUnit::Megabytes), "w               3.0 MB/s");
        assert_eq!(line(RateUnit::Calls), "w              50.0 op/s   median 50.00 ms, 99% within 99.00 ms");
    }
}
