//! How a register's count becomes a value.

use super::meter::Meter;
use crate::model::Value;

/// The scale and range of a register. Volts, amps and powers are whole primary units at every PT ratio.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    Volts,
    Amps,
    /// kW or kvar, either way.
    Power,
    /// kVA, or a demand.
    UnsignedPower,
    Energy,
    PowerFactor,
    Frequency,
    /// The lowest and highest count, and the power of ten that one is worth.
    Scaled(u8, u16, i8),
    Pulses,
    /// 0 to 15, which people count from 1.
    Ordinal,
    /// A word of flags.
    Bit(u8),
}

impl Unit {
    /// Unknown if `raw` is outside the manual's range.
    pub fn value(self, raw: u32, meter: &Meter) -> Value {
        let count = match self {
            // It comes in 16 bits from `X`, and in 32 from `A` and the logs.
            Self::PowerFactor if raw <= 0xFFFF => i64::from((raw as u16).cast_signed()),
            _ => i64::from(raw.cast_signed()),
        };
        let (range, exponent) = match self {
            Self::Bit(bit) => return Value::Bool(raw >> bit & 1 == 1),
            Self::Ordinal if raw < 16 => return Value::integer(raw + 1),
            Self::Ordinal => return Value::Unknown,
            Self::Volts => (0..=meter.max_volts, 0),
            Self::Amps => (0..=meter.max_amps, 0),
            Self::Power => (-meter.max_power()..=meter.max_power(), 0),
            Self::UnsignedPower => (0..=meter.max_power(), 0),
            Self::Energy => (0..=999_999_999, 0),
            Self::Pulses => (0..=999_999, 0),
            Self::PowerFactor => (-1000..=1000, -3),
            // The manual gives both scales, and their ranges are far apart.
            Self::Frequency if count < 1000 => (450..=650, -1),
            Self::Frequency => (4500..=6500, -2),
            Self::Scaled(low, high, exponent) => (low.into()..=high.into(), exponent),
        };
        if range.contains(&count) { Value::decimal(count, exponent) } else { Value::Unknown }
    }
}
