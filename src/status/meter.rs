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
    /// Polls that were due and did not happen, because the bus was busy.
    pub missed_polls: u64,
    /// By the kind of error.
    pub errors: BTreeMap<&'static str, u64>,
    pub last_error: Option<String>,
    /// About the last hundred requests, and how many of them failed. Older ones count for less and less.
    pub recent_requests: f64,
    pub recent_failures: f64,
    /// Values that were read and left out, because they cannot be right.
    pub dropped: u64,
    /// What a technician should know of it now.
    pub warnings: Vec<String>,
    /// The meter's clock minus ours, in seconds.
    pub clock_offset: Option<f64>,
    pub missed_frames: u64,
    /// Of a meter that sends a stream: the frames that came in order, twice, and after a newer one.
    pub frames: u64,
    pub repeated_frames: u64,
    pub late_frames: u64,
    /// How long the last poll took.
    pub latency: Duration,
    /// What later readings have left of each earlier one, oldest first, with when it came. No metric is in two.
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

    /// Counts requests, of which `failed` got no good answer.
    pub fn asked(&mut self, requests: u64, failed: u64) {
        let weight = 0.99_f64.powi(requests.min(1000) as i32);
        self.recent_requests = self.recent_requests * weight + requests as f64;
        self.recent_failures = self.recent_failures * weight + failed as f64;
    }

    /// The share of recent requests that failed, 0 to 1.
    pub fn error_rate(&self) -> f64 {
        self.recent_failures / self.recent_requests.max(1.0)
    }

    /// Keeps a live reading, whose samples are in order of id. This runs for every poll, so it must be cheap.
    pub fn record(&mut self, reading: &Arc<Reading>) {
        let same_metrics = |old: &Reading| {
            old.samples.len() == reading.samples.len()
                && old.samples.iter().zip(&reading.samples).all(|(old, new)| old.metric == new.metric)
        };
        match self.latest.iter().position(|(_, old)| same_metrics(old)) {
            Some(place) => drop(self.latest.remove(place)),
            None => self.latest.retain_mut(|(_, old)| keep_unread(old, reading)),
        }
        let now = Instant::now();
        self.latest.push((now, reading.clone()));
        self.trend.record(now, reading);
    }

    /// The last value of `metric`, and when it came.
    pub fn value(&self, metric: Metric) -> Option<(Instant, &Value)> {
        self.latest.iter().rev().find_map(|(at, reading)| Some((*at, find(reading, metric)?)))
    }

    /// If it is offline already, only the reason changes.
    pub fn go_offline(&mut self, reason: String) {
        self.clock_offset = None;
        match &mut self.state {
            MeterState::Offline(old) => *old = reason,
            _ => self.enter(MeterState::Offline(reason)),
        }
    }

    /// Changes state. Values do not outlive the state that they were read in.
    pub fn enter(&mut self, state: MeterState) {
        self.latest.clear();
        self.trend.interrupt();
        self.since = Some(Instant::now());
        self.state = state;
    }
}

/// Takes the metrics of `new` out of `old`, and returns whether any are left.
fn keep_unread(old: &mut Arc<Reading>, new: &Reading) -> bool {
    let mut read = new.samples.iter().map(|sample| sample.metric).peekable();
    let unread = old.samples.iter().filter(move |sample| {
        while read.next_if(|metric| *metric < sample.metric).is_some() {}
        read.peek() != Some(&sample.metric)
    });
    let count = unread.clone().count();
    if (1..old.samples.len()).contains(&count) {
        let mut samples = Vec::with_capacity(count);
        samples.extend(unread.cloned());
        *old = Arc::new(Reading { time: old.time, samples });
    }
    count > 0
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;

    use super::*;
    use crate::metric;
    use crate::model::Sample;

    #[test]
    fn each_metric_is_kept_once_with_its_last_value_whatever_sets_the_polls_read() {
        let metrics: Vec<Metric> = (0..8).filter_map(|n| metric!("Counter/1").nth(n)).collect();
        let (mut status, mut expected) = (MeterStatus::default(), BTreeMap::new());
        let mut random = fastrand::Rng::with_seed(1);
        for number in 0..500 {
            let read = metrics.iter().filter(|_| random.bool());
            let samples: Vec<Sample> = read.map(|it| Sample::new(*it, Value::integer(number))).collect();
            expected.extend(samples.iter().map(|sample| (sample.metric, sample.value.clone())));
            status.record(&Arc::new(Reading { time: Timestamp::UNIX_EPOCH, samples }));
            assert!(expected.iter().all(|(metric, value)| status.value(*metric).unwrap().1 == value));
            assert_eq!(status.latest.iter().map(|(_, it)| it.samples.len()).sum::<usize>(), expected.len());
        }
    }
}
