//! When each of a meter's metrics is due. It does no I/O, and is told the time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use crate::config::Meter;
use crate::model::{Group, Kind, Metric, MetricSet, Sample, Value};

/// Metrics that a poll could not read are asked for again within this, however long their interval.
const SOON: Duration = Duration::from_secs(1);
/// That is done for this many polls in a row.
const MAX_MISSES: u8 = 3;
/// Metrics whose request the meter has ignored in so many polls are asked for only this often.
const SELDOM: Duration = Duration::from_secs(60);

/// The metrics that share an interval.
#[derive(Debug)]
struct Cadence {
    interval: Duration,
    metrics: MetricSet,
    due: Instant,
    /// When they were last read.
    last: Option<Instant>,
    /// Polls in a row that could not read them all.
    misses: u8,
}

/// The periods of a meter's interval records, which are counted from 1970 in UTC.
#[derive(Debug)]
struct Periods {
    millis: i64,
    /// The number of the period for which the energies were last made due.
    entered: Option<i64>,
}

/// Whether interval records need `metric` at each boundary.
fn is_booked(metric: Metric) -> bool {
    metric.kind() == Kind::Total || metric.group() == Group::Basic
}

#[derive(Debug, Default)]
pub struct Polls {
    /// The fastest first.
    cadences: Vec<Cadence>,
    /// The metrics of each combination of cadences that has been due, by a bit for each.
    unions: BTreeMap<u32, MetricSet>,
    /// The time between the last two polls of the fastest cadence.
    achieved: Option<Duration>,
    periods: Option<Periods>,
}

impl Polls {
    /// Everything is due at once. With no metrics there is still one empty cadence, to see the meter die.
    pub fn new(config: &Meter, metrics: &MetricSet, now: Instant) -> Self {
        let interval_of = |metric: Metric| config.interval_of(metric.group()).unwrap_or(config.interval);
        let mut intervals: BTreeSet<Duration> = metrics.iter().map(interval_of).collect();
        intervals.extend(intervals.is_empty().then_some(config.interval));
        let cadence = |interval| Cadence {
            interval,
            metrics: metrics.filter(|metric| interval_of(metric) == interval),
            due: now,
            last: None,
            misses: 0,
        };
        let period = config.intervals.filter(|_| metrics.iter().any(is_booked));
        let periods =
            period.map(|period| Periods { millis: period.as_millis().max(1) as i64, entered: None });
        Self { cadences: intervals.into_iter().map(cadence).collect(), periods, ..Self::default() }
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.cadences.iter().map(|cadence| cadence.due).min()
    }

    /// When the energies are next due for an interval record, given the time of day at `now`. It is worked out anew
    /// each time, and so follows any step of the host's clock.
    pub fn boundary(&self, now: Instant, wall: Timestamp) -> Option<Instant> {
        let (Periods { millis, entered }, wall) = (self.periods.as_ref()?, wall.as_millisecond());
        let left =
            if *entered == Some(wall.div_euclid(*millis)) { millis - wall.rem_euclid(*millis) } else { 0 };
        Some(now + Duration::from_millis(left.unsigned_abs()))
    }

    /// Makes the energies and the powers due, if a new period has begun.
    pub fn enter_period(&mut self, now: Instant, wall: Timestamp) {
        let Some(periods) = &mut self.periods else { return };
        let period = wall.as_millisecond().div_euclid(periods.millis);
        if periods.entered.replace(period) != Some(period) {
            self.hasten(now, is_booked);
        }
    }

    /// All that is due at `now`, to be read in one poll.
    pub fn wanted(&mut self, now: Instant) -> MetricSet {
        let due = || self.cadences.iter().enumerate().filter(|(_, cadence)| cadence.due <= now);
        if let (Some((_, only)), 1) = (due().next(), due().count()) {
            return only.metrics.clone();
        }
        let mask = due().fold(0, |mask, (place, _)| mask | 1 << place);
        self.unions
            .entry(mask)
            .or_insert_with(|| due().flat_map(|(_, cadence)| cadence.metrics.iter()).collect())
            .clone()
    }

    /// What was due at `now` has been read, except for `unread`. Returns how many polls were skipped before it: they
    /// are never made up.
    pub fn done(&mut self, now: Instant, origin: Instant, unread: &[Metric]) -> u64 {
        let mut missed = 0;
        for (place, cadence) in self.cadences.iter_mut().enumerate().filter(|(_, cadence)| cadence.due <= now)
        {
            let interval = cadence.interval.as_nanos().max(1);
            let into_period = Duration::from_nanos((now.duration_since(origin).as_nanos() % interval) as u64);
            if let Some(last) = cadence.last.replace(now).filter(|_| place == 0) {
                missed = (now.duration_since(cadence.due).as_nanos() / interval) as u64;
                self.achieved = Some(now.duration_since(last));
            }
            let is_whole = !unread.iter().any(|metric| cadence.metrics.contains(*metric));
            cadence.misses = if is_whole { 0 } else { cadence.misses.saturating_add(1) };
            let wait = cadence.interval - into_period;
            cadence.due = now + if (1..MAX_MISSES).contains(&cadence.misses) { wait.min(SOON) } else { wait };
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

/// The metrics whose requests a meter ignores. Each try at them costs the bus several timeouts.
#[derive(Debug, Default)]
pub struct Ignored {
    /// In how many polls in a row each was ignored.
    misses: BTreeMap<Metric, u8>,
    /// Until then, those that are always ignored are not asked for.
    until: Option<Instant>,
}

impl Ignored {
    fn always(&self) -> impl Iterator<Item = Metric> {
        self.misses.iter().filter(|(_, misses)| **misses >= MAX_MISSES).map(|(metric, _)| *metric)
    }

    /// The part of `wanted` to ask the meter for.
    pub fn worth_asking(&self, wanted: &MetricSet, now: Instant) -> MetricSet {
        match self.until {
            Some(until) if now < until => {
                wanted.filter(|metric| self.misses.get(&metric).is_none_or(|misses| *misses < MAX_MISSES))
            }
            _ => wanted.clone(),
        }
    }

    /// Notes a poll for `asked`, in which `unread` did not come. `ignored` is whether silence was the reason.
    pub fn note(&mut self, asked: &MetricSet, unread: &[Metric], ignored: bool, now: Instant) {
        self.misses.retain(|metric, _| !asked.contains(*metric) || unread.contains(metric));
        for metric in unread.iter().filter(|_| ignored) {
            let misses = self.misses.entry(*metric).or_default();
            *misses = misses.saturating_add(1);
            if *misses >= MAX_MISSES {
                self.until = Some(now + SELDOM);
            }
        }
    }

    pub fn warning(&self) -> Option<String> {
        let first = self.always().next()?;
        Some(format!(
            "The meter does not answer the request for {first}. The values in that request are unknown, and are asked \
             for once a minute."
        ))
    }
}

/// The capture time of a poll that began at `time`. On Ethernet, two polls can begin in one millisecond. A consumer
/// would drop the second as a repeat, so that one gets the millisecond after the `last`.
pub fn own_time(time: Timestamp, last: Timestamp) -> Timestamp {
    // A time that lies further back shows that the clock was set.
    match last.as_millisecond() - time.as_millisecond() {
        0..10 => last.checked_add(Duration::from_millis(1)).unwrap_or(time),
        _ => time,
    }
}

/// A sample for each metric that is `wanted`, in order of id, and the metrics that did not come although they are
/// `owed`. Those are unknown, so that their last values cannot pass for fresh. `owed` is asked in order of id.
pub fn select(
    mut samples: Vec<Sample>,
    wanted: &MetricSet,
    mut owed: impl FnMut(Metric) -> bool,
) -> (Vec<Sample>, Vec<Metric>) {
    samples.sort_unstable_by_key(|sample| sample.metric);
    let (mut wanted, mut missing) = (wanted.iter().peekable(), Vec::new());
    samples.retain(|sample| {
        while let Some(metric) = wanted.next_if(|metric| *metric < sample.metric) {
            if owed(metric) {
                missing.push(metric);
            }
        }
        wanted.next_if_eq(&sample.metric).is_some()
    });
    missing.extend(wanted.filter(|metric| owed(*metric)));
    if !missing.is_empty() {
        samples.extend(missing.iter().map(|metric| Sample::new(*metric, Value::Unknown)));
        samples.sort_by_key(|sample| sample.metric);
    }
    (samples, missing)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metric;

    const SECOND: Duration = Duration::from_secs(1);
    const ENERGY: Metric = metric!("Energy/ActiveImport");

    /// A meter whose energy is read once a day, which has had its first poll at 12:07.
    fn polled(now: Instant) -> Polls {
        let text = "node = {group = 'g', id = 'n'}\nmqtt.url = 'mqtt://127.0.0.1'\nbuses.b.port = '/dev/b'\n\
            meters.m = {bus = 'b', protocol = 'seabus', address = 1, intervals = '15m', groups.energy = '24h'}";
        let metrics = [metric!("Frequency"), ENERGY].into_iter().collect();
        let mut polls = Polls::new(&crate::config::from_toml(text).unwrap().meters["m"], &metrics, now);
        assert_eq!(wanted(&mut polls, now, "12:07:00"), metrics);
        polls.done(now, now, &[]);
        polls
    }

    fn wanted(polls: &mut Polls, now: Instant, time: &str) -> MetricSet {
        polls.enter_period(now, at(time));
        polls.wanted(now)
    }

    fn at(time: &str) -> Timestamp {
        format!("2026-03-01T{time}Z").parse().unwrap()
    }

    #[test]
    fn a_slow_energy_group_is_read_at_each_boundary_and_never_just_before_it() {
        let start = Instant::now();
        let (mut polls, now) = (polled(start), start + SECOND * 480);
        assert_eq!(polls.boundary(start, at("12:07:00")), Some(now));
        assert!(!wanted(&mut polls, now, "12:14:59.9995").contains(ENERGY));
        assert!(wanted(&mut polls, now, "12:15:00").contains(ENERGY));
        assert!(wanted(&mut polls, now, "12:15:00.5").contains(ENERGY), "a poll that failed is still owed");
        polls.done(now, start, &[]);
        assert_eq!(polls.boundary(now, at("12:15:01")), Some(now + SECOND * 899));
    }

    #[test]
    fn no_two_polls_have_one_capture_time_and_a_clock_that_is_set_back_is_followed() {
        let mut last = Timestamp::MIN;
        let times = ["01.000", "01.000", "01.000", "01.001", "01.005", "00.900"].map(|second| {
            last = own_time(at(&format!("12:00:{second}")), last);
            last
        });
        let expected = ["01.000", "01.001", "01.002", "01.003", "01.005", "00.900"];
        assert_eq!(times, expected.map(|second| at(&format!("12:00:{second}"))));
    }

    #[test]
    fn the_boundary_follows_a_step_of_the_clock_either_way() {
        let now = Instant::now();
        for (time, left) in [("12:14:00", 60), ("12:01:00", 840), ("13:20:00", 0), ("11:50:00", 0)] {
            assert_eq!(polled(now).boundary(now, at(time)), Some(now + SECOND * left), "{time}");
        }
    }

    #[test]
    fn a_slow_group_that_was_not_read_is_asked_for_again_soon_but_not_for_ever() {
        let start = Instant::now();
        let mut polls = polled(start);
        polls.hasten(start, |_| true);
        let asked = [0, 1, 2, 3].map(|second| {
            let now = start + SECOND * second;
            let asked = wanted(&mut polls, now, "12:08:00").contains(ENERGY);
            polls.done(now, start, &[ENERGY]);
            asked
        });
        assert_eq!(asked, [true, true, true, false]);
    }
}
