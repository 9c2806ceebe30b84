//! One meter's state, counters and last values.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::durations::Durations;
use super::trend::{Trend, find};
use crate::driver::Identity;
use crate::model::{Group, Metric, Reading, Value};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum MeterState {
    /// Not yet heard from, and not yet given up on.
    #[default]
    Starting,
    Online,
    /// With the reason.
    Offline(String),
}

#[derive(Debug, Clone, Default)]
pub struct MeterStatus {
    pub bus: String,
    pub protocol: &'static str,
    pub address: u16,
    pub interval: Duration,
    /// How often each group is read, by which the page knows a stale value.
    pub group_intervals: BTreeMap<Group, Duration>,
    pub state: MeterState,
    /// When the state last changed.
    pub since: Option<Instant>,
    pub identity: Option<Identity>,
    /// The relay actions and clears that it has, while it is online.
    pub actions: Vec<crate::model::Action>,
    pub polls: u64,
    /// Polls that were due and did not happen, because the line was busy.
    pub missed_polls: u64,
    /// By the kind of error.
    pub errors: BTreeMap<&'static str, u64>,
    pub last_error: Option<String>,
    /// The meter's clock minus ours, in seconds.
    pub clock_offset: Option<f64>,
    pub missed_frames: u64,
    /// How long the last poll took.
    pub latency: Duration,
    /// The readings that hold the last value of some metric, oldest first, with when each came.
    pub latest: Vec<(Instant, Arc<Reading>)>,
    pub durations: Durations,
    pub trend: Trend,
}

impl MeterStatus {
    /// Counts a good poll that took `latency`.
    pub fn polled(&mut self, latency: Duration) {
        self.polls += 1;
        self.latency = latency;
        self.durations.observe(latency);
    }

    /// Keeps a live reading, whose samples are in order of id. This runs for every poll, so it must be cheap.
    pub fn record(&mut self, reading: &Arc<Reading>) {
        let same_metrics = |old: &Reading| {
            old.samples
                .iter()
                .map(|sample| sample.metric)
                .eq(reading.samples.iter().map(|sample| sample.metric))
        };
        self.latest.retain(|(_, old)| !same_metrics(old));
        let now = Instant::now();
        self.latest.push((now, reading.clone()));
        self.trend.record(now, reading);
    }

    /// The last value of `metric`, and when it came.
    pub fn value(&self, metric: Metric) -> Option<(Instant, &Value)> {
        self.latest.iter().rev().find_map(|(at, reading)| Some((*at, find(reading, metric)?)))
    }

    /// Changes state. Values do not outlive the state that they were read in.
    pub fn enter(&mut self, state: MeterState) {
        self.latest.clear();
        self.trend.interrupt();
        self.since = Some(Instant::now());
        self.state = state;
    }
}
