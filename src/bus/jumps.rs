//! Notices a jump in magnitude, which may come from a new ratio or wiring mode. It does no I/O.
//!
//! Each jump costs a look at the setup. A load that switches all the time would lose its polls to that. So after a few
//! jumps, only a value beyond all recent ones counts.

use std::time::Duration;

use tokio::time::Instant;

use crate::model::{Group, Kind, Metric, MetricSet, Sample};

/// A change by this share of the larger value is a jump. The step from a 100 A to a 125 A transformer is one.
const JUMP: f32 = 0.15;
/// A smaller change than this is noise, in any unit.
const NOISE: f32 = 0.1;
/// How many jumps in one window count whatever came before.
const ALLOWANCE: u8 = 3;
const WINDOW: Duration = Duration::from_secs(600);

/// The magnitudes of one metric in this window.
#[derive(Debug, Clone, Copy)]
struct Seen {
    last: f32,
    least: f32,
    most: f32,
}

#[derive(Debug, Default)]
pub struct Jumps {
    watched: Box<[(Metric, Option<Seen>)]>,
    window_ends: Option<Instant>,
    allowance: u8,
}

impl Jumps {
    /// Watches those of `metrics` that a ratio scales.
    pub fn new(metrics: &MetricSet) -> Self {
        let is_scaled = |metric: &Metric| match metric.group() {
            Group::Basic => matches!(metric.unit(), "V" | "A" | "kW" | "kVA"),
            Group::Energy => metric.kind() == Kind::Total,
            _ => false,
        };
        Self {
            watched: metrics.iter().filter(is_scaled).map(|metric| (metric, None)).collect(),
            ..Self::default()
        }
    }

    /// Whether these samples, which are in order of id, call for a look at the setup.
    pub fn sees_one(&mut self, samples: &[Sample], now: Instant) -> bool {
        if self.window_ends.is_none_or(|end| now >= end) {
            (self.window_ends, self.allowance) = (Some(now + WINDOW), ALLOWANCE);
            for seen in self.watched.iter_mut().filter_map(|(_, seen)| seen.as_mut()) {
                (seen.least, seen.most) = (seen.last, seen.last);
            }
        }
        let (mut jumped, mut samples) = (false, samples.iter().peekable());
        for (metric, seen) in &mut self.watched {
            while samples.next_if(|sample| sample.metric < *metric).is_some() {}
            let sample = samples.next_if(|sample| sample.metric == *metric);
            let Some(value) = sample.and_then(|sample| sample.value.as_f64()) else { continue };
            let last = value.abs() as f32;
            let before = seen.unwrap_or(Seen { last, least: last, most: last });
            let nearest =
                if self.allowance > 0 { before.last } else { last.max(before.least).min(before.most) };
            jumped |= (last - nearest).abs() > JUMP * last.max(nearest) + NOISE;
            *seen = Some(Seen { last, least: before.least.min(last), most: before.most.max(last) });
        }
        self.allowance = self.allowance.saturating_sub(jumped.into());
        jumped
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metric;
    use crate::model::Value;

    /// A function from a poll's volts and amps to whether it calls for a look.
    fn watch() -> impl FnMut(i32, i32) -> bool {
        let (metrics, now) = ([metric!("Voltage/AN"), metric!("Current/A")], Instant::now());
        let mut jumps = Jumps::new(&metrics.into_iter().collect());
        move |volts, amps| {
            let samples =
                metrics.into_iter().zip([volts, amps]).map(|(it, n)| Sample::new(it, Value::integer(n)));
            jumps.sees_one(&samples.collect::<Vec<_>>(), now)
        }
    }

    #[test]
    fn a_new_ratio_is_a_jump_and_a_drift_is_not() {
        let mut looks = watch();
        assert!((0..100).all(|step| !looks(277, 100 + step)));
        assert!(looks(277, 100) && !looks(277, 100) && looks(480, 100));
    }

    #[test]
    fn a_bursty_load_soon_costs_nothing_and_still_shows_a_new_ratio() {
        let (mut looks, mut random) = (watch(), fastrand::Rng::with_seed(3));
        let count = (0..600).filter(|_| looks(277, random.i32(5..400))).count();
        assert!((3..10).contains(&count), "{count}");
        assert!(looks(160, 200) && looks(160, 800));
    }
}
