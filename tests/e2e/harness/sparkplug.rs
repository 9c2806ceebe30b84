//! Sparkplug messages, read and written with srad's types.

use serde_json::{Value as Json, json};
use srad::types::payload::{Message as _, metric::Value, property_value};
pub use srad::types::payload::{Metric, Payload};

use super::{Client, GROUP, Message, NODE, now_ms};

/// `device` is empty for the node's own messages, here and below.
fn topic(kind: &str, device: &str) -> String {
    format!("spBv1.0/{GROUP}/{kind}/{NODE}/{device}").trim_end_matches('/').to_owned()
}

impl Message {
    /// Whether it is such a message, as in `is("DDATA", "feeder-1")` or `is("NBIRTH", "")`.
    pub fn is(&self, kind: &str, device: &str) -> bool {
        self.topic == topic(kind, device)
    }

    #[track_caller]
    pub fn payload(&self) -> Payload {
        Payload::decode(&*self.bytes).unwrap()
    }

    /// Every metric of this name, in order.
    pub fn metrics(&self, name: &str) -> Vec<Metric> {
        self.payload().metrics.into_iter().filter(|metric| metric.name() == name).collect()
    }

    /// The last value of this name that is not historical.
    pub fn value(&self, name: &str) -> Option<Json> {
        self.metrics(name).iter().rfind(|metric| !metric.is_historical()).map(Metric::json)
    }
}

pub trait MetricExt {
    /// The value, or null.
    fn json(&self) -> Json;
    /// A property's value, or null.
    fn property(&self, key: &str) -> Json;
}

impl MetricExt for Metric {
    fn json(&self) -> Json {
        match &self.value {
            None => Json::Null,
            Some(Value::IntValue(value)) => json!(value.cast_signed()),
            Some(Value::LongValue(value)) => json!(value.cast_signed()),
            Some(Value::FloatValue(value)) => json!(value),
            Some(Value::DoubleValue(value)) => json!(value),
            Some(Value::BooleanValue(value)) => json!(value),
            Some(Value::StringValue(value)) => json!(value),
            Some(other) => panic!("not every host reads {other:?}"),
        }
    }

    fn property(&self, key: &str) -> Json {
        let mut pairs = self.properties.iter().flat_map(|set| set.keys.iter().zip(&set.values));
        match pairs.find(|(name, _)| *name == key).and_then(|(_, property)| property.value.as_ref()) {
            None => Json::Null,
            Some(property_value::Value::IntValue(value)) => json!(value),
            Some(property_value::Value::LongValue(value)) => json!(value),
            Some(property_value::Value::BooleanValue(value)) => json!(value),
            Some(property_value::Value::StringValue(value)) => json!(value),
            Some(other) => panic!("not every host reads {other:?}"),
        }
    }
}

impl Client {
    /// The first such message from `mark` on.
    #[track_caller]
    pub fn wait_sparkplug(&self, mark: usize, kind: &str, device: &str) -> Message {
        self.wait(mark, &format!("{kind} {device}"), |message| message.is(kind, device))
    }

    /// The first birth or data from `mark` on in which a device's metric has this live value.
    #[track_caller]
    pub fn wait_value(&self, mark: usize, device: &str, name: &str, value: impl Into<Json>) -> Message {
        let value = Some(value.into());
        self.wait(mark, &format!("{name} of {device} to be {value:?}"), |message| {
            (message.is("DBIRTH", device) || message.is("DDATA", device)) && message.value(name) == value
        })
    }

    /// Sends an NCMD or a DCMD, as a host does.
    pub fn command(&self, device: &str, metrics: Vec<Metric>) {
        let payload = Payload { timestamp: Some(now_ms()), metrics, ..Payload::default() };
        let kind = if device.is_empty() { "NCMD" } else { "DCMD" };
        self.publish_qos0(&topic(kind, device), payload.encode_to_vec());
    }

    /// Writes one Boolean by name.
    pub fn write(&self, device: &str, name: &str, value: bool) {
        let (name, value) = (Some(name.to_owned()), Some(Value::BooleanValue(value)));
        self.command(device, vec![Metric { name, value, ..Metric::default() }]);
    }
}
