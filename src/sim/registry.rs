//! The models that can be simulated.

use super::meter::Meter;
use super::options::{Options, SettingsHelp};
use super::site::Site;
use super::{acm3710, pm171, pm172, pmu, s4700};

pub struct Model {
    pub protocol: &'static str,
    pub settings: SettingsHelp,
    pub build: fn(&Options, &mut Site) -> anyhow::Result<Box<dyn Meter>>,
}

pub const MODELS: [Model; 5] = [
    Model { protocol: "pml-dte", settings: pm172::SETTINGS, build: pm172::build },
    Model { protocol: "df1-3710", settings: acm3710::SETTINGS, build: acm3710::build },
    Model { protocol: "seabus", settings: s4700::SETTINGS, build: s4700::build },
    Model { protocol: "satec-ascii", settings: pm171::SETTINGS, build: pm171::build },
    Model { protocol: "pmu-modbus", settings: pmu::SETTINGS, build: pmu::build },
];
