//! Values, kept as the meter meant them.

use std::fmt;
use std::sync::Arc;

use jiff::Timestamp;

/// The powers of ten that a double holds exactly.
const POWERS: [f64; 19] =
    [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18];

/// An exact number: `digits` × 10^`exponent`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Decimal {
    /// The digits, with the sign.
    pub digits: i64,
    /// The power of ten.
    pub exponent: i8,
}

impl Decimal {
    /// The nearest double, which prints with the same digits: 59.9, never 59.900000000000006.
    #[inline]
    pub fn to_f64(self) -> f64 {
        let exact_digits = self.digits.unsigned_abs() <= 1 << f64::MANTISSA_DIGITS;
        match POWERS.get(usize::from(self.exponent.unsigned_abs())).filter(|_| exact_digits) {
            Some(power) if self.exponent < 0 => self.digits as f64 / power,
            Some(power) => self.digits as f64 * power,
            None => self.parse_as_f64(),
        }
    }

    #[cold]
    fn parse_as_f64(self) -> f64 {
        format!("{}e{}", self.digits, self.exponent).parse().unwrap_or(f64::NAN)
    }

    /// Whether its double prints with the same digits, as any number of up to 15 does.
    pub(crate) fn fits_f64(self) -> bool {
        let mut digits = self.digits.unsigned_abs();
        while digits >= 10_u64.pow(f64::DIGITS) && digits.is_multiple_of(10) {
            digits /= 10;
        }
        digits < 10_u64.pow(f64::DIGITS)
    }

    /// The fewest digits that identify `number`, by arithmetic alone: a stream has 100,000 floats a second. `None` if
    /// it is far from the usual sizes.
    fn shortest(number: f32) -> Option<Self> {
        // The gap to the next float is 2 to this power. Steps of 10^`finest` are at most that gap, so one of them
        // identifies the number. Steps ten times as long are more than the gap, so at most one of those does.
        let gap = (number.to_bits() >> 23 & 0xFF).cast_signed() - 150;
        let finest = i8::try_from((gap * 78_913) >> 18).ok().filter(|finest| (-12..0).contains(finest))?;
        let nearest = |exponent: i8| {
            let scaled = f64::from(number) * POWERS.get(usize::from(exponent.unsigned_abs()))?;
            let near = Self { digits: (scaled + 0.5_f64.copysign(scaled)) as i64, exponent };
            (near.to_f64() as f32 == number).then_some(near)
        };
        let mut found = nearest(finest + 1).or_else(|| nearest(finest))?;
        while found.digits % 10 == 0 {
            found = Self { digits: found.digits / 10, exponent: found.exponent + 1 };
        }
        Some(found)
    }

    /// Reads Rust's `{:e}` form of a float, which has the fewest digits that identify it.
    fn from_scientific(text: &str) -> Option<Self> {
        let (mantissa, exponent) = text.split_once('e')?;
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let exponent = exponent.parse::<i32>().ok()? - i32::try_from(fraction.len()).ok()?;
        Some(Self { digits: [whole, fraction].concat().parse().ok()?, exponent: exponent.try_into().ok()? })
    }
}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let places = usize::from(self.exponent.unsigned_abs());
        if self.exponent >= 0 {
            let zeros = if self.digits == 0 { 0 } else { places };
            return write!(f, "{}{:0<zeros$}", self.digits, "");
        }
        let (sign, digits) = (if self.digits < 0 { "-" } else { "" }, self.digits.unsigned_abs());
        let unit = 10_u64.checked_pow(u32::from(self.exponent.unsigned_abs()));
        let (whole, fraction) = unit.map_or((0, digits), |unit| (digits / unit, digits % unit));
        write!(f, "{sign}{whole}.{fraction:0places$}")
    }
}

/// The value of a metric.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Value {
    /// The meter has this metric, and gave no good value for it this time.
    Unknown,
    /// On or off.
    Bool(bool),
    /// A real or an integer.
    Number(Decimal),
    /// Milliseconds since 1970, UTC.
    Time(i64),
    /// Words. The pointer is a thin one, to keep every value small.
    Text(Arc<String>),
}

impl Value {
    /// `digits` × 10^`exponent`.
    pub fn decimal(digits: impl Into<i64>, exponent: i8) -> Self {
        Self::Number(Decimal { digits: digits.into(), exponent })
    }

    /// A whole number.
    pub fn integer(number: impl Into<i64>) -> Self {
        Self::decimal(number, 0)
    }

    /// A meter's float × 10^`exponent`, with the fewest digits that identify it. Unknown if it is not finite.
    pub fn float(number: f32, exponent: i8) -> Self {
        if number == 0.0 {
            return Self::decimal(0, exponent);
        }
        Decimal::shortest(number)
            .or_else(|| Decimal::from_scientific(&format!("{number:e}")))
            .and_then(|exact| Some(Self::decimal(exact.digits, exact.exponent.checked_add(exponent)?)))
            .unwrap_or(Self::Unknown)
    }

    /// A computed number, rounded to a multiple of 10^`exponent`. Unknown if it is not finite or too large.
    pub fn rounded(number: f64, exponent: i8) -> Self {
        let digits = (number * 10_f64.powi(-i32::from(exponent))).round();
        if digits.abs() < 9e15 { Self::decimal(digits as i64, exponent) } else { Self::Unknown }
    }

    /// Words.
    pub fn text(text: impl Into<String>) -> Self {
        Self::Text(Arc::new(text.into()))
    }

    /// An instant.
    pub fn time(time: Timestamp) -> Self {
        Self::Time(time.as_millisecond())
    }

    /// The number, if it is one.
    pub fn as_f64(&self) -> Option<f64> {
        match self {
            Self::Number(number) => Some(number.to_f64()),
            _ => None,
        }
    }

    /// As JSON: a time is RFC 3339 text, and an unknown value is null.
    pub(crate) fn to_json(&self) -> serde_json::Value {
        match self {
            Self::Unknown => serde_json::Value::Null,
            Self::Bool(on) => (*on).into(),
            Self::Number(Decimal { digits, exponent: 0 }) => (*digits).into(),
            Self::Number(number) => number.to_f64().into(),
            Self::Time(_) | Self::Text(_) => self.to_string().into(),
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unknown => f.write_str("unknown"),
            Self::Bool(on) => on.fmt(f),
            Self::Number(number) => number.fmt(f),
            Self::Time(millis) => match Timestamp::from_millisecond(*millis) {
                Ok(time) => write!(f, "{time:.3}"),
                Err(_) => f.write_str("unknown"),
            },
            Self::Text(text) => f.write_str(text),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn decimals_print_as_the_meter_meant_them() {
        let printed = [(599, -1), (-5, -2), (12, 3), (0, 2), (600, -1)]
            .map(|(digits, exponent)| Value::decimal(digits, exponent).to_string());
        assert_eq!(printed, ["59.9", "-0.05", "12000", "0", "60.0"]);
        assert_eq!(Value::float(59.9, 0), Value::decimal(599, -1));
        assert_eq!(Value::float(f32::NAN, 0), Value::Unknown);
        assert_eq!(Value::rounded(f64::NAN, 0), Value::Unknown);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn a_float_has_the_digits_that_it_prints_with(first in 0x3600_0000_u32..0x4C00_0000, negative: bool) {
            for bits in (first..first + 100).chain([first & 0xFF80_0000, first & 0xFFFF_0000]) {
                let number = f32::from_bits(bits | u32::from(negative) << 31);
                let printed = Decimal::from_scientific(&format!("{number:e}")).unwrap();
                prop_assert_eq!(Value::float(number, 0), Value::Number(printed));
            }
        }

        #[test]
        fn the_double_is_the_one_that_the_text_parses_to(digits: i64, shift in 0..20, exponent: i8) {
            let number = Decimal { digits: digits >> shift, exponent };
            prop_assert_eq!(number.to_f64(), number.to_string().parse::<f64>().unwrap());
        }
    }
}
