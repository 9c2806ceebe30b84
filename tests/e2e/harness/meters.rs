//! The five meters, and the pieces of configuration that name them.

use serde_json::{Value as Json, json};

use super::Simulator;

pub const PROTOCOLS: [&str; 5] = ["pml-dte", "df1-3710", "seabus", "satec-ascii", "pmu-modbus"];
/// An address that every protocol allows.
pub const ADDRESS: u16 = 2;
/// A pseudo-terminal behind a symlink, so that it can be unplugged and come back.
pub const PTY: &str = "--port pty:{folder}/port";

pub fn bus(name: &str, port: &str) -> String {
    format!("[buses.{name}]\nport = \"{port}\"\n")
}

/// A meter's table. `more` are further keys; it polls five times a second unless they set `interval`.
pub fn meter(name: &str, bus: &str, protocol: &str, address: u16, more: &str) -> String {
    let chosen = more.lines().any(|line| line.trim_start().starts_with("interval"));
    let interval = if chosen { "" } else { "interval = \"200ms\"\n" };
    format!(
        "[meters.{name}]\nbus = \"{bus}\"\nprotocol = \"{protocol}\"\naddress = {address}\n{interval}{more}\n"
    )
}

impl Simulator {
    /// One meter at `ADDRESS`.
    pub fn one(protocol: &str, options: &str) -> Self {
        Self::start(&format!("{protocol}:{ADDRESS}"), options)
    }

    /// The configuration for the meter of `one`, on a bus that has the meter's name.
    pub fn config(&self, name: &str, protocol: &str, more: &str) -> String {
        bus(name, &self.port) + &meter(name, name, protocol, ADDRESS, more)
    }

    /// The truth about the first meter.
    pub fn state(&self) -> Json {
        self.control(json!({"do": "state"}))
    }
}
