//! What the 3710 ACM and its two relatives, the 4700 and the PM172, have in common.

pub mod command;
pub mod events;
pub mod history;
pub mod layout;
pub mod lrc;
pub mod menu;
pub mod ping;
pub mod setup;
pub mod sheet;
#[cfg(test)]
pub mod tests;
pub mod time;
pub mod view;

use std::time::Duration;

use self::layout::{LINE_TO_LINE, LINE_TO_NEUTRAL, PHASE_POWER, THREE_PHASE, Traits};
use super::{Cost, Setting};

/// The choice of real-time packet on the 3710 and the 4700.
pub const PACKET: Setting = Setting {
    key: "packet",
    values: &["long", "short"],
    help: "The real-time packet to poll: short has totals and averages only, for slow lines",
};

/// What a 3710 or a 4700 measures in a voltage mode, and the mode's name. In a mode that no manual lists, it is
/// what every listed mode has.
pub fn wiring(mode: i64) -> (Traits, &'static str) {
    const WYE: Traits = THREE_PHASE | LINE_TO_NEUTRAL | PHASE_POWER;
    match mode {
        0 => (WYE, "wye"),
        1 => (THREE_PHASE | LINE_TO_LINE, "delta"),
        2 => (LINE_TO_NEUTRAL | PHASE_POWER, "single-phase"),
        3 => (WYE, "wye (demo)"),
        _ => (0, "unknown"),
    }
}

/// A revision code as a version: 2304h is 2.3.0.4.
pub fn firmware(code: i64) -> String {
    [12, 8, 4, 0].map(|shift| format!("{:X}", code >> shift & 0xF)).join(".")
}

/// The name that goes with `code` in a table.
pub fn name_of<T: PartialEq>(table: &[(T, &'static str)], code: T) -> Option<&'static str> {
    table.iter().find(|(listed, _)| *listed == code).map(|(_, name)| *name)
}

/// The price of replies with these lengths of data, when each exchange adds `overhead` bytes and a `wait`.
pub fn cost(lens: impl Iterator<Item = usize>, overhead: usize, wait: Duration) -> Cost {
    lens.fold(Cost::default(), |cost, len| Cost {
        requests: cost.requests + 1,
        bytes: cost.bytes + overhead + len,
        waiting: cost.waiting + wait,
        ..cost
    })
}
