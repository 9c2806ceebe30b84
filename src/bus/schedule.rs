//! When each of a meter's metrics is due. It does no I/O.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::config::Meter;
use crate::model::{Metric, MetricSet};

/// The metrics that share an interval.
#[derive(Debug)]
struct Cadence {
    interval: Duration,
    metrics: MetricSet,
    due: Instant,
    /// When they were last read.
    last: Option<Instant>,
}

#[derive(Debug, Default)]
pub struct Schedule {
    /// The fastest first.
    cadences: Vec<Cadence>,
    /// The metrics of each combination of cadences that has been due, by a bit for each.
    unions: BTreeMap<u32, MetricSet>,
    /// The time between the last two polls of the fastest cadence.
    achieved: Option<Duration>,
}

impl Schedule {
    /// Everything is due at once. With no metrics there is still one empty cadence, to see the meter die.
    pub fn new(config: &Meter, metrics: &MetricSet, now: Instant) -> Self {
        let mut by_interval: BTreeMap<Duration, Vec<Metric>> = BTreeMap::new();
        for metric in metrics.iter() {
            by_interval
                .entry(config.interval_of(metric.group()).unwrap_or(config.interval))
                .or_default()
                .push(metric);
        }
        if by_interval.is_empty() {
            by_interval.insert(config.interval, Vec::new());
        }
        let cadence = |(interval, metrics): (Duration, Vec<Metric>)| Cadence {
            interval,
            metrics: metrics.into_iter().collect(),
            due: now,
            last: None,
        };
        Self { cadences: by_interval.into_iter().map(cadence).collect(), ..Self::default() }
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.cadences.iter().map(|cadence| cadence.due).min()
    }

    /// All that is due at `now`, to be read in one poll.
    pub fn wanted(&mut self, now: Instant) -> MetricSet {
        let due = || self.cadences.iter().enumerate().filter(|(_, cadence)| cadence.due <= now);
        let mask = due().fold(0, |mask, (place, _)| mask | 1 << place);
        self.unions
            .entry(mask)
            .or_insert_with(|| due().flat_map(|(_, cadence)| cadence.metrics.iter()).collect())
            .clone()
    }

    /// What was due at `now` has been read. Returns how many polls were skipped before it: they are never made up.
    pub fn done(&mut self, now: Instant, origin: Instant) -> u64 {
        let mut missed = 0;
        for (place, cadence) in self.cadences.iter_mut().enumerate().filter(|(_, cadence)| cadence.due <= now)
        {
            let interval = cadence.interval.as_nanos().max(1);
            let into_period = Duration::from_nanos((now.duration_since(origin).as_nanos() % interval) as u64);
            if let Some(last) = cadence.last.replace(now).filter(|_| place == 0) {
                missed = (now.duration_since(cadence.due).as_nanos() / interval) as u64;
                self.achieved = Some(now.duration_since(last));
            }
            cadence.due = now + (cadence.interval - into_period);
        }
        missed
    }

    /// Brings forward the cadences that hold a metric which passes `touched`.
    pub fn hasten(&mut self, now: Instant, touched: impl Fn(Metric) -> bool) {
        for cadence in self.cadences.iter_mut().filter(|cadence| cadence.metrics.iter().any(&touched)) {
            cadence.due = cadence.due.min(now);
        }
    }

    pub fn achieved(&self) -> Option<Duration> {
        self.achieved
    }

    /// How many times longer than asked the last interval was.
    pub fn slowdown(&self) -> Option<f64> {
        Some(self.achieved?.div_duration_f64(self.cadences.first()?.interval))
    }
}
