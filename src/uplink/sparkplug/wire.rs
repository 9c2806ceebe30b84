//! Sparkplug's protobuf messages, and a quick way to write the one that is sent for every value.

use self::pb::metric::Value as Carrier;

#[allow(clippy::enum_variant_names, reason = "generated")]
pub mod pb {
    include!(concat!(env!("OUT_DIR"), "/sparkplug.rs"));
}

// How a field is written. A field's key is its number times eight, plus one of these.
const VARINT: u8 = 0;
const EIGHT_BYTES: u8 = 1;
const COUNTED: u8 = 2;
const FOUR_BYTES: u8 = 5;

/// What we send of a [`pb::Metric`]. It gives the same bytes as prost does, and needs no copy of the name.
#[derive(Debug)]
pub struct WireMetric<'a> {
    pub name: Option<&'a str>,
    pub alias: Option<u64>,
    pub timestamp: u64,
    pub datatype: Option<pb::DataType>,
    pub is_historical: bool,
    pub properties: Option<pb::PropertySet>,
    /// `None` is sent as `is_null`.
    pub value: Option<Carrier>,
}

impl WireMetric<'_> {
    /// Appends it as one of a payload's `metrics`.
    pub fn append_to(&self, out: &mut Vec<u8>) {
        // The length nearly always fits in the one byte that is left for it here.
        out.extend([2 << 3 | COUNTED, 0]);
        let start = out.len();
        self.write_fields(out);
        let length = out.len() - start;
        match out.get_mut(start - 1) {
            Some(byte) if length < 0x80 => *byte = length as u8,
            _ => {
                let fields = out.split_off(start);
                out.pop();
                varint(length as u64, out);
                out.extend(fields);
            }
        }
    }

    fn write_fields(&self, out: &mut Vec<u8>) {
        if let Some(name) = self.name {
            field(1, COUNTED, name.len() as u64, out);
            out.extend_from_slice(name.as_bytes());
        }
        if let Some(alias) = self.alias {
            field(2, VARINT, alias, out);
        }
        field(3, VARINT, self.timestamp, out);
        if let Some(datatype) = self.datatype {
            field(4, VARINT, datatype as u64, out);
        }
        if self.is_historical {
            field(5, VARINT, 1, out);
        }
        if self.value.is_none() {
            field(7, VARINT, 1, out);
        }
        if let Some(properties) = &self.properties {
            prost::encoding::message::encode(9, properties, out);
        }
        match &self.value {
            Some(Carrier::FloatValue(number)) => {
                out.push(12 << 3 | FOUR_BYTES);
                out.extend(number.to_le_bytes());
            }
            Some(Carrier::DoubleValue(number)) => {
                out.push(13 << 3 | EIGHT_BYTES);
                out.extend(number.to_le_bytes());
            }
            Some(other) => other.encode(out),
            None => {}
        }
    }
}

/// The key of a field whose number is below 16, and then its value or its length.
fn field(number: u8, written: u8, value: u64, out: &mut Vec<u8>) {
    out.push(number << 3 | written);
    varint(value, out);
}

fn varint(mut number: u64, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[cfg(test)]
mod tests {
    use proptest::option::of;
    use proptest::prelude::*;
    use prost::Message;

    use super::*;

    fn value() -> impl Strategy<Value = Carrier> {
        prop_oneof![
            any::<f32>().prop_map(Carrier::FloatValue),
            any::<f64>().prop_map(Carrier::DoubleValue),
            any::<u64>().prop_map(Carrier::LongValue),
            any::<bool>().prop_map(Carrier::BooleanValue),
            ".{0,200}".prop_map(Carrier::StringValue),
        ]
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn it_writes_the_bytes_that_prost_does(
            name in of("[a-z]{0,140}"), alias: Option<u64>, timestamp: u64, shift in 0..64,
            (has_datatype, is_historical, key) in (any::<bool>(), any::<bool>(), of(".{0,9}")), value in of(value()),
        ) {
            let (timestamp, datatype) = (timestamp >> shift, has_datatype.then_some(pb::DataType::Double));
            let properties = key.map(|key| pb::PropertySet { keys: vec![key], ..Default::default() });
            let theirs = pb::Metric {
                name: name.clone(),
                alias,
                timestamp: Some(timestamp),
                datatype: datatype.map(|datatype| datatype as u32),
                is_historical: is_historical.then_some(true),
                is_null: value.is_none().then_some(true),
                properties: properties.clone(),
                value: value.clone(),
                ..Default::default()
            };
            let (name, mut ours) = (name.as_deref(), Vec::new());
            let metric = WireMetric { name, alias, timestamp, datatype, is_historical, properties, value };
            (0..2).for_each(|_| metric.append_to(&mut ours));
            let payload = pb::Payload { metrics: vec![theirs; 2], ..Default::default() };
            prop_assert_eq!(ours, payload.encode_to_vec());
        }
    }
}
