//! How long a meter's polls take, as a histogram.

use std::time::Duration;

/// In seconds, from Modbus TCP on a LAN to a long packet at 300 baud.
const BOUNDS: [f64; 8] = [0.01, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];

#[derive(Debug, Clone, Default)]
pub struct Durations {
    /// The last counts those above every bound.
    counts: [u64; BOUNDS.len() + 1],
    pub seconds: f64,
}

impl Durations {
    pub fn observe(&mut self, duration: Duration) {
        let seconds = duration.as_secs_f64();
        self.seconds += seconds;
        if let Some(count) = self.counts.get_mut(BOUNDS.partition_point(|bound| *bound < seconds)) {
            *count += 1;
        }
    }

    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// Each upper bound, with the polls between it and the one before.
    pub fn buckets(&self) -> Vec<(f64, u64)> {
        BOUNDS.into_iter().zip(self.counts).collect()
    }
}
