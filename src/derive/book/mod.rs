//! The interval book of one meter: its readings go in, and a record comes out for each period.
//!
//! | File | Its question |
//! |---|---|
//! | `load` | How much energy can have flowed since the last reading? |
//! | `track` | Does this value follow from the last one? |
//! | `tracker` | If it does not, what happened, and what is booked? |
//! | `account` | How much of what was booked belongs to this period? |
//! | `register` | Must the record wait for this register? |
//! | `calendar` | Which period is next, whatever the clock does? |

mod account;
mod calendar;
mod former;
mod identity;
mod load;
mod period;
mod register;
mod statistics;
#[cfg(test)]
mod tests;
mod track;
mod tracker;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crc::{CRC_32_ISCSI, Crc, Table};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use self::calendar::Calendar;
use self::identity::Identity;
use self::load::{Counted, Load};
use self::period::{DAY, HOUR, LONGEST_WAIT, MINUTE, Millis, Period, SECOND};
use self::register::Followed;
use self::tracker::{Finding, Tracker, Verdict};
use crate::metric;
use crate::model::{
    AgentEvent, Birth, Event, Group, Interval, Label, Mark, Metric, Reading, Record, Register, Usage, Value,
    is_plausible,
};

static CHECK: Crc<u32, Table<16>> = Crc::<u32, Table<16>>::new(&CRC_32_ISCSI);

/// A longer time without readings is taken for a wrong clock.
const LONGEST_OUTAGE: Millis = 400 * DAY;
/// The state is stored with every record and event, and otherwise this often.
const SAVE_EVERY: Millis = 15 * MINUTE;
/// While a verdict is awaited there are no records to store it with, and it is stored this often.
const SAVE_WHILE_WAITING: Millis = MINUTE;

/// What a meter's configuration asks of its book.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Settings {
    /// `None` for a meter without `intervals`. Its book only watches for resets.
    pub period: Option<Duration>,
    /// Whether the meter's logs are collected.
    pub logs: bool,
    /// The meter's bus and address, by which it is known under another name.
    pub place: String,
}

/// Its stored form is part of the data directory's format.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Book {
    settings: Settings,
    /// Whether it has given the last record of a meter that was removed.
    finished: bool,
    identity: Identity,
    load: Load,
    registers: Vec<Followed>,
    /// `None` until the first reading.
    calendar: Option<Calendar>,
    /// The time of the last poll, by the clock as it is now.
    polled: Millis,
    /// When the meter's registers are last known to have been cleared.
    cleared: Option<Millis>,
    /// The time of the last event of each kind.
    announced: BTreeMap<Verdict, Millis>,
    #[serde(skip)]
    run: Run,
}

/// What is not stored.
#[derive(Debug, Default)]
struct Run {
    period: Period,
    statistics: Vec<(Metric, Label)>,
    /// The meter's clock minus ours.
    clock_offset: Millis,
    /// Since when a record has waited for the log, and when that last gave something.
    log_wait: Option<(Millis, Millis)>,
    events: Vec<Event>,
    /// When the state was last stored, whether it has changed since, and whether that cannot wait.
    saved: Millis,
    changed: bool,
    urgent: bool,
}

impl Book {
    /// Goes on from what `save` gave, if that is intact.
    pub fn restore(stored: &str) -> Option<Self> {
        let (check, json) = stored.split_once(' ')?;
        let is_intact = check.parse() == Ok(CHECK.checksum(json.as_bytes()));
        let mut book: Self = serde_json::from_str(json).ok().filter(|_| is_intact)?;
        book.configure(book.settings.clone());
        Some(book)
    }

    pub fn stored_form(&self) -> String {
        let json = serde_json::to_string(self).unwrap_or_default();
        format!("{} {json}", CHECK.checksum(json.as_bytes()))
    }

    pub fn place(&self) -> &str {
        &self.settings.place
    }

    pub fn is_finished(&self) -> bool {
        self.finished
    }

    /// The meter has been removed. Gives every record that waits, and a partial one for the open period.
    pub fn finish(&mut self, give: impl FnMut(Record)) {
        let period = self.run.period;
        let Some(calendar) = self.calendar.as_mut().filter(|_| !self.finished) else { return };
        let (now, end) = (calendar.read_until, period.end_of(calendar.read_until.max(calendar.start)));
        calendar.at(now, period).quality |= Mark::Partial;
        (calendar.read_until, self.finished, self.settings.logs) = (end, true, false);
        self.find(|register| register.tracker.as_mut()?.decide(None, true, period));
        self.trackers().for_each(|tracker| tracker.account().stand_until(end));
        self.settle(timestamp(now), &mut { usize::MAX }, give);
        // If it comes back, its next record has what it counted meanwhile.
        self.calendar.iter_mut().for_each(|calendar| calendar.at(end, period).quality |= Mark::Estimated);
    }

    /// The state, if it has changed and is due to be stored or is wanted `at_once`.
    pub fn save(&mut self, now: Timestamp, at_once: bool) -> Option<String> {
        let (now, waiting) = (now.as_millisecond(), self.trackers().any(|tracker| tracker.awaits_verdict()));
        let due = (now - self.run.saved).abs() >= if waiting { SAVE_WHILE_WAITING } else { SAVE_EVERY };
        if self.settings.period.is_none() || !(self.run.urgent || (self.run.changed && (due || at_once))) {
            return None;
        }
        (self.run.saved, self.run.changed, self.run.urgent) = (now, false, false);
        Some(self.stored_form())
    }

    pub fn configure(&mut self, settings: Settings) {
        self.run.period = settings.period.map(Period::new).unwrap_or_default();
        self.settings = settings;
    }

    fn trackers(&mut self) -> impl Iterator<Item = &mut Tracker> {
        self.registers.iter_mut().filter_map(|register| register.tracker.as_mut())
    }

    /// The meter has answered. The book is to follow these of its `energies`, and to keep these `statistics`.
    pub fn meet(&mut self, birth: &Birth, energies: &[Metric], statistics: &[Metric], now: Timestamp) {
        self.run.statistics = statistics.iter().map(|metric| (*metric, Label::from(*metric))).collect();
        let identity = Identity::of(birth);
        if self.identity.is_replaced_by(&identity) {
            let (now, period) = (now.as_millisecond(), self.run.period);
            self.find(|register| register.tracker.as_mut()?.replace(now, period));
            (self.load, self.run.urgent) = (Load::default(), true);
        }
        self.identity = identity;
        let is_wanted =
            |register: &Followed| energies.iter().any(|metric| metric.name() == register.label.name);
        self.registers.iter_mut().filter(|register| !is_wanted(register)).for_each(Followed::give_up);
        // A register that has gone is remembered in case it returns, while there is room.
        if self.registers.len() + energies.len() > 2 * Interval::MAX_METRICS {
            self.registers.retain(is_wanted);
        }
        for metric in energies {
            let (label, stated) =
                (Label::from(*metric), birth.registers.iter().find(|it| it.metric == *metric));
            if self.registers.iter().all(|register| register.label != label) {
                self.registers.push(Followed::new(label.clone()));
            }
            for register in self.registers.iter_mut().filter(|register| register.label == label) {
                register.nature = Some(stated.copied().unwrap_or_else(|| Register::new(*metric)).into());
            }
        }
        self.registers.shrink_to_fit();
    }

    /// Takes a reading that arrived `now`.
    pub fn read(&mut self, reading: &Reading, now: Timestamp) {
        // A synchrophasor frame has the meter's time, which need not be ours.
        let is_poll =
            !self.registers.is_empty() && reading.samples.iter().any(|it| it.metric.group() != Group::Phasor);
        let time = if is_poll { reading.time } else { now };
        if !is_plausible(time) {
            return;
        }
        let (time, period) = (time.as_millisecond(), self.run.period);
        if self.calendar.is_none() {
            (self.calendar, self.polled, self.run.urgent) = (Some(Calendar::new(time, period)), time, true);
        }
        if is_poll || self.registers.is_empty() {
            self.notice_step(time);
        }
        let Some(calendar) = &mut self.calendar else { return };
        calendar.read_until = calendar.read_until.max(time);
        calendar.at(time, period).statistics.take(reading, &self.run.statistics);
        let booked_at = time.max(calendar.start);
        (self.run.changed, self.finished) = (true, false);
        if is_poll {
            self.read_registers(reading, booked_at, (time - self.polled).max(0));
        }
        if is_poll || self.registers.is_empty() {
            self.polled = time;
        }
    }

    fn read_registers(&mut self, reading: &Reading, time: Millis, elapsed: Millis) {
        if let Some(offset) = reading.get(metric!("Clock/Offset")).and_then(Value::as_f64) {
            self.run.clock_offset = (offset.clamp(-1e10, 1e10) * 1e3) as Millis;
        }
        self.load.take(reading, elapsed);
        let (load, rating, period) = (self.load.clone(), self.identity.rating(), self.run.period);
        self.find(|register| {
            let counted = register.nature.map_or(Counted::default(), |nature| nature.counted);
            register.take(reading, time, load.bounds(counted, rating), period)
        });
    }

    /// Notices a step of the clock that came while the agent was not running.
    fn notice_step(&mut self, time: Millis) {
        if time < self.polled - 2 * SECOND {
            self.step(self.polled, time);
            // How long the agent was away is not known.
            self.polled = time - HOUR;
        } else if time > self.polled + LONGEST_OUTAGE {
            self.step(self.polled, time);
        }
    }

    /// The host's clock has stepped. A clock that was not set has dated nothing here.
    pub fn clock_stepped(&mut self, from: Timestamp, to: Timestamp) {
        if is_plausible(from) && is_plausible(to) {
            self.step(from.as_millisecond(), to.as_millisecond());
        }
    }

    fn step(&mut self, from: Millis, to: Millis) {
        let (Some(calendar), period) = (&mut self.calendar, self.run.period) else { return };
        self.run.urgent = true;
        if to > from {
            calendar.step_forward(from, to);
            return self.trackers().for_each(Tracker::judge_again);
        }
        let (start, time) = (calendar.start, calendar.step_back(to, period));
        (self.polled, self.cleared) = (self.polled - (from - to), None);
        self.trackers().for_each(|tracker| tracker.pull_back(time));
        if start > period.end_of(to) && self.settings.period.is_some() {
            let text = format!(
                "The host's clock went back into periods that have their records. The next record ends at {}",
                timestamp(period.end_of(time))
            );
            self.run.events.push(Event { time: timestamp(to), code: AgentEvent::EnergyClock as u32, text });
        }
    }

    /// The meter was told to clear its energies.
    pub fn cleared(&mut self, now: Timestamp) {
        (self.cleared, self.run.urgent) = (Some(now.as_millisecond()), true);
    }

    /// Takes a batch from one of the meter's logs.
    pub fn read_log(&mut self, records: &[Record], now: Timestamp) {
        // A clock that is nearly right logs on our boundaries.
        let offset = Some(self.run.clock_offset).filter(|offset| offset.abs() > self.run.period.nearness());
        for record in records {
            let (Record::Reading(reading) | Record::Logged(reading)) = record else { continue };
            let time = reading.time.as_millisecond() - offset.unwrap_or(0);
            self.registers.iter_mut().for_each(|register| register.log(reading, time));
            // The wait goes on only while the log is catching up.
            if let Some((_, last)) = self.run.log_wait.as_mut().filter(|(since, _)| time < *since) {
                *last = now.as_millisecond();
            }
        }
    }

    /// Has each register `look`, and raises an event for each kind of thing that they find.
    fn find(&mut self, mut look: impl FnMut(&mut Followed) -> Option<Finding>) {
        for register in &mut self.registers {
            let Some(Finding { verdict, time, from, to }) = look(register) else { continue };
            if verdict == Verdict::Reset {
                self.cleared = self.cleared.max(Some(time));
            }
            let gap = if verdict == Verdict::Reset {
                self.run.period.nearness()
            } else {
                self.run.period.between_events()
            };
            let is_repeat = self.announced.get(&verdict).is_some_and(|last| (time - last).abs() < gap);
            if is_repeat || (self.settings.period.is_none() && verdict != Verdict::Reset) {
                continue;
            }
            self.announced.insert(verdict, time);
            let Label { name, unit } = &register.label;
            let went = format!("{name} went from {from} to {to} {unit}");
            let (code, text) = match verdict {
                Verdict::Reset => (AgentEvent::EnergyReset, format!("Energy registers cleared: {went}")),
                Verdict::Glitch => {
                    (AgentEvent::EnergyGlitch, format!("{went} and came back. Nothing is booked for that"))
                }
                Verdict::Unexplained => {
                    (AgentEvent::EnergySuspect, format!("{went}, which the load does not explain"))
                }
            };
            self.run.events.push(Event { time: timestamp(time), code: code as u32, text });
        }
    }

    /// Gives the events and the records that are ready. Each record takes one from `budget`, and the rest wait.
    pub fn settle(&mut self, now: Timestamp, budget: &mut usize, mut give: impl FnMut(Record)) {
        let (now, period) = (now.as_millisecond(), self.run.period);
        let Some(read_until) = self.calendar.as_ref().map(|calendar| calendar.read_until) else { return };
        let was_waiting = self.registers.iter().any(Followed::is_late);
        // One register that was cleared speaks for the others, which may have nothing to count.
        loop {
            let cleared = self.cleared;
            self.find(|register| register.decide(read_until, now, cleared, period));
            if self.cleared == cleared {
                break;
            }
        }
        // A wait that has begun must end in time, whatever kills come.
        self.run.urgent |= !was_waiting && self.registers.iter().any(Followed::is_late);
        for register in &mut self.registers {
            self.run.urgent |=
                register.fill(|counted| self.load.bounds(counted, self.identity.rating()), period);
        }
        self.run.urgent |= !self.run.events.is_empty();
        self.run.events.drain(..).for_each(|event| give(Record::event(event)));
        if self.settings.period.is_none() {
            return self.forget(read_until);
        }
        while *budget > 0
            && let Some(interval) = self.close(now)
        {
            (self.run.urgent, *budget) = (true, *budget - 1);
            give(Record::Interval(Arc::new(interval)));
        }
    }

    /// A book that gives no records drops what they would hold.
    fn forget(&mut self, until: Millis) {
        let start = self.run.period.start_of(until);
        if let Some(calendar) = self.calendar.as_mut().filter(|calendar| calendar.start < start) {
            calendar.close(start);
            self.trackers().for_each(|tracker| tracker.account().forget());
        }
    }

    /// The next record, if it is ready.
    fn close(&mut self, now: Millis) -> Option<Interval> {
        let period = self.run.period;
        let Some((start, end)) = self.calendar.as_mut()?.next(period) else {
            self.run.log_wait = None;
            return None;
        };
        let mut is_held_up =
            |logs| self.registers.iter_mut().any(|register| register.holds_up(end, logs, period));
        if is_held_up(false) {
            return None;
        }
        if self.settings.logs && is_held_up(true) {
            let (since, last) = *self.run.log_wait.get_or_insert((now, now));
            if (now - last).abs() < period.wait_for_log() && (now - since).abs() < LONGEST_WAIT {
                return None;
            }
        }
        let (statistics, mut quality) = self.calendar.as_mut()?.close(end);
        let mut energy = Vec::new();
        for register in &mut self.registers {
            let Some(account) = register.tracker.as_mut().map(Tracker::account) else { continue };
            // The first record that lacks a register says so.
            let was_there = account.first_time() >= start - period.nearness() && account.first_time() < end;
            match account.close(start, end, period).filter(|_| energy.len() < Interval::MAX_METRICS) {
                Some(closed) => {
                    let [used, start, end] =
                        [closed.used, closed.start, closed.end].map(|it| it.to_decimal());
                    energy.push(Usage { label: register.label.clone(), used, start, end });
                    quality |= closed.quality;
                }
                None if was_there => quality |= Mark::Partial,
                None => {}
            }
        }
        if energy.is_empty() && (statistics.is_none() || !self.registers.is_empty()) {
            quality |= Mark::Partial;
        }
        let statistics = statistics.unwrap_or_default().finish();
        Some(Interval { start: timestamp(start), end: timestamp(end), quality, energy, statistics })
    }
}

fn timestamp(time: Millis) -> Timestamp {
    Timestamp::from_millisecond(time).unwrap_or_default()
}
