//! What a meter is and how it is set up, as far as its values depend on it.

use super::client::Client;
use super::points::{Point, Wiring};
use super::registers::{
    ANALOG_INPUT_SETUP, ANALOG_INPUT_SLOT, AUXILIARY, BASIC_SETUP, CT_SECONDARY, FILE_SETUP, IDENTIFICATION,
    LOCAL_SETUP, MODBUS_SETUP, MODULE_TYPES, long, word,
};
use super::scale::{Format, Scales, Unit};
use crate::driver::modbus::Span;
use crate::driver::{Error, Identity, Link};
use crate::metric;
use crate::model::{Changeover, Decimal, MeterZone};

pub const MODEL: &str = "SATEC PMU PRO";
const MODEL_ID: u32 = 23000;
const MOST_RELAYS: u8 = 13;
const MOST_INPUTS: u8 = 25;
/// The event log and eight data logs.
const FILES: u16 = 9;
const EMPTY_SLOT: u16 = 0xFF;

/// The 16-bit scales and the 32-bit format.
pub const FORMATS: Span = Span::holding(MODBUS_SETUP, 7);
/// The basic setup as far as the CT.
pub const RATIOS: Span = Span::holding(BASIC_SETUP, 6);
/// The basic setup as far as the frame rate.
pub const BASIC: Span = Span::holding(BASIC_SETUP, 24);

/// The offsets in those blocks that the manual specifies. The others may hold anything, and are never compared.
const FORMATS_SPECIFIED: &[u16] = &[0, 1, 2, 3, 6];
const BASIC_SPECIFIED: &[u16] = &[0, 1, 2, 5, 17, 18, 23];

/// The blocks that a meter is read without, if need be.
#[derive(Debug, Clone, Default, PartialEq)]
struct OptionalBlocks {
    // Each is empty until it has been read, and then stays until it is read again.
    modules: Vec<u16>,
    analog_slot: Vec<u16>,
    analog_setup: Vec<u16>,
    files: Vec<u16>,
    local: Vec<u16>,
    /// How often one of them has changed. To read one for the first time is no change.
    changes: u16,
    /// The first register of each that has never been read, although the meter did not refuse it.
    unread: Vec<u16>,
}

impl OptionalBlocks {
    async fn refresh(&mut self, client: &mut Client, link: &mut Link) -> Result<(), Error> {
        type IsSpecified = fn(u16) -> bool;
        let blocks: [(&mut Vec<u16>, u16, u16, IsSpecified); 5] = [
            (&mut self.modules, MODULE_TYPES, 6, |at| matches!(at, 1 | 5)),
            (&mut self.analog_slot, ANALOG_INPUT_SLOT, 2, |_| true),
            (&mut self.analog_setup, ANALOG_INPUT_SETUP, 6, |at| at != 1),
            (&mut self.files, FILE_SETUP, 10 * FILES, |at| at % 10 == 2),
            (&mut self.local, LOCAL_SETUP, 12, |at| !matches!(at, 8 | 9)),
        ];
        self.unread.clear();
        for (known, first, count, is_specified) in blocks {
            match client.read(link, first, count).await {
                Ok(words) => {
                    let words: Vec<u16> = words
                        .into_iter()
                        .zip(0..)
                        .map(|(word, at)| if is_specified(at) { word } else { 0 })
                        .collect();
                    self.changes = self.changes.wrapping_add((!known.is_empty() && *known != words).into());
                    *known = words;
                }
                Err(Error::Refused(_)) => {}
                Err(error) if error.is_transient() => self.unread.extend(known.is_empty().then_some(first)),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Meter {
    pub scales: Scales,
    pub wiring: Wiring,
    pub nominal_hz: u16,
    pub frame_rate: u16,
    pub relays: u8,
    pub inputs: u8,
    has_analog_input: bool,
    /// A bit for each file that exists.
    pub files: u16,
    /// The zone that its clock is in, by its own setup.
    pub zone: Option<MeterZone>,
    serial_number: u32,
    /// The registers that the scales came from.
    formats: Vec<u16>,
    basic: Vec<u16>,
    optional: OptionalBlocks,
}

impl Default for Meter {
    /// A meter with every option.
    fn default() -> Self {
        Self {
            scales: Scales::default(),
            wiring: Wiring::LineToNeutral,
            nominal_hz: 60,
            frame_rate: 60,
            relays: MOST_RELAYS,
            inputs: MOST_INPUTS,
            has_analog_input: true,
            files: (1 << FILES) - 1,
            zone: None,
            serial_number: 0,
            formats: Vec::new(),
            basic: Vec::new(),
            optional: OptionalBlocks::default(),
        }
    }
}

impl Meter {
    /// Reads the meter again. `scaled` says that the 16-bit area will be polled.
    pub async fn identify(
        &self,
        client: &mut Client,
        link: &mut Link,
        scaled: bool,
    ) -> Result<(Self, Identity), Error> {
        let device = client.read(link, IDENTIFICATION, 22).await?;
        if long(&device, 2) != MODEL_ID {
            return Err(Error::Invalid(format!("model {} is not a PMU PRO ({MODEL_ID})", long(&device, 2))));
        }
        let basic = client.modbus.read(link, BASIC).await?;
        let formats = client.modbus.read(link, FORMATS).await?;
        let (pt, ct) = (word(&basic, 1), word(&basic, 5));
        let ct_secondary = if scaled { word(&client.read(link, CT_SECONDARY, 1).await?, 0) } else { 5 };
        if !(10..=65000).contains(&pt) || !(1..=30000).contains(&ct) || !matches!(ct_secondary, 1 | 5) {
            return Err(Error::Invalid(format!(
                "the PT ratio is {pt} tenths and the CT {ct}:{ct_secondary} A"
            )));
        }
        let format = self.format(client, link, &formats).await?;
        let serial_number = long(&device, 0);
        let mut optional = if serial_number == self.serial_number {
            self.optional.clone()
        } else {
            OptionalBlocks::default()
        };
        optional.refresh(client, link).await?;

        let on_board = word(&device, 19) >> 4 & 1;
        let fitted = |offset, most: u8| {
            word(&optional.modules, offset).saturating_add(on_board).min(most.into()) as u8
        };
        let analog = &optional.analog_setup;
        let analog_end = [2, 4].map(|offset| f64::from(long(analog, offset).cast_signed()).abs());
        let (pt_ratio, ct_primary) = (f64::from(pt) / 10.0, f64::from(ct));
        let (wiring, wiring_name) = wiring(word(&basic, 0));
        let meter = Self {
            scales: Scales {
                pt_ratio,
                ct_primary,
                format,
                float_power_exponent: None,
                float_counters: word(&formats, 6) >> 2 & 3 == 1,
                // An input can go somewhat beyond its scale.
                analog_limit: (2.0 * analog_end[0].max(analog_end[1])).min(999_999_999.0),
                raw: [word(&formats, 0), word(&formats, 1)],
                top_volts: f64::from(word(&formats, 2)) * pt_ratio,
                top_amps: f64::from(word(&formats, 3)) / 10.0 * ct_primary / f64::from(ct_secondary),
            },
            wiring,
            nominal_hz: word(&basic, 17),
            frame_rate: word(&basic, 23).clamp(1, 240),
            relays: fitted(5, MOST_RELAYS),
            inputs: fitted(1, MOST_INPUTS),
            has_analog_input: on_board == 1
                && !matches!(optional.analog_slot.as_slice(), [EMPTY_SLOT, _] | [_, 0])
                && word(analog, 0) != 0
                && long(analog, 2) != long(analog, 4),
            files: (0..FILES)
                .filter(|file| word(&optional.files, 10 * file + 2) > 0)
                .map(|file| 1 << file)
                .sum(),
            zone: zone(&optional.local),
            serial_number,
            formats,
            basic,
            optional,
        };
        let setup = specified(&meter.basic, BASIC_SPECIFIED)
            .chain(specified(&meter.formats, FORMATS_SPECIFIED))
            .chain([ct_secondary, on_board, meter.optional.changes]);
        let version = word(&device, 20);
        let identity = Identity {
            model: MODEL.into(),
            firmware: format!("{}.{}.{}", version / 100, version % 100, word(&device, 21)),
            serial_number: serial_number.to_string(),
            wiring: wiring_name,
            pt_ratio: Some(Decimal { digits: pt.into(), exponent: -1 }),
            ct_primary: Some(Decimal { digits: ct.into(), exponent: 0 }),
            setup: setup.flat_map(u16::to_le_bytes).collect(),
            ..Identity::default()
        };
        Ok((meter, identity))
    }

    /// Whether the scales still hold, given [`FORMATS`] and the start of the basic setup as they are now.
    pub fn is_current(&self, basic: &[u16], formats: &[u16]) -> bool {
        specified(basic, BASIC_SPECIFIED)
            .zip(specified(&self.basic, BASIC_SPECIFIED))
            .all(|(now, then)| now == then)
            && specified(formats, FORMATS_SPECIFIED).eq(specified(&self.formats, FORMATS_SPECIFIED))
    }

    /// Whether floats now show themselves to be of another kind.
    pub async fn has_other_floats(&self, client: &mut Client, link: &mut Link) -> Result<bool, Error> {
        Ok(self.format(client, link, &self.formats).await? != self.scales.format)
    }

    /// Whether a block of its setup has never been read, because the meter was busy or silent.
    pub fn is_partly_known(&self) -> bool {
        !self.optional.unread.is_empty()
    }

    /// Whether that is so of the block that states its zone.
    pub fn is_zone_unread(&self) -> bool {
        self.optional.unread.contains(&LOCAL_SETUP)
    }

    pub fn warning(&self) -> Option<String> {
        let unread: Vec<String> = self.optional.unread.iter().map(u16::to_string).collect();
        let effect = "so relays, inputs, logs or the analog input may be missing until it does";
        (!unread.is_empty()).then(|| {
            format!("the meter has not given its setup at register {} yet, {effect}", unread.join(", "))
        })
    }

    /// The id and the name of each log that exists.
    pub fn logs(&self) -> impl Iterator<Item = (u16, String)> {
        let name = |file| if file == 0 { "events".into() } else { format!("data-{file}") };
        (0..FILES).filter(|file| self.files >> file & 1 == 1).map(move |file| (file, name(file)))
    }

    /// Whether the meter has this value, and it means what its name says.
    pub fn has(&self, point: &Point) -> bool {
        point.needs <= self.wiring
            && match point.unit {
                Unit::Analog => self.has_analog_input,
                Unit::Bit if metric!("Relay/1/State").nth(point.bit.into()) == Some(point.metric) => {
                    point.bit < self.relays
                }
                Unit::Bit if metric!("Input/1/State").nth(point.bit.into()) == Some(point.metric) => {
                    point.bit < self.inputs
                }
                _ => true,
            }
    }

    /// The manual does not say whether floats keep the integer's scale. The frequency shows it, or on a dead
    /// feeder the clock's battery.
    async fn format(&self, client: &mut Client, link: &mut Link, formats: &[u16]) -> Result<Format, Error> {
        if word(formats, 6) & 3 != 1 {
            return Ok(Format::Integer);
        }
        let values = client.read(link, AUXILIARY + 20, 4).await?;
        Ok(match [0, 2].map(|offset| f32::from_bits(long(&values, offset))) {
            [10.0..=100.0, _] => Format::Float,
            [10_000.0..=100_000.0, _] => Format::ScaledFloat,
            [_, 1.0..=5.0] => Format::Float,
            [_, 1000.0..=5000.0] => Format::ScaledFloat,
            _ if self.scales.format == Format::Integer => Format::UnknownFloat,
            _ => self.scales.format,
        })
    }
}

fn specified<'a>(words: &'a [u16], offsets: &'a [u16]) -> impl Iterator<Item = u16> + 'a {
    offsets.iter().filter_map(|offset| words.get(usize::from(*offset)).copied())
}

/// The zone in the local settings.
fn zone(local: &[u16]) -> Option<MeterZone> {
    let changeover = |at, hour| Changeover {
        month: word(local, at),
        week: word(local, at + 1),
        weekday: word(local, at + 2).wrapping_sub(1),
        hour: word(local, hour),
    };
    let daylight_saving = (word(local, 1) == 1).then(|| [changeover(2, 10), changeover(5, 11)]);
    MeterZone::from_rule(local.first()?.cast_signed(), daylight_saving)
}

/// The manual reserves this register and gives it as 1. On SATEC's other meters it is the wiring mode, where 1 is
/// four-wire wye, so any other value is read by their codes.
fn wiring(code: u16) -> (Wiring, String) {
    let (wiring, name) = match code {
        1 => (Wiring::LineToNeutral, "wye"),
        5 => (Wiring::LineToNeutral, "wye (3LN3)"),
        3 => (Wiring::Wye, "wye (4LL3)"),
        6 => (Wiring::Wye, "wye (3LL3)"),
        0 => (Wiring::ThreePhase, "delta (3OP2)"),
        2 => (Wiring::ThreePhase, "delta (3DIR2)"),
        4 => (Wiring::ThreePhase, "delta (3OP3)"),
        7 => (Wiring::Any, "single-phase (2LL1)"),
        _ => return (Wiring::Any, format!("unknown (code {code})")),
    };
    (wiring, name.into())
}
