//! A meter's present values, and whether each is still to be believed.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use crate::model::{Metric, Value};
use crate::status::MeterStatus;

/// A value is stale after this many of its intervals, and never sooner than `MIN_STALE_AGE`.
const STALE_INTERVALS: u32 = 3;
const MIN_STALE_AGE: Duration = Duration::from_secs(3);

/// The last value of each metric, and when it came. The catalogue's come first, and declared ones follow by name.
pub fn latest(meter: &MeterStatus) -> Vec<(Metric, Instant, &Value)> {
    let mut values = BTreeMap::new();
    for (at, reading) in &meter.latest {
        values.extend(reading.samples.iter().map(|sample| (sample.metric, (*at, &sample.value))));
    }
    let mut values: Vec<_> = values.into_iter().map(|(metric, (at, value))| (metric, at, value)).collect();
    values.sort_by_key(|(metric, ..)| metric.is_declared().then(|| metric.name()));
    values
}

/// Whether a value that came `at` is overdue.
pub fn is_stale(meter: &MeterStatus, metric: Metric, at: Instant) -> bool {
    let (last_read, interval) = match meter.group_intervals.get(&metric.group()) {
        Some(interval) => (at, *interval),
        // A group whose interval is not known may be a slow one, so the meter as a whole is judged.
        None => (meter.latest.last().map_or(at, |(newest, _)| *newest), meter.interval),
    };
    last_read.elapsed() > interval.saturating_mul(STALE_INTERVALS).max(MIN_STALE_AGE)
}

/// Never negative, though the clock may have been set back.
pub fn seconds_since(time: Timestamp) -> f64 {
    Timestamp::now().duration_since(time).as_secs_f64().max(0.0)
}
