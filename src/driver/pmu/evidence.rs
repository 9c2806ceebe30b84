//! Checks values against each other: a wrong unit breaks the balance of power, volts and amps.

use super::scale::Unit;
use crate::model::{Sample, Value};

/// The largest value of each kind in a poll or a record.
#[derive(Debug, Default)]
pub struct Evidence {
    volts: f64,
    line_volts: f64,
    amps: f64,
    /// Of any kind of power.
    power: f64,
    kva: f64,
    pub unknown: bool,
}

impl Evidence {
    pub fn add(&mut self, unit: Unit, value: &Value) {
        self.unknown |= matches!(value, Value::Unknown);
        let largest = match unit {
            Unit::Volts => &mut self.volts,
            Unit::LineVolts => &mut self.line_volts,
            Unit::Amps => &mut self.amps,
            Unit::Power => &mut self.power,
            Unit::Apparent => &mut self.kva,
            _ => return,
        };
        *largest = largest.max(value.as_f64().unwrap_or(0.0).abs());
    }

    /// Whether the values show that the units and the wiring are what we take them to be.
    pub fn is_sound(&self) -> bool {
        let rewired = self.line_volts > 0.0 && self.volts > 0.95 * self.line_volts;
        (0.2..5.0).contains(&self.balance(self.kva)) && !rewired
    }

    /// Whether no circuit could give these values.
    pub fn is_impossible(&self) -> bool {
        let live = self.amps >= 1.0 && self.volts.max(self.line_volts) >= 10.0;
        live && (self.balance(self.kva.max(self.power)) > 25.0
            || (self.kva > 0.0 && self.balance(self.kva) < 0.04))
    }

    /// A power over volts times amps. Apparent power gives 1 to 3, and a wrong unit moves that a hundredfold.
    fn balance(&self, power: f64) -> f64 {
        power * 1000.0 / (self.volts.max(self.line_volts) * self.amps)
    }
}

/// Makes the samples in these units unknown.
pub fn forget(samples: &mut [Sample], units: &[&str]) {
    for sample in samples.iter_mut().filter(|sample| units.contains(&sample.metric.unit())) {
        sample.value = Value::Unknown;
    }
}
