//! What follows from readings. Every report passes through here between its bus and the spool.
//!
//! Nothing here does I/O: reports and the time go in, and reports and state come out. The caller stores the state in
//! the same commit as the records that came with it, so after a kill the two agree.

mod book;
pub mod capture;
mod states;
mod stored;
pub mod wiring;

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use jiff::Timestamp;

use self::book::Book;
use self::states::States;
pub use self::states::is_state;
use self::stored::Fate;
use self::wiring::{Fault, Monitor};
use crate::config::{Config, Meter};
use crate::model::{Birth, Interval, Kind, Metric, MetricSet, Name, Record, Report};

/// After a long outage of many meters, their records are given at this pace, which the spool can store.
const RECORDS_PER_TICK: usize = 1250;
/// A smaller change of the host's clock is not a step.
const LEAST_STEP: Duration = Duration::from_secs(2);

/// The time by both of the host's clocks. When they part, the wall clock has been stepped.
#[derive(Debug, Clone, Copy)]
pub struct Now {
    pub wall: Timestamp,
    pub uptime: Duration,
}

impl Now {
    pub fn read() -> Self {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        Self { wall: Timestamp::now(), uptime: START.elapsed() }
    }
}

/// What `Derive` gives.
#[derive(Debug, Default)]
pub struct Output {
    /// To be spooled and published, in this order.
    pub reports: Vec<(Name, Report)>,
    /// To be stored by key, and given to `Derive::new` in the next run. An empty value deletes its key.
    pub state: Vec<(String, String)>,
    /// To be shown: all the wiring faults that now stand for a meter.
    pub wiring: Vec<(Name, Vec<Fault>)>,
}

/// All that is derived for one meter.
struct Stages {
    config: Arc<Meter>,
    /// A meter without `intervals` has one only if it has an energy to watch for resets.
    book: Option<Box<Book>>,
    may_book: bool,
    /// The last birth, without its readings.
    birth: Option<Birth>,
    states: States,
    wiring: Monitor,
}

impl Stages {
    /// Tells the book what the configuration and the last birth ask of it.
    fn plan(&mut self, now: Timestamp) {
        let config = &*self.config;
        if let Some(birth) = self.birth.as_ref().filter(|_| self.may_book) {
            let energies: Vec<Metric> = match config.intervals {
                Some(_) => energies(&birth.metrics).collect(),
                None => energies(&birth.metrics).filter(|metric| metric.unit() == "kWh").take(2).collect(),
            };
            if config.intervals.is_some() || !energies.is_empty() {
                let book = self.book.get_or_insert_default();
                book.configure(config.into());
                book.meet(birth, &energies, &statistics(&birth.metrics, config).collect::<Vec<_>>(), now);
            }
        }
    }

    fn take(&mut self, report: &Report, now: Timestamp) {
        match (report, &mut self.book) {
            (Report::Online(birth), _) => {
                self.birth = Some(Birth { readings: Vec::new(), actions: Vec::new(), ..Birth::clone(birth) });
                self.plan(now);
            }
            (Report::Record(Record::Reading(reading)), Some(book)) => book.read(reading, now),
            (Report::Log { records, .. }, Some(book)) => book.read_log(records, now),
            (Report::EnergyCleared, Some(book)) => book.cleared(now),
            _ => {}
        }
    }

    /// Gives the records that are ready, and the state that goes with them.
    fn settle(&mut self, name: &Name, now: Timestamp, budget: &mut usize, out: &mut Output) {
        if let Some(book) = &mut self.book {
            book.settle(now, budget, |record| out.reports.push((name.clone(), Report::Record(record))));
            out.state.extend(book.save(now, false).map(|state| (stored::key(name), state)));
        }
    }
}

fn wiring_key(meter: &str) -> String {
    format!("wiring/{meter}")
}

#[derive(Default)]
pub struct Derive {
    meters: HashMap<Name, Box<Stages>>,
    last: Option<Now>,
    /// What a new configuration gave. It goes out before anything else.
    owed: Output,
    /// How many more interval records may be given before the next tick.
    budget: usize,
}

impl Derive {
    /// `stored` is `None` while the state of the last run cannot be read. No interval records are kept meanwhile, so
    /// that a new book never takes the place of an intact one.
    pub fn new(config: &Config, stored: Option<&BTreeMap<String, String>>) -> Self {
        let mut derive = Self { budget: RECORDS_PER_TICK, ..Self::default() };
        derive.configure(config, stored);
        derive
    }

    /// Takes a new configuration, once what `save` gives has been `stored`.
    pub fn configure(&mut self, config: &Config, stored: Option<&BTreeMap<String, String>>) {
        let mut old = std::mem::take(&mut self.meters);
        let mut renamed = stored.map(|stored| self.hand_over(config, stored)).unwrap_or_default();
        for (name, config) in &config.meters {
            let may_book = config.intervals.is_none() || stored.is_some();
            let stages = match old.remove(name.as_str()) {
                Some(same) if same.config == *config && same.may_book == may_book => same,
                changed => {
                    let own = || stored::restore(name, config.intervals.and(stored)?);
                    let mut book = renamed.remove(name).or_else(own).map(Box::new);
                    book.iter_mut().for_each(|book| book.configure((&**config).into()));
                    let faults = stored.and_then(|stored| stored.get(&wiring_key(name)));
                    let wiring = Monitor::new(config.wiring_checks, faults.map(String::as_str));
                    let (birth, states) = (changed.and_then(|old| old.birth), States::default());
                    let mut stages = Stages { config: config.clone(), book, may_book, birth, states, wiring };
                    stages.plan(self.last.map(|last| last.wall).unwrap_or_default());
                    Box::new(stages)
                }
            };
            self.meters.insert(name.as_str().into(), stages);
        }
    }

    /// Settles the books whose names are gone. Returns those that go on under a new name.
    fn hand_over(&mut self, config: &Config, stored: &BTreeMap<String, String>) -> HashMap<String, Book> {
        let (mut renamed, out) = (HashMap::new(), &mut self.owed);
        for (name, fate) in stored::left_over(config, stored) {
            let mut give = |record| out.reports.push((name.into(), Report::Record(record)));
            let state = match fate {
                Fate::Renamed(heir, book) => {
                    out.state.push((stored::key(heir), book.stored_form()));
                    renamed.insert(heir.to_owned(), book);
                    String::new()
                }
                Fate::Removed(mut book) => {
                    book.finish(&mut give);
                    book.stored_form()
                }
                Fate::Superseded(mut book) => {
                    book.finish(&mut give);
                    String::new()
                }
            };
            out.state.push((stored::key(name), state));
        }
        renamed
    }

    fn give_owed(&mut self, out: &mut Output) {
        out.reports.append(&mut self.owed.reports);
        out.state.append(&mut self.owed.state);
    }

    /// Passes on what is to be published of `report`, and all that follows from it.
    pub fn take(&mut self, name: Name, report: Report, now: Now, out: &mut Output) {
        self.give_owed(out);
        self.watch_clock(now);
        let Some(stages) = self.meters.get_mut(&name) else { return out.reports.push((name, report)) };
        stages.take(&report, now.wall);
        let wiring_events = stages.wiring.take(&report, now.wall, now.uptime);
        let report = if stages.config.telemetry { Some(report) } else { stages.states.keep_changes(report) };
        out.reports.extend(report.map(|report| (name.clone(), report)));
        if let Some(events) = wiring_events {
            out.state.extend((!events.is_empty()).then(|| (wiring_key(&name), stages.wiring.stored())));
            out.wiring.push((name.clone(), stages.wiring.faults().to_vec()));
            for event in events {
                tracing::warn!(meter = &*name, "{}", event.text);
                out.reports.push((name.clone(), Report::Record(Record::event(event))));
            }
        }
        stages.settle(&name, now.wall, &mut self.budget, out);
    }

    /// Gives what is due by the time alone. It is called about twice a second.
    pub fn tick(&mut self, now: Now, out: &mut Output) {
        self.give_owed(out);
        self.watch_clock(now);
        self.budget = RECORDS_PER_TICK;
        for (name, stages) in &mut self.meters {
            stages.settle(name, now.wall, &mut self.budget, out);
        }
    }

    /// Gives all state that has changed since it was last given, as before a stop.
    pub fn save(&mut self, out: &mut Output) {
        self.give_owed(out);
        let now = self.last.map(|last| last.wall).unwrap_or_default();
        for (name, stages) in &mut self.meters {
            let state = stages.book.as_mut().and_then(|book| book.save(now, true));
            out.state.extend(state.map(|state| (stored::key(name), state)));
        }
    }

    fn watch_clock(&mut self, now: Now) {
        let Some(last) = self.last.replace(now) else { return };
        let expected = last.wall.checked_add(now.uptime.saturating_sub(last.uptime)).unwrap_or(last.wall);
        if now.wall.duration_since(expected).unsigned_abs() > LEAST_STEP {
            let books = self.meters.values_mut().filter_map(|stages| stages.book.as_mut());
            books.for_each(|book| book.clock_stepped(expected, now.wall));
        }
    }
}

/// Those of a meter's metrics whose use its interval records hold.
pub fn energies(metrics: &MetricSet) -> impl Iterator<Item = Metric> {
    metrics.iter().filter(|metric| Interval::is_energy(*metric)).take(Interval::MAX_METRICS)
}

/// Those whose minimum, mean and maximum they hold.
pub fn statistics(metrics: &MetricSet, config: &Meter) -> impl Iterator<Item = Metric> {
    let is_number = |metric: &Metric| matches!(metric.kind(), Kind::Real | Kind::Total | Kind::Integer);
    let matches = |metric: &Metric| config.statistics.iter().any(|pattern| pattern.matches(&metric.name()));
    metrics.iter().filter(is_number).filter(matches).take(Interval::MAX_METRICS)
}
