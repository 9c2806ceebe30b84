//! The rules of Sparkplug B 3.0 for an edge node, checked over all that a subscriber recorded.

use std::collections::{HashMap, HashSet};

use rumqttc::QoS;
use serde_json::Value as Json;
use srad::types::payload::{DataType, metric::Value};

use super::{GROUP, Message, Metric, MetricExt, NODE, Payload};

/// 2020 to 2100 in milliseconds, which a time in any other unit misses.
const PLAUSIBLE: std::ops::Range<u64> = 1_577_836_800_000..4_102_444_800_000;

/// One value as a host understands it, with any alias resolved.
#[derive(Debug, Clone)]
pub struct Point {
    pub birth: bool,
    pub device: String,
    pub name: String,
    pub metric: Metric,
}

/// A stream that keeps the rules.
#[derive(Default)]
pub struct Stream {
    /// The bdSeq of each NBIRTH.
    pub bd_seqs: Vec<u64>,
    pub points: Vec<Point>,
    /// `None` while the node is dead.
    next_seq: Option<u64>,
    last_sent: u64,
    /// What the node, under an empty name, and each living device have declared.
    born: HashMap<String, HashMap<String, Metric>>,
    aliases: HashMap<u64, (String, String)>,
}

impl Stream {
    /// Panics at the first broken rule. The subscriber must have missed no birth.
    pub fn check(messages: &[Message]) -> Self {
        let mut stream = Self::default();
        for message in messages {
            match message.topic.split('/').collect::<Vec<_>>()[..] {
                ["spBv1.0", "STATE", _] | ["spBv1.0", _, "NCMD" | "DCMD", ..] => {}
                ["spBv1.0", GROUP, "NDEATH", NODE] => stream.node_death(message),
                ["spBv1.0", GROUP, kind @ ("NBIRTH" | "NDATA"), NODE] => stream.take(message, kind, ""),
                ["spBv1.0", GROUP, kind @ ("DBIRTH" | "DDATA" | "DDEATH"), NODE, device]
                    if !device.is_empty() =>
                {
                    stream.take(message, kind, device);
                }
                ["spBv1.0", ..] => panic!("{} is no topic of this node", message.topic),
                _ => {}
            }
        }
        assert!(!stream.bd_seqs.is_empty(), "there is no NBIRTH");
        stream
    }

    /// The values of one metric in data messages, in order.
    pub fn data<'a>(&'a self, device: &'a str, name: &'a str) -> impl Iterator<Item = &'a Metric> {
        let fits = move |point: &&Point| !point.birth && point.device == device && point.name == name;
        self.points.iter().filter(fits).map(|point| &point.metric)
    }

    fn node_death(&mut self, message: &Message) {
        let (payload, at) = (message.payload(), message.index);
        assert!(message.qos == QoS::AtLeastOnce && !message.retain, "{at}: NDEATH is QoS 1, not retained");
        assert!(payload.seq.is_none() && payload.metrics.len() == 1, "{at}: NDEATH holds only bdSeq");
        // The will of an older connection may come late, and ends nothing.
        if self.bd_seqs.last() == Some(&bd_seq(&payload)) {
            self.next_seq = None;
        }
    }

    fn take(&mut self, message: &Message, kind: &str, device: &str) {
        let (payload, at) = (message.payload(), format!("message {} on {}", message.index, message.topic));
        assert!(message.qos == QoS::AtMostOnce && !message.retain, "{at}: it must be QoS 0, not retained");
        let sent = payload.timestamp();
        assert!(PLAUSIBLE.contains(&sent) && sent >= self.last_sent, "{at}: sent at {sent}");
        self.last_sent = sent;
        if kind == "NBIRTH" {
            self.node_birth(&payload, &at);
        }
        assert!(self.next_seq.is_some(), "{at}: the node is not born");
        assert_eq!(payload.seq, self.next_seq, "{at}: seq");
        self.next_seq = Some((payload.seq() + 1) % 256);
        let birth = kind.ends_with("BIRTH");
        if birth {
            self.declare(device, &payload, &at);
        }
        assert!(self.born.contains_key(device), "{at}: the device is not born");
        if kind == "DDEATH" {
            self.born.remove(device);
            return;
        }
        assert!(!payload.metrics.is_empty(), "{at}: it is empty");
        let live = payload.metrics.iter().filter(|metric| !metric.is_historical());
        assert!(live.map(Metric::timestamp).is_sorted(), "{at}: live metrics go oldest first");
        for metric in payload.metrics {
            let name = if birth { metric.name().to_owned() } else { self.resolve(device, &metric, &at) };
            let declared = self.born[device].get(&name).unwrap_or_else(|| panic!("{at}: {name} is not born"));
            assert!(birth || declared.alias == metric.alias, "{at}: {name} must go by its birth's alias");
            check_metric(&metric, declared, &format!("{at}: {name}"));
            self.points.push(Point { birth, device: device.into(), name, metric });
        }
    }

    fn node_birth(&mut self, payload: &Payload, at: &str) {
        let number = bd_seq(payload);
        if let Some(last) = self.bd_seqs.last() {
            let step = (number + 256 - last) % 256;
            assert!(step < 128 && (step > 0 || self.next_seq.is_some()), "{at}: bdSeq {number} after {last}");
        }
        let rebirth = payload.metrics.iter().find(|metric| metric.name() == "Node Control/Rebirth");
        let fits = |metric: &Metric| metric.alias.is_none() && metric.json() == false;
        assert!(rebirth.is_some_and(fits), "{at}: Node Control/Rebirth is false and has no alias");
        self.bd_seqs.push(number);
        self.next_seq = Some(0);
        self.born.clear();
        self.aliases.clear();
    }

    fn declare(&mut self, device: &str, payload: &Payload, at: &str) {
        let mut names = HashSet::new();
        for metric in &payload.metrics {
            let name = metric.name();
            let legal = |letter: char| letter.is_ascii_alphanumeric() || "/_ '-:()".contains(letter);
            assert!(!name.is_empty() && name.chars().all(legal), "{at}: hosts refuse the name {name:?}");
            assert!(names.insert(name.to_lowercase()), "{at}: {name} is declared twice");
            assert!(metric.datatype.is_some() && !metric.is_historical(), "{at}: {metric:?}");
            let owner = (device.to_owned(), name.to_owned());
            let earlier = metric.alias.and_then(|alias| self.aliases.insert(alias, owner.clone()));
            assert!(
                earlier.as_ref().is_none_or(|it| *it == owner),
                "{at}: {name} has the alias of {earlier:?}"
            );
        }
        let declared = payload.metrics.iter().map(|metric| (metric.name().to_owned(), metric.clone()));
        self.born.insert(device.to_owned(), declared.collect());
    }

    fn resolve(&self, device: &str, metric: &Metric, at: &str) -> String {
        match (&metric.name, metric.alias.map(|alias| self.aliases.get(&alias))) {
            (Some(name), None) => name.clone(),
            (None, Some(Some((owner, name)))) if owner == device => name.clone(),
            _ => panic!("{at}: data has a name or a declared alias, not both: {metric:?}"),
        }
    }
}

fn bd_seq(payload: &Payload) -> u64 {
    let metric = payload.metrics.iter().find(|metric| metric.name() == "bdSeq").expect("no bdSeq");
    assert_eq!(metric.datatype(), DataType::Int64 as u32);
    metric.json().as_u64().filter(|number| *number < 256).expect("bdSeq is 0 to 255")
}

fn check_metric(metric: &Metric, declared: &Metric, at: &str) {
    assert!(metric.timestamp.is_some(), "{at} has no timestamp");
    assert!(metric.is_historical() || PLAUSIBLE.contains(&metric.timestamp()), "{at}: {metric:?}");
    assert!(metric.datatype.is_none() || metric.datatype == declared.datatype, "{at} changed its type");
    let fits = match (DataType::try_from(declared.datatype()).unwrap(), &metric.value) {
        (_, None) => true,
        (DataType::Double, Some(Value::DoubleValue(number))) => number.is_finite(),
        (DataType::Float, Some(Value::FloatValue(number))) => number.is_finite(),
        (DataType::Int64 | DataType::DateTime, Some(Value::LongValue(_)))
        | (DataType::Boolean, Some(Value::BooleanValue(_)))
        | (DataType::String, Some(Value::StringValue(_))) => true,
        _ => false,
    };
    assert!(fits && metric.is_null() == metric.value.is_none(), "{at} does not fit its type: {metric:?}");
    if let Some(set) = &metric.properties {
        assert_eq!(set.keys.len(), set.values.len(), "{at}");
        for (key, property) in set.keys.iter().zip(&set.values) {
            let datatype = if key == "Quality" { DataType::Int32 } else { DataType::String };
            assert_eq!(property.r#type, Some(datatype as u32), "{at}: {key}");
        }
    }
    let quality = metric.property("Quality");
    let good = quality == Json::Null || quality == 192;
    assert_eq!(good, !metric.is_null(), "{at} has quality {quality}");
}
