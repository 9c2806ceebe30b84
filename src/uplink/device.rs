//! What the uplink knows of each meter: whether it is up, and the last values that were published.

use std::collections::HashMap;
use std::sync::Arc;

use jiff::Timestamp;

use crate::config::{Deadband, Meter};
use crate::derive;
use crate::model::{Action, Birth, Interval, Kind, Label, Metric, Name, Reading, Register, Sample, Value};

/// A device's place in [`Devices`].
pub type DeviceId = usize;
/// The node itself, which has events and results as a meter does.
pub const NODE: DeviceId = 0;
const MAX_DEVICES: usize = 65_536;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Presence {
    #[default]
    Starting,
    /// Not one of ours: named only by the spool or by a command.
    Unknown,
    Online,
    /// Since when, and why.
    Offline(Timestamp, String),
}

#[derive(Debug, Clone)]
pub struct Slot {
    pub metric: Metric,
    pub value: Value,
    /// Its capture time in milliseconds, or 0.
    pub time: u64,
    /// Whether history has been sent since, which some hosts write over the value.
    pub overwritten: bool,
    /// Whether only history has this metric, so that it never gets a live value.
    pub history_only: bool,
}

impl Slot {
    fn new(metric: Metric, value: Value) -> Self {
        Self { metric, value, time: 0, overwritten: false, history_only: false }
    }

    /// Takes a live value if it is to be published, given the settings of its `meter`, and returns the old one.
    pub fn update(&mut self, value: &Value, time: u64, meter: Option<&Meter>) -> Option<Value> {
        let forced = std::mem::take(&mut self.overwritten)
            || (*value != Value::Unknown && meter.is_some_and(|meter| is_in_every_frame(meter, self.metric)));
        let same = self.value == *value;
        if !forced
            && !same
            && meter.is_some_and(|meter| within_deadband(meter, self.metric, &self.value, value))
        {
            return None;
        }
        self.time = time;
        (forced || !same).then(|| std::mem::replace(&mut self.value, value.clone()))
    }
}

#[derive(Debug, Default)]
pub struct Device {
    pub name: Name,
    /// `None` for the node, and for a meter that is no longer configured.
    pub config: Option<Arc<Meter>>,
    pub presence: Presence,
    /// In order of id.
    pub slots: Vec<Slot>,
    pub actions: Vec<Action>,
    /// What the driver knows of its energy registers.
    pub registers: Vec<Register>,
    /// What its interval records hold, for a format that must declare that. `None` if it has no records.
    pub interval: Option<IntervalLayout>,
}

/// The metrics in a meter's interval records.
#[derive(Debug, Default)]
pub struct IntervalLayout {
    pub energies: Vec<Label>,
    pub statistics: Vec<Label>,
}

impl Device {
    pub fn come_online(&mut self, birth: Birth) {
        let empty = |metric: Metric| Slot::new(metric, Value::Unknown);
        let properties =
            birth.properties.into_iter().map(|Sample { metric, value }| Slot::new(metric, value));
        let config = self.config.as_deref();
        let published = |metric: &Metric| config.is_none_or(|it| it.telemetry) || derive::is_state(*metric);
        self.slots = birth.metrics.iter().filter(published).map(empty).chain(properties).collect();
        self.interval = config.filter(|config| config.intervals.is_some()).map(|config| IntervalLayout {
            energies: derive::energies(&birth.metrics).map(Label::from).collect(),
            statistics: derive::statistics(&birth.metrics, config).map(Label::from).collect(),
        });
        self.slots.sort_by_key(|slot| slot.metric);
        self.slots.shrink_to_fit();
        (self.presence, self.actions, self.registers) = (Presence::Online, birth.actions, birth.registers);
        for reading in &birth.readings {
            self.absorb(reading);
        }
    }

    pub fn go_offline(&mut self, since: Timestamp, reason: String) {
        (self.presence, self.slots, self.actions) =
            (Presence::Offline(since, reason), Vec::new(), Vec::new());
    }

    /// Takes a reading's values as the present ones.
    pub fn absorb(&mut self, reading: &Reading) {
        let (time, mut next) = (millis(reading.time), 0);
        for sample in &reading.samples {
            if let Some((_, slot)) = self.slot(sample.metric, &mut next) {
                (slot.value, slot.time) = (sample.value.clone(), time);
            }
        }
    }

    /// A metric's slot, and its place. It looks first at `next`, which it moves on: samples mostly come in that order.
    pub fn slot(&mut self, metric: Metric, next: &mut usize) -> Option<(usize, &mut Slot)> {
        let place = match self.slots.get(*next) {
            Some(slot) if slot.metric == metric => *next,
            _ => self.slots.binary_search_by_key(&metric, |slot| slot.metric).ok()?,
        };
        *next = place + 1;
        Some((place, self.slots.get_mut(place)?))
    }

    /// Makes room for any metric of `readings` that has no slot, as a log's may not. Returns whether it did.
    pub fn extend(&mut self, readings: &[Arc<Reading>]) -> bool {
        let before = self.slots.len();
        for sample in readings.iter().flat_map(|reading| &reading.samples) {
            if let Err(place) = self.slots.binary_search_by_key(&sample.metric, |slot| slot.metric) {
                self.slots
                    .insert(place, Slot { history_only: true, ..Slot::new(sample.metric, Value::Unknown) });
            }
        }
        self.slots.len() > before
    }

    /// The same for an interval record, which may be from before the meter's setup changed.
    pub fn extend_interval(&mut self, interval: &Interval) -> bool {
        let mut grown = self.interval.is_none();
        let layout = self.interval.get_or_insert_default();
        let mut add = |known: &mut Vec<Label>, label: &Label| {
            if known.iter().all(|known| known.name != label.name) {
                known.push(label.clone());
                grown = true;
            }
        };
        interval.energy.iter().for_each(|usage| add(&mut layout.energies, &usage.label));
        interval.statistics.iter().for_each(|statistic| add(&mut layout.statistics, &statistic.label));
        grown
    }
}

/// A stream's measurements go out even when they repeat, so that a host can tell a steady frame from a lost one.
fn is_in_every_frame(meter: &Meter, metric: Metric) -> bool {
    meter.stream.is_some()
        && (metric.kind() == Kind::Real || metric == crate::metric!("Phasor/Frame"))
        && !meter.deadbands.iter().any(|(pattern, _)| pattern.matches(&metric.name()))
}

/// Whether a change of `metric` from `old` to `new` is too small to publish.
fn within_deadband(config: &Meter, metric: Metric, old: &Value, new: &Value) -> bool {
    let band = config.deadbands.iter().find(|(pattern, _)| pattern.matches(&metric.name()));
    let (Some((_, band)), Some(old), Some(new)) = (band, old.as_f64(), new.as_f64()) else { return false };
    let width = match band {
        Deadband::Absolute(width) => *width,
        Deadband::Percent(percent) => old.abs() * percent / 100.0,
    };
    (new - old).abs() < width * (1.0 - 1e-9)
}

/// Milliseconds since 1970.
pub fn millis(time: Timestamp) -> u64 {
    time.as_millisecond().try_into().unwrap_or(0)
}

/// The node, and every meter that has been configured or found in the spool.
#[derive(Debug)]
pub struct Devices {
    list: Vec<Device>,
    by_name: HashMap<Name, DeviceId>,
}

impl Default for Devices {
    fn default() -> Self {
        let node = Device { presence: Presence::Online, ..Device::default() };
        Self { by_name: HashMap::from([(node.name.clone(), NODE)]), list: vec![node] }
    }
}

impl Devices {
    /// A name that is new is taken for a meter that is no longer configured.
    pub fn id(&mut self, name: &str) -> DeviceId {
        if let Some(id) = self.by_name.get(name) {
            return *id;
        }
        // Any name can come in a command's topic. Past the limit, the node answers for it.
        if self.list.len() >= MAX_DEVICES {
            return NODE;
        }
        let presence = Presence::Unknown;
        self.list.push(Device { name: name.into(), presence, ..Device::default() });
        self.by_name.insert(name.into(), self.list.len() - 1);
        self.list.len() - 1
    }

    #[expect(clippy::indexing_slicing, reason = "ids come from this list, which never shrinks")]
    pub fn get(&mut self, id: DeviceId) -> &mut Device {
        &mut self.list[id]
    }

    /// Every device but the node.
    pub fn meters(&self) -> std::ops::Range<DeviceId> {
        NODE + 1..self.list.len()
    }
}
