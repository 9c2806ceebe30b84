//! Words for the meter's event codes: formats F14, F19, F20 and F21 of the manual.

use super::points;
use super::registers::{local_time, split};
use super::scale::Scales;

const SOURCES: &[(u16, &str)] = &[
    (0x5E08, "Daylight saving change"),
    (0x6014, "Run-time error in a library"),
    (0x6015, "Run-time error in the kernel"),
    (0x6016, "Run-time error in a task"),
    (0x6201, "Permanent fault"),
    (0x6202, "Memory or data error"),
    (0x6203, "Reset by the CPU's watchdog"),
    (0x6204, "Sampling fault"),
    (0x6205, "CPU exception"),
    (0x6207, "Reset by the software watchdog"),
    (0x620D, "Battery low"),
    (0x620F, "EEPROM fault on the CPU board"),
    (0x6210, "EEPROM fault on the AC board"),
    (0x6211, "EEPROM fault on the I/O board"),
    (0x6300, "Power down"),
    (0x6308, "Power up"),
    (0x6309, "External reset"),
    (0x6318, "IRIG-B or PTP signal lost"),
    (0x6319, "IRIG-B or PTP time unlocked"),
    (0x631A, "IRIG-B or PTP time locked"),
];

const PLACES: &[(u16, &str)] = &[
    (0x03, "Data memory"),
    (0x04, "Factory setup"),
    (0x05, "Password setup"),
    (0x06, "Basic setup"),
    (0x07, "Port setup"),
    (0x08, "Clock"),
    (0x09, "Input setup"),
    (0x0A, "Counter setup"),
    (0x0E, "Timer setup"),
    (0x10, "Setpoint setup"),
    (0x12, "Assignable register map"),
    (0x14, "Data log setup"),
    (0x15, "File setup"),
    (0x1C, "Options"),
    (0x1D, "Relay setup"),
    (0x1F, "DNP3 class 0 map"),
    (0x20, "DNP3 options"),
    (0x21, "DNP3 event setup"),
    (0x22, "DNP3 event setpoints"),
    (0x23, "Calibration"),
    (0x24, "Time setup"),
    (0x25, "Network setup"),
    (0x26, "Analog input setup"),
    (0x2A, "Device mode"),
    (0x2D, "Transformer correction"),
    (0x2E, "IEC 61850 setup"),
    (0x30, "IEC 60870 setup"),
    (0x33, "C37.118.2 setup"),
    (0x34, "PMU setup"),
    (0x40, "Device"),
    (0x42, "Setpoint mode"),
    (0x4C, "Firmware download"),
    (0x4F, "Password tampering"),
    (0x80, "Diagnostics"),
    (0x81, "Critical error"),
];

const EFFECTS: &[(u16, &str)] = &[
    (0x5100, "notification sent"),
    (0x5300, "remote control"),
    (0x6400, "all counters cleared"),
    (0x6A00, "event log cleared"),
    (0x6B06, "communication counters cleared"),
    (0x7000, "operation logged"),
    (0x7001, "release logged"),
    (0x7002, "transition logged"),
    (0xF200, "cleared"),
    (0xF300, "reset to defaults"),
    (0xF400, "changed"),
    (0xF500, "time set"),
    (0xF600, "enabled"),
    (0xF700, "disabled"),
    (0xF800, "restarted"),
    (0xF900, "stopped"),
    (0xFA00, "succeeded"),
    (0xFB00, "no change"),
    (0xFC00, "failed"),
    (0xFD00, "calibrated"),
];

/// Effects whose low byte says which one: the high byte, the number of the first, the thing and what befell it.
const NUMBERED_EFFECTS: &[(u16, u16, &str, &str)] = &[
    (0x20, 1, "event flag", "set"),
    (0x21, 1, "event flag", "cleared"),
    (0x30, 1, "relay", "operated"),
    (0x31, 1, "relay", "released"),
    (0x40, 1, "counter", "incremented"),
    (0x41, 1, "counter", "decremented"),
    (0x42, 1, "counter", "cleared"),
    (0x64, 0, "counter", "cleared"),
    (0x6A, 0, "data log", "cleared"),
    (0x71, 1, "data log", "recorded"),
    (0xF1, 1, "setpoint", "cleared"),
];

/// Groups of triggers that are on or off, by their first point id.
const SWITCHES: &[(u16, &str)] = &[
    (0x0080, "setpoint"),
    (0x0300, "event flag"),
    (0x0500, "timer"),
    (0x0600, "input"),
    (0x0700, "pulse input"),
    (0x0800, "relay"),
];

pub const SETPOINT_OPERATED: u16 = 0xE100;
pub const SETPOINT_RELEASED: u16 = 0xE200;
const CLOCK_SET: u16 = 0xF500;

fn name(table: &[(u16, &'static str)], code: u16) -> Option<&'static str> {
    table.iter().find(|row| row.0 == code).map(|row| row.1)
}

/// One line for an event. Without `scales`, a value whose unit depends on them is given as a count.
pub fn describe(source: u16, effect: u16, value: u32, scales: Option<&Scales>) -> String {
    let low = source & 0xFF;
    if let SETPOINT_OPERATED | SETPOINT_RELEASED = effect & 0xFF00 {
        let what = if effect < SETPOINT_RELEASED { "operated" } else { "released" };
        return format!("Setpoint {} {what}: {}", (effect & 0xFF) + 1, trigger(source, value, scales));
    }
    let place = || name(PLACES, low).map_or_else(|| format!("Item {low:02X}h"), str::to_owned);
    let mut text = match source {
        0x5A00..=0x5A1F => format!("Setpoint {}", low + 1),
        0x5B00..=0x5BFF => format!("{}, through a port", place()),
        0x5D00..=0x5DFF => format!("{}, by self-check", place()),
        0x6103 => format!("Remote control {}", if value == 0 { "off" } else { "on" }),
        0x620E => return format!("Memory fault in file {}", effect.saturating_sub(1)),
        _ => name(SOURCES, source).map_or_else(|| format!("Event {source:04X}h"), str::to_owned),
    };
    if effect != 0 {
        text = format!("{text}: {}", describe_effect(effect));
    }
    let [major, minor, build, _] = value.to_le_bytes();
    match local_time(&split(value), 0) {
        Some(time) if effect == CLOCK_SET => format!("{text} ({time})"),
        _ if matches!(source, 0x5B4C | 0x5D4C) => format!("{text} (version {major}.{minor}.{build})"),
        _ => text,
    }
}

fn describe_effect(effect: u16) -> String {
    match (name(EFFECTS, effect), NUMBERED_EFFECTS.iter().find(|row| row.0 == effect >> 8)) {
        (Some(text), _) => text.to_owned(),
        (_, Some((_, first, thing, what))) => format!("{thing} {} {what}", (effect & 0xFF) + first),
        _ => format!("effect {effect:04X}h"),
    }
}

/// What made a setpoint act, with its value.
pub fn trigger(id: u16, value: u32, scales: Option<&Scales>) -> String {
    let count = value.cast_signed();
    let text = match (points::by_id(id), scales, name(SWITCHES, id & 0xFF80)) {
        (Some(point), Some(scales), _) => {
            format!("{} {} {}", point.metric, scales.long(point.unit, value), point.metric.unit())
        }
        (Some(point), None, _) => format!("{}, raw value {count}", point.metric),
        (None, _, Some(switch)) => format!("{switch} {} is {count}", (id & 0x7F) + 1),
        (None, _, None) => format!("point {id:04X}h, raw value {count}"),
    };
    text.trim_end().to_owned()
}
