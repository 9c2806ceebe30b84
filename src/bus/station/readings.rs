//! Turns what a driver returns into what is published. It does no I/O.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::config::Meter;
use crate::driver::{FrameStep, Identity};
use crate::metric;
use crate::model::{Decimal, Group, Metric, MetricSet, Reading, Sample, Value};
use crate::status::MeterStatus;

/// Streamed frames are held this long, to be published together.
const BATCH: Duration = Duration::from_millis(100);

/// The samples that are `wanted`, in order of id, and whether all that are `owed` came. One that did not is
/// unknown, so that its last value cannot pass for fresh.
pub fn select(
    mut samples: Vec<Sample>,
    wanted: &MetricSet,
    owed: impl Fn(Metric) -> bool,
) -> (Vec<Sample>, bool) {
    samples.sort_unstable_by_key(|sample| sample.metric);
    if samples.iter().map(|sample| sample.metric).eq(wanted.iter()) {
        return (samples, true);
    }
    let (mut chosen, mut whole) = (Vec::with_capacity(wanted.iter().len()), true);
    let mut samples = samples.into_iter().peekable();
    for metric in wanted.iter() {
        while samples.next_if(|sample| sample.metric < metric).is_some() {}
        match samples.next_if(|sample| sample.metric == metric) {
            Some(sample) => chosen.push(sample),
            None if owed(metric) => {
                whole = false;
                chosen.push(Sample::new(metric, Value::Unknown));
            }
            None => {}
        }
    }
    (chosen, whole)
}

pub fn properties(config: &Meter, identity: &Identity) -> Vec<Sample> {
    let text = |text: &str| (!text.is_empty()).then(|| Value::text(text));
    let values = [
        (metric!("Properties/Model"), text(&identity.model)),
        (metric!("Properties/Firmware"), text(&identity.firmware)),
        (metric!("Properties/SerialNumber"), text(&identity.serial_number)),
        (metric!("Properties/Wiring"), text(&identity.wiring)),
        (metric!("Properties/Protocol"), text(config.protocol.name)),
        (metric!("Properties/Address"), Some(Value::integer(config.driver.address))),
        (metric!("Properties/PTRatio"), identity.pt_ratio.map(Value::Number)),
        (metric!("Properties/CTPrimary"), identity.ct_primary.map(Value::Number)),
    ];
    values.into_iter().filter_map(|(metric, value)| Some(Sample::new(metric, value?))).collect()
}

/// The text of the event for a changed setup.
pub fn setup_change(old: &Identity, new: &Identity) -> String {
    let number = |number: Option<Decimal>| number.map(|number| number.to_string()).unwrap_or_default();
    let fields = |meter: &Identity| {
        [meter.wiring.clone(), number(meter.pt_ratio), number(meter.ct_primary), meter.firmware.clone()]
    };
    let changes =
        ["wiring", "PT ratio", "CT primary", "firmware"].into_iter().zip(fields(old)).zip(fields(new));
    let changes: Vec<String> = changes
        .filter(|((_, old), new)| old != new)
        .map(|((name, old), new)| format!("{name} {old} to {new}"))
        .collect();
    if changes.is_empty() { "Setup changed".into() } else { format!("Setup changed: {}", changes.join(", ")) }
}

/// What the agent itself measures of a meter.
pub fn health_metrics(config: &Meter, streams: bool, has_clock: bool) -> impl Iterator<Item = Metric> {
    let link = [
        metric!("Link/Polls"),
        metric!("Link/Errors"),
        metric!("Link/ResponseTime"),
        metric!("Link/PollInterval"),
    ];
    let optional =
        [streams.then_some(metric!("Link/MissedFrames")), has_clock.then_some(metric!("Clock/Offset"))];
    let all = link.into_iter().chain(optional.into_iter().flatten());
    all.filter(|metric| config.interval_of(Group::Health).is_some() && config.selects(*metric))
}

pub fn health(metric: Metric, status: &MeterStatus, achieved: Option<Duration>) -> Value {
    let count = |count: u64| Value::integer(count.cast_signed());
    let rounded = |number: Option<f64>, exponent: i8| {
        number.map_or(Value::Unknown, |number| Value::rounded(number, exponent))
    };
    match metric {
        _ if metric == metric!("Link/Polls") => count(status.polls),
        _ if metric == metric!("Link/Errors") => count(status.errors.values().sum()),
        _ if metric == metric!("Link/MissedFrames") => count(status.missed_frames),
        _ if metric == metric!("Link/ResponseTime") => rounded(Some(status.latency.as_secs_f64() * 1e3), -1),
        _ if metric == metric!("Link/PollInterval") => rounded(achieved.map(|time| time.as_secs_f64()), -2),
        _ => rounded(status.clock_offset, -3),
    }
}

/// Synchrophasor frames on their way out.
#[derive(Debug)]
pub struct Stream {
    pub due: Instant,
    pub frames: Vec<Arc<Reading>>,
    metrics: MetricSet,
    flush_at: Instant,
}

impl Stream {
    pub fn new(metrics: MetricSet, frames: Vec<Arc<Reading>>) -> Self {
        Self { due: Instant::now(), frames, metrics, flush_at: Instant::now() }
    }

    /// Takes one look at the stream, and returns a batch if one is due.
    pub fn take(&mut self, step: FrameStep) -> Vec<Arc<Reading>> {
        let now = Instant::now();
        self.due = now + step.again_in;
        if let Some(Reading { time, samples }) = step.frame {
            self.frames.push(Arc::new(Reading { time, samples: select(samples, &self.metrics, |_| true).0 }));
        }
        if self.frames.is_empty() || self.due < self.flush_at {
            return Vec::new();
        }
        self.flush_at = now + BATCH;
        std::mem::take(&mut self.frames)
    }
}
