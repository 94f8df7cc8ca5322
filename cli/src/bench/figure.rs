//! What a workload measured.

use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::{Value, json};

/// Each client keeps the latencies of its latest calls.
const SAMPLES: usize = 1 << 16;

/// One client's calls.
#[derive(Default)]
pub struct Tally {
    pub calls: u64,
    pub bytes: u64,
    latencies: Vec<Duration>,
}

impl Tally {
    pub async fn time<T>(&mut self, bytes: u64, call: impl Future<Output = Result<T>>) -> Result<T> {
        let began = Instant::now();
        let outcome = call.await?;
        match self.latencies.get_mut(self.calls as usize % SAMPLES) {
            Some(oldest) => *oldest = began.elapsed(),
            None => self.latencies.push(began.elapsed()),
        }
        (self.calls, self.bytes) = (self.calls + 1, self.bytes + bytes);
        Ok(outcome)
    }
}

pub struct Figure {
    workload: String,
    /// Its rate is of bytes, and not of calls.
    is_bulk: bool,
    seconds: f64,
    all: Tally,
}

impl Figure {
    pub fn new(workload: String, is_bulk: bool, took: Duration, tallies: Vec<Tally>) -> Self {
        let mut all = Tally::default();
        for Tally { calls, bytes, latencies } in tallies {
            (all.calls, all.bytes) = (all.calls + calls, all.bytes + bytes);
            all.latencies.extend(latencies);
        }
        all.latencies.sort_unstable();
        Self { workload, is_bulk, seconds: took.as_secs_f64(), all }
    }

    fn rate(&self) -> (f64, &'static str) {
        let (amount, unit) =
            if self.is_bulk { (self.all.bytes as f64 / 1e6, "MB/s") } else { (self.all.calls as f64, "op/s") };
        (amount / self.seconds, unit)
    }

    /// The latency that this many of a hundred calls kept to.
    fn milliseconds(&self, percent: usize) -> f64 {
        let rank = (self.all.latencies.len() * percent).div_ceil(100).saturating_sub(1);
        self.all.latencies.get(rank).map_or(0.0, |latency| latency.as_secs_f64() * 1e3)
    }

    pub fn json(&self) -> Value {
        let (rate, unit) = self.rate();
        json!({
            "workload": self.workload,
            "rate": rate,
            "unit": unit,
            "seconds": self.seconds,
            "calls": self.all.calls,
            "bytes": self.all.bytes,
            "medianMs": self.milliseconds(50),
            "p99Ms": self.milliseconds(99),
        })
    }

    pub fn line(&self) -> String {
        let ((rate, unit), median, late) = (self.rate(), self.milliseconds(50), self.milliseconds(99));
        let line = format!("{:9} {rate:9.1} {unit}", self.workload);
        if self.is_bulk { line } else { format!("{line}   median {median:.2} ms, 99% within {late:.2} ms") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clients_add_up() {
        let tally = |first: u64| {
            let latencies = (first..=100).step_by(2).map(Duration::from_millis).collect();
            Tally { calls: 50, bytes: 3_000_000, latencies }
        };
        let figure = |is_bulk| Figure::new("w".into(), is_bulk, Duration::from_secs(2), vec![tally(2), tally(1)]);
        assert_eq!(figure(true).line(), "w               3.0 MB/s");
        assert_eq!(figure(false).line(), "w              50.0 op/s   median 50.00 ms, 99% within 99.00 ms");
    }
}
