//! Signs in the readings that the meter was rewired, re-ratioed or swapped. It has no flag for any of them.

use super::meter::{Meter, Wiring};
use crate::metric;
use crate::model::{Metric, Sample, Value};

/// What the polls before showed.
#[derive(Debug, Default)]
pub struct Watch {
    volts: Option<f64>,
    energy: Option<f64>,
    self_check: Option<f64>,
}

fn number(samples: &[Sample], metric: Metric) -> Option<f64> {
    samples.iter().find(|sample| sample.metric == metric)?.value.as_f64()
}

fn first_voltage(meter: &Meter) -> Metric {
    if meter.wiring == Wiring::WyeToNeutral { metric!("Voltage/AN") } else { metric!("Voltage/AB") }
}

/// Whether `a` and `b` differ by well under the √3 that a change of wiring mode makes.
fn agree(a: f64, b: f64, slack: f64) -> bool {
    (a - b).abs() <= 0.25 * a.max(b) + slack
}

impl Watch {
    /// Whether the voltage has jumped, the energy has fallen or the self-check has changed.
    pub fn sees_a_step(&mut self, samples: &[Sample], meter: &Meter) -> bool {
        let track = |kept: &mut Option<f64>, metric| {
            number(samples, metric).and_then(|now| Some((kept.replace(now)?, now)))
        };
        let volts = track(&mut self.volts, first_voltage(meter));
        let energy = track(&mut self.energy, metric!("Energy/ActiveImport"));
        let self_check = track(&mut self.self_check, metric!("Diagnostics/Code"));
        volts.is_some_and(|(before, now)| !agree(before, now, 5.0))
            || energy.is_some_and(|(before, now)| now < before)
            || self_check.is_some_and(|(before, now)| now != before)
    }
}

pub fn is_out_of_range(samples: &[Sample]) -> bool {
    samples.iter().any(|sample| sample.value == Value::Unknown)
}

/// Whether the kVA of a wye's phase is not its volts times its amps.
pub fn misfits(samples: &[Sample], meter: &Meter) -> bool {
    let to_neutral = if meter.wiring == Wiring::WyeToLine { 3_f64.sqrt().recip() } else { 1.0 };
    let misfit = |phase: usize| {
        let of = |first: Metric| number(samples, first.nth(phase)?);
        let kilovolts = of(first_voltage(meter))? * to_neutral / 1000.0;
        // Amps and kVA are whole numbers, so either may be one count out.
        Some(!agree(kilovolts * of(metric!("Current/A"))?, of(metric!("ApparentPower/A"))?, kilovolts + 1.0))
    };
    (0..3).any(|n| misfit(n) == Some(true))
}
