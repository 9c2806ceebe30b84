//! Metrics and payloads on the wire.

use std::borrow::Cow;

use crc::{CRC_64_XZ, Crc};
use prost::Message;

use super::published::MARK;
use super::wire::pb::DataType;
use super::wire::pb::metric::Value as Carrier;
use super::wire::{WireMetric, pb};
use crate::config::{Config, QualityCodes};
use crate::metric;
use crate::model::{Decimal, Kind, Metric, Value};

/// What a payload takes beyond its metrics, at most.
pub const OVERHEAD: usize = 32;
const GOOD: u32 = 192;

pub static HASH: Crc<u64> = Crc::<u64>::new(&CRC_64_XZ);

/// An alias that follows from the names alone. What can be written has one, so that a command built on an older
/// birth cannot reach another relay. It is exact in a double, and far above the counted aliases.
pub fn fixed_alias(device: &str, name: &str) -> u64 {
    HASH.checksum([device, "/", name].concat().as_bytes()) >> 12 | 1 << 52
}

/// The number of the relay whose state `metric` is.
pub fn relay(metric: Metric) -> Option<u8> {
    let (first, last) = (metric!("Relay/1/State"), metric!("Relay/32/State"));
    (first..=last).contains(&metric).then(|| (metric.id() - first.id() + 1) as u8)
}

/// `payload` with the mark of our own data. Protobuf messages join by being appended.
pub fn marked(payload: &[u8]) -> Vec<u8> {
    [payload, &pb::Payload { uuid: Some(MARK.into()), ..Default::default() }.encode_to_vec()].concat()
}

/// One value of one metric.
pub struct Entry<'a> {
    pub name: Cow<'a, str>,
    pub alias: Option<u64>,
    pub kind: Kind,
    pub value: &'a Value,
    pub time: u64,
    pub historical: bool,
    /// Whether the value before it was unknown.
    pub recovered: bool,
    /// Whether it is from the meter's own log.
    pub logged: bool,
}

impl<'a> Entry<'a> {
    /// For a metric of the catalogue, with its counted alias.
    pub fn of(device: &str, metric: Metric, alias: u64, value: &'a Value, time: u64) -> Self {
        let name = metric.name();
        let alias = Some(if relay(metric).is_some() { fixed_alias(device, &name) } else { alias });
        Self {
            name,
            alias,
            kind: metric.kind(),
            value,
            time,
            historical: false,
            recovered: false,
            logged: false,
        }
    }

    /// For a metric that only Sparkplug has.
    pub fn named(device: &str, name: &'a str, kind: Kind, value: &'a Value, time: u64) -> Self {
        let alias = Some(fixed_alias(device, name));
        Self {
            name: name.into(),
            alias,
            kind,
            value,
            time,
            historical: false,
            recovered: false,
            logged: false,
        }
    }
}

/// How metrics are written.
#[derive(Debug, Clone, Copy)]
pub struct Style {
    aliases: bool,
    float: bool,
    datatypes: bool,
    bad: u32,
}

impl Style {
    pub fn new(config: &Config) -> Self {
        let settings = &config.sparkplug;
        let bad = match settings.quality_codes {
            QualityCodes::Sparkplug => 0,
            QualityCodes::Ignition => 0x8000_0200,
        };
        Self { aliases: settings.aliases, float: settings.float, datatypes: settings.datatypes, bad }
    }

    /// Appends a metric of a birth.
    pub fn declare(&self, entry: &Entry<'_>, unit: &str, metrics: &mut Vec<u8>) {
        let mut metric = self.metric(entry);
        if !unit.is_empty() {
            add_text(&mut metric, "engUnit", unit.into());
        }
        metric.append_to(metrics);
    }

    /// Appends a metric of a data message.
    pub fn report(&self, entry: &Entry<'_>, metrics: &mut Vec<u8>) {
        let mut metric = self.metric(entry);
        metric.name = metric.name.filter(|_| metric.alias.is_none());
        metric.datatype = metric.datatype.filter(|_| self.datatypes);
        metric.append_to(metrics);
    }

    fn metric<'a>(&self, entry: &'a Entry<'_>) -> WireMetric<'a> {
        let datatype = match entry.kind {
            Kind::Real if self.float => DataType::Float,
            Kind::Real | Kind::Total => DataType::Double,
            Kind::Integer => DataType::Int64,
            Kind::Bool => DataType::Boolean,
            Kind::Text => DataType::String,
            Kind::Time => DataType::DateTime,
        };
        // Signed integers travel as two's complement.
        let value = match (datatype, entry.value) {
            (DataType::Float, Value::Number(number)) => Some(Carrier::FloatValue(number.to_f64() as f32)),
            (DataType::Double, Value::Number(number)) => Some(Carrier::DoubleValue(number.to_f64())),
            (DataType::Int64, Value::Number(Decimal { digits, exponent: 0 })) => {
                Some(Carrier::LongValue(digits.cast_unsigned()))
            }
            (DataType::Int64, Value::Number(number)) => {
                Some(Carrier::LongValue((number.to_f64() as i64).cast_unsigned()))
            }
            (DataType::Boolean, Value::Bool(on)) => Some(Carrier::BooleanValue(*on)),
            (DataType::String, Value::Text(text)) => Some(Carrier::StringValue(text.to_string())),
            (DataType::DateTime, Value::Time(time)) => u64::try_from(*time).ok().map(Carrier::LongValue),
            _ => None,
        };
        let quality = if value.is_none() { Some(self.bad) } else { entry.recovered.then_some(GOOD) };
        let mut metric = WireMetric {
            name: Some(&entry.name),
            alias: entry.alias.filter(|_| self.aliases),
            timestamp: entry.time,
            datatype: Some(datatype),
            is_historical: entry.historical,
            properties: None,
            value,
        };
        if let Some(code) = quality {
            add_property(&mut metric, "Quality", DataType::Int32, pb::property_value::Value::IntValue(code));
        }
        if entry.logged {
            add_text(&mut metric, "Source", "log".into());
        }
        if let (Kind::Total, Value::Number(number)) = (entry.kind, entry.value)
            && !number.fits_f64()
        {
            add_text(&mut metric, "Exact", number.to_string());
        }
        metric
    }
}

fn add_text(metric: &mut WireMetric<'_>, key: &str, text: String) {
    add_property(metric, key, DataType::String, pb::property_value::Value::StringValue(text));
}

fn add_property(
    metric: &mut WireMetric<'_>,
    key: &str,
    datatype: DataType,
    value: pb::property_value::Value,
) {
    let properties = metric.properties.get_or_insert_default();
    properties.keys.push(key.to_owned());
    properties.values.push(pb::PropertyValue {
        r#type: Some(datatype as u32),
        is_null: None,
        value: Some(value),
    });
}

/// A payload of encoded metrics.
pub fn seal(metrics: &[u8], time: u64, seq: u8) -> Vec<u8> {
    let mut payload = Vec::with_capacity(metrics.len() + OVERHEAD);
    pb::Payload { timestamp: Some(time), seq: Some(seq.into()), ..Default::default() }
        .encode_raw(&mut payload);
    payload.extend_from_slice(metrics);
    payload
}

/// NDEATH: only `bdSeq`, and no `seq`.
pub fn death(bd_seq: u8) -> Vec<u8> {
    let metric = pb::Metric {
        name: Some("bdSeq".into()),
        timestamp: Some(crate::uplink::device::millis(jiff::Timestamp::now())),
        datatype: Some(DataType::Int64 as u32),
        value: Some(Carrier::LongValue(bd_seq.into())),
        ..Default::default()
    };
    pb::Payload { metrics: vec![metric], ..Default::default() }.encode_to_vec()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_above_2_to_the_53_keeps_every_digit() {
        let style = Style { aliases: false, float: true, datatypes: true, bad: 0 };
        let encode = |kind: Kind, value: Value| {
            let mut metrics = Vec::new();
            style.report(&Entry::named("m", "n", kind, &value, 1), &mut metrics);
            pb::Payload::decode(&*metrics).unwrap().metrics.remove(0)
        };
        assert_eq!(
            encode(Kind::Integer, Value::integer((1_i64 << 53) + 1)).value,
            Some(Carrier::LongValue((1 << 53) + 1))
        );
        let properties = encode(Kind::Total, Value::decimal((1_i64 << 53) + 1, -3)).properties.unwrap();
        let exact = pb::property_value::Value::StringValue("9007199254740.993".into());
        assert_eq!((properties.keys[0].as_str(), &properties.values[0].value), ("Exact", &Some(exact)));
        assert_eq!(encode(Kind::Total, Value::decimal(54_701_235, -1)).properties, None);
    }
}
