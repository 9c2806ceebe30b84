//! Sparkplug B 3.0, as an edge node with a device for each meter.

mod controls;
mod host;
mod inbound;
mod interval;
mod payload;
mod published;
mod topics;
mod wire;

use std::sync::Arc;

use jiff::Timestamp;

pub use self::host::{HostChange, PrimaryHost};
#[cfg(any(test, fuzzing))]
pub use self::inbound::commands;
pub use self::inbound::{Inbound, filters, json_command, read, state_topic};
use self::payload::{Entry, Style};
pub use self::published::Published;
pub use self::topics::topic;
pub use self::wire::pb;
use super::device::{Device, DeviceId, NODE, Presence, millis};
use super::encoding::{Age, Encoded, Encoding, Source};
use crate::config::{Config, Meter};
use crate::model::{CommandResult, Event, Interval, Kind, Reading, Value};
use crate::mqtt::Message;

const RESULT: &str = "Command/Result";
const EVENT: [(&str, Kind); 3] =
    [("Event/Code", Kind::Integer), ("Event/Text", Kind::Text), ("Event/Id", Kind::Text)];

/// A meter's description and tags, as the properties of its birth.
fn labels(meter: &Meter) -> impl Iterator<Item = (String, &String)> {
    let description =
        (!meter.description.is_empty()).then(|| ("Properties/Description".into(), &meter.description));
    description
        .into_iter()
        .chain(meter.tags.iter().map(|(name, text)| (format!("Properties/Tags/{name}"), text)))
}

/// What the host has been told of a device.
#[derive(Debug, Clone, Default)]
struct Announced {
    born: bool,
    /// The time of its last birth or live event, in milliseconds. Hosts drop a live event that is older.
    latest: u64,
    /// The same for interval records.
    latest_interval: u64,
    /// Whether a live interval record has replaced the null values of the birth.
    has_interval: bool,
    /// The aliases of its slots, in order.
    aliases: std::ops::Range<u64>,
    /// A hash of the metrics that they were given to.
    layout: u64,
    data_topic: Option<Arc<str>>,
}

pub struct Sparkplug {
    config: Arc<Config>,
    style: Style,
    bd_seq: u8,
    seq: u8,
    announced: Vec<Announced>,
    next_alias: u64,
    /// Empty, and kept for its memory.
    buffer: Vec<u8>,
}

impl Sparkplug {
    pub fn new(config: &Arc<Config>, bd_seq: u8) -> Self {
        let style = Style::new(config);
        Self {
            config: config.clone(),
            style,
            bd_seq,
            seq: 0,
            announced: Vec::new(),
            next_alias: 1,
            buffer: Vec::new(),
        }
    }

    #[expect(clippy::indexing_slicing, reason = "the list has just been made long enough")]
    fn announced(&mut self, id: DeviceId) -> &mut Announced {
        if self.announced.len() <= id {
            self.announced.resize_with(id + 1, Announced::default);
        }
        &mut self.announced[id]
    }

    /// Sends encoded metrics with the next sequence number.
    fn send(&mut self, topic: Arc<str>, metrics: &[u8], out: &mut Encoded) {
        let payload = payload::seal(metrics, out.now, self.seq).into();
        self.seq = self.seq.wrapping_add(1);
        out.messages.push(Message { topic, payload, acknowledged: false, retain: false });
    }

    fn send_data(&mut self, id: DeviceId, device: &Device, metrics: &[u8], out: &mut Encoded) {
        let known = self.announced(id).data_topic.clone();
        let kind = if id == NODE { "NDATA" } else { "DDATA" };
        let topic = known.unwrap_or_else(|| topic(&self.config, kind, &device.name).into());
        self.announced(id).data_topic = Some(topic.clone());
        self.send(topic, metrics, out);
    }

    /// Declares the metrics that are not in the catalogue: the device's events, results, controls and
    /// interval records. The last are null, because a historian would add up a record that a birth repeated.
    fn declare_extras(&self, device: &Device, time: u64, metrics: &mut Vec<u8>) {
        let fixed =
            EVENT.into_iter().chain([(RESULT, Kind::Text)]).map(|(name, kind)| (name.to_owned(), kind));
        for (name, kind) in fixed.chain(controls::declared(device)) {
            let value = match kind {
                Kind::Bool => Value::Bool(false),
                Kind::Text => Value::text(""),
                _ => Value::integer(0),
            };
            self.style.declare(&Entry::named(&device.name, &name, kind, &value, time), "", metrics);
        }
        for (name, text) in device.config.iter().flat_map(|meter| labels(meter)) {
            let value = Value::text(text);
            self.style.declare(&Entry::named(&device.name, &name, Kind::Text, &value, time), "", metrics);
        }
        for (name, kind, unit) in device.interval.iter().flat_map(interval::declared) {
            self.style.declare(
                &Entry::named(&device.name, &name, kind, &Value::Unknown, time),
                unit,
                metrics,
            );
        }
    }

    fn birth(&mut self, id: DeviceId, device: &Device, out: &mut Encoded) {
        let layout = device
            .slots
            .iter()
            .fold(1, |hash: u64, slot| hash.wrapping_mul(65599) ^ u64::from(slot.metric.id()));
        if self.announced(id).layout != layout {
            let aliases = self.next_alias..self.next_alias + device.slots.len() as u64;
            self.next_alias = aliases.end;
            (self.announced(id).aliases, self.announced(id).layout) = (aliases, layout);
        }
        let now = millis(Timestamp::now());
        let announced = self.announced(id);
        (announced.born, announced.latest, announced.latest_interval, announced.has_interval) =
            (true, now, now, false);
        let time = |time: u64| if time == 0 { now } else { time.min(now) };
        let mut slots: Vec<_> = device.slots.iter().zip(self.announced(id).aliases.clone()).collect();
        slots.sort_by_key(|(slot, _)| time(slot.time));
        let mut metrics = Vec::new();
        for (slot, alias) in slots {
            let entry = Entry::of(&device.name, slot.metric, alias, &slot.value, time(slot.time));
            self.style.declare(&entry, slot.metric.unit(), &mut metrics);
        }
        self.declare_extras(device, now, &mut metrics);
        if metrics.len() + payload::OVERHEAD > self.config.mqtt.max_payload {
            tracing::warn!(
                meter = &*device.name,
                "its birth is over mqtt.max_payload, and a birth cannot be split"
            );
        }
        self.send(topic(&self.config, "DBIRTH", &device.name).into(), &metrics, out);
    }

    fn death(&mut self, id: DeviceId, device: &Device, out: &mut Encoded) {
        if std::mem::take(&mut self.announced(id).born) {
            self.send(topic(&self.config, "DDEATH", &device.name).into(), &[], out);
        }
    }

    /// Hosts take data only from a device that is born. So the history of a meter that is down goes between a
    /// birth with no values and a death.
    fn history(
        &mut self,
        id: DeviceId,
        device: &mut Device,
        readings: &[Arc<Reading>],
        source: Source,
        out: &mut Encoded,
    ) {
        if device.extend(readings) || !self.announced(id).born {
            self.birth(id, device, out);
        }
        self.data(id, device, readings, Age::Historical(source), out);
        self.death_if_offline(id, device, out);
    }

    fn death_if_offline(&mut self, id: DeviceId, device: &Device, out: &mut Encoded) {
        if device.presence != Presence::Online {
            self.death(id, device, out);
        }
    }

    /// Adds `entry` to `metrics`, after sending those if it does not fit.
    fn append(
        &mut self,
        id: DeviceId,
        device: &Device,
        entry: &Entry<'_>,
        metrics: &mut Vec<u8>,
        out: &mut Encoded,
    ) {
        let before = metrics.len();
        self.style.report(entry, metrics);
        if metrics.len() > self.config.mqtt.max_payload - payload::OVERHEAD {
            let rest = metrics.split_off(before);
            self.send_data(id, device, &std::mem::replace(metrics, rest), out);
        }
    }

    fn data(
        &mut self,
        id: DeviceId,
        device: &mut Device,
        readings: &[Arc<Reading>],
        age: Age,
        out: &mut Encoded,
    ) {
        let live = age == Age::Live;
        let (first_alias, name) = (self.announced(id).aliases.start, device.name.clone());
        let meter = device.config.clone();
        let (mut metrics, first) = (std::mem::take(&mut self.buffer), out.messages.len());
        let mut readings: Vec<&Arc<Reading>> = readings.iter().collect();
        if live {
            readings.sort_by_key(|reading| reading.time);
        }
        for reading in readings {
            let (time, mut next) = (millis(reading.time), 0);
            for sample in &reading.samples {
                let Some((place, slot)) = device.slot(sample.metric, &mut next) else { continue };
                let recovered = if live {
                    let Some(old) = slot.update(&sample.value, time, meter.as_deref()) else { continue };
                    matches!(old, Value::Unknown)
                } else {
                    slot.overwritten = self.config.spool.history_first;
                    false
                };
                let entry = Entry {
                    historical: !live,
                    recovered,
                    logged: age == Age::Historical(Source::Log),
                    ..Entry::of(&name, sample.metric, first_alias + place as u64, &sample.value, time)
                };
                if let (Some(number), Value::Bool(on), true) =
                    (payload::relay(sample.metric), &sample.value, live)
                {
                    out.relay_states.push((number, *on, time));
                }
                self.append(id, device, &entry, &mut metrics, out);
            }
        }
        if !metrics.is_empty() {
            self.send_data(id, device, &metrics, out);
        }
        metrics.clear();
        self.buffer = metrics;
        for message in out.messages.iter_mut().skip(first).filter(|_| !out.relay_states.is_empty()) {
            message.payload = payload::marked(&message.payload).into();
        }
    }
}

impl Encoding for Sparkplug {
    fn will(&self) -> Message {
        Message::acknowledged(topic(&self.config, "NDEATH", ""), payload::death(self.bd_seq))
    }

    fn node_birth(&mut self, _: &Config, out: &mut Encoded) {
        let now = millis(Timestamp::now());
        self.seq = 0;
        self.announced.iter_mut().for_each(|announced| announced.born = false);
        (self.announced(NODE).born, self.announced(NODE).latest) = (true, now);
        let mut metrics = Vec::new();
        let (bd_seq, version) = (Value::integer(self.bd_seq), Value::text(env!("CARGO_PKG_VERSION")));
        for (name, kind, value) in [
            ("bdSeq", Kind::Integer, &bd_seq),
            (controls::REBIRTH, Kind::Bool, &Value::Bool(false)),
            ("Properties/Version", Kind::Text, &version),
        ] {
            let entry = Entry { alias: None, ..Entry::named("", name, kind, value, now) };
            self.style.declare(&entry, "", &mut metrics);
        }
        self.declare_extras(&Device::default(), now, &mut metrics);
        self.send(topic(&self.config, "NBIRTH", "").into(), &metrics, out);
    }

    fn announce(&mut self, id: DeviceId, device: &mut Device, out: &mut Encoded) {
        match device.presence {
            Presence::Online => self.birth(id, device, out),
            _ => self.death(id, device, out),
        }
    }

    fn readings(
        &mut self,
        id: DeviceId,
        device: &mut Device,
        readings: &[Arc<Reading>],
        age: Age,
        out: &mut Encoded,
    ) {
        match age {
            Age::Live if device.presence == Presence::Online => self.data(id, device, readings, age, out),
            Age::Live => self.history(id, device, readings, Source::Poll, out),
            Age::Historical(source) => self.history(id, device, readings, source, out),
        }
    }

    fn interval(&mut self, id: DeviceId, device: &mut Device, record: &Interval, out: &mut Encoded) {
        if device.extend_interval(record) || !self.announced(id).born {
            self.birth(id, device, out);
        }
        let (time, announced) = (millis(record.end), self.announced(id));
        let historical = time <= announced.latest_interval;
        let recovered = !historical && !std::mem::replace(&mut announced.has_interval, true);
        announced.latest_interval = announced.latest_interval.max(time);
        let mut metrics = Vec::new();
        for (name, kind, value) in interval::values(record) {
            let entry =
                Entry { historical, recovered, ..Entry::named(&device.name, &name, kind, &value, time) };
            self.append(id, device, &entry, &mut metrics, out);
        }
        self.send_data(id, device, &metrics, out);
        self.death_if_offline(id, device, out);
    }

    fn event(&mut self, id: DeviceId, device: &mut Device, event_id: &str, event: &Event, out: &mut Encoded) {
        let (time, born) = (millis(event.time), self.announced(id).born);
        if !born {
            self.birth(id, device, out);
        }
        let mut metrics = Vec::new();
        let historical = time < self.announced(id).latest || !born;
        if !historical {
            self.announced(id).latest = time;
        }
        let values = [Value::integer(event.code), Value::text(&event.text), Value::text(event_id)];
        for ((name, kind), value) in EVENT.into_iter().zip(&values) {
            self.style.report(
                &Entry { historical, ..Entry::named(&device.name, name, kind, value, time) },
                &mut metrics,
            );
        }
        self.send_data(id, device, &metrics, out);
        self.death_if_offline(id, device, out);
    }

    /// The result for a meter that is not born goes in the node's own metric.
    fn result(
        &mut self,
        id: DeviceId,
        device: &mut Device,
        result: &CommandResult,
        live: bool,
        out: &mut Encoded,
    ) {
        let mut document = serde_json::json!(result);
        if let Some(fields) = document.as_object_mut().filter(|_| id != NODE) {
            fields.insert("meter".into(), device.name.as_ref().into());
        }
        let node = Device::default();
        let (id, device) = if self.announced(id).born { (id, &*device) } else { (NODE, &node) };
        let (value, mut metrics) = (Value::text(document.to_string()), Vec::new());
        let entry = Entry::named(&device.name, RESULT, Kind::Text, &value, millis(Timestamp::now()));
        self.style.report(&Entry { historical: !live, ..entry }, &mut metrics);
        self.send_data(id, device, &metrics, out);
    }
}
