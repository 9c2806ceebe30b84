//! Likely wiring faults, from one reading. The limits are wide, because a false alarm costs a shutdown.

use crate::driver::Identity;
use crate::metric;
use crate::model::{Decimal, Metric, Reading, Value};

const PHASES: [&str; 3] = ["A", "B", "C"];
/// Below this there is only induced voltage.
const DEAD_VOLTS: f64 = 10.0;
/// Below this share of the CT's rating, or of the heaviest phase, a phase's angle says nothing.
const LIGHT_LOAD: f64 = 0.05;
/// A power must be this many of the meter's steps before rounding cannot explain it.
const STEPS: f64 = 3.0;

/// What looks wrong, a sentence each.
pub fn faults(identity: &Identity, reading: &Reading) -> Vec<String> {
    let site = Site {
        reading,
        phases: if identity.wiring.starts_with("single-phase") || has_opposed_legs(reading) { 2 } else { 3 },
        least_amps: identity.ct_primary.map_or(100.0, Decimal::to_f64) * LIGHT_LOAD,
    };
    // Each of these upsets the values that the next one looks at.
    let connection = site.missing_voltage().or_else(|| site.missing_current()).or_else(|| site.direction());
    [connection, site.rotation(), site.sum()].into_iter().flatten().collect()
}

/// Whether A and B are the two legs of one phase. A meter with no wiring mode calls that wye too.
fn has_opposed_legs(reading: &Reading) -> bool {
    let volts = [metric!("Voltage/AN"), metric!("Voltage/BN"), metric!("Voltage/AB"), metric!("Voltage/CN")];
    match volts.map(|metric| reading.get(metric)?.as_f64()) {
        [Some(a), Some(b), Some(ab), Some(c)] => {
            a.min(b) > 0.8 * a.max(b) && ab > 0.97 * (a + b) && c < a / 2.0
        }
        _ => false,
    }
}

struct Site<'a> {
    reading: &'a Reading,
    phases: usize,
    least_amps: f64,
}

impl Site<'_> {
    fn get(&self, metric: Metric) -> Option<f64> {
        self.reading.get(metric)?.as_f64()
    }

    /// The value of each phase, from that of the first, if the meter has them all.
    fn each(&self, first: Metric) -> Option<Vec<f64>> {
        (0..self.phases).map(|n| self.get(first.nth(n)?)).collect()
    }

    /// How much rounding can add to `metric`.
    fn slack(&self, metric: Metric) -> f64 {
        match self.reading.get(metric) {
            Some(Value::Number(number)) => STEPS * Decimal { digits: 1, ..*number }.to_f64(),
            _ => STEPS,
        }
    }

    fn missing_voltage(&self) -> Option<String> {
        const ADVICE: &str = "Check the supply, and the fuse and lead of the voltage input.";
        let to_neutral = self.each(metric!("Voltage/AN"));
        let volts = to_neutral.clone().or_else(|| self.each(metric!("Voltage/AB")))?;
        let highest = largest(&volts);
        if highest < DEAD_VOLTS {
            return Some(format!("there is no voltage on any phase. {ADVICE}"));
        }
        let missing = if to_neutral.is_some() {
            // A two-wire supply has no second leg, and so no current in it.
            let unused =
                |n| self.phases == 2 && n == 1 && self.get(metric!("Current/B")) < Some(self.least_amps);
            // The other legs of a high-leg delta are at 58% of it.
            named(&volts, |n, volts| volts < highest / 2.0 && !unused(n))
        } else if volts.iter().filter(|volts| **volts < 0.7 * highest).count() == 2 {
            // The one sound voltage is between the other two phases: BC if A is missing.
            named(&volts, |n, _| volts.get((n + 1) % 3) == Some(&highest))
        } else {
            // With two VTs, a blown fuse takes away one voltage only.
            let (pair, _) =
                ["AB", "BC", "CA"].iter().zip(&volts).find(|(_, volts)| **volts < highest / 2.0)?;
            return Some(format!("a phase is missing: voltage {pair} is far below the others. {ADVICE}"));
        };
        // With no line-to-line volts to go by, a single-phase supply looks the same.
        let unsure = missing.as_deref() == Some("C") && self.get(metric!("Voltage/AB")).is_none();
        let unless = if unsure { ", unless the supply is single-phase" } else { "" };
        Some(format!("phase {} is missing{unless}: its voltage is far below the others. {ADVICE}", missing?))
    }

    fn missing_current(&self) -> Option<String> {
        let amps = self.each(metric!("Current/A")).filter(|_| self.phases == 3)?;
        let loaded = amps.iter().filter(|amps| **amps >= self.least_amps).count();
        let idle = named(&amps, |_, own| loaded == 2 && own < 0.01 * largest(&amps))?;
        Some(format!(
            "phase {idle} has no current while the others do. If it has a load, its CT is shorted or not \
             connected. Never open the circuit of a live CT."
        ))
    }

    /// Loads of one site have much the same angle. A reversed CT adds 180 degrees, and one on the wrong phase 120.
    fn direction(&self) -> Option<String> {
        let amps = self.each(metric!("Current/A"))?;
        if amps.iter().any(|own| *own < self.least_amps.max(LIGHT_LOAD * largest(&amps))) {
            return None;
        }
        let Some(active) = self.each(metric!("ActivePower/A")) else { return self.cancelling(&amps) };
        let reactive = self.each(metric!("ReactivePower/A")).unwrap_or_else(|| vec![0.0; self.phases]);
        let slack = self.slack(metric!("ActivePower/A"));
        let angle = |(p, q): (&f64, &f64)| (p.hypot(*q) > slack).then(|| q.atan2(*p).to_degrees());
        let angles: Vec<f64> = active.iter().zip(&reactive).map(angle).collect::<Option<_>>()?;
        let apart = |own: f64, range: std::ops::RangeInclusive<f64>| {
            let between = |other: &f64| 180.0 - ((own - other).abs() - 180.0).abs();
            angles.iter().map(between).filter(|degrees| range.contains(degrees)).count()
        };
        // Of two legs, blame the one that exports.
        let odd =
            |own: f64| apart(own, 145.0..=180.0) == self.phases - 1 && (self.phases == 3 || own.abs() > 90.0);
        if let Some(phase) = named(&angles, |_, own| odd(own)) {
            return Some(format!(
                "the CT of phase {phase} is likely reversed: its power flows against the rest. If it is the one \
                 that flows the right way, the others are reversed."
            ));
        }
        angles.iter().any(|own| self.phases == 3 && apart(*own, 95.0..=145.0) == 2).then(|| {
            "two phases are likely swapped: currents are about 120 degrees from where their voltages put them. \
             Check that each CT and each voltage lead is on its own phase."
                .to_owned()
        })
    }

    /// With no power by phase, a wrong CT shows as a total far below volts times amps.
    fn cancelling(&self, amps: &[f64]) -> Option<String> {
        let mean = |values: &[f64]| values.iter().sum::<f64>() / 3.0;
        let volts = self.each(metric!("Voltage/AB")).filter(|_| self.phases == 3)?;
        let expected = 3_f64.sqrt() * mean(&volts) * mean(amps) / 1000.0;
        let total = self.get(metric!("ActivePower/Total"))?.hypot(self.get(metric!("ReactivePower/Total"))?);
        (total + self.slack(metric!("ActivePower/Total")) < 0.6 * expected).then(|| {
            format!(
                "a CT is likely reversed, or two phases are swapped: volts and amps make {expected:.0} kVA, but \
                 the powers only {total:.0}."
            )
        })
    }

    fn rotation(&self) -> Option<String> {
        let positive = self.get(metric!("Phasor/V1/Magnitude"))?;
        let negative = self.get(metric!("Phasor/V2/Magnitude"))?;
        (self.phases == 3 && negative > DEAD_VOLTS.max(2.0 * positive)).then(|| {
            "the voltages rotate A-C-B. Unless the supply does, two voltage leads are swapped.".to_owned()
        })
    }

    fn sum(&self) -> Option<String> {
        let (phases, total) = (self.each(metric!("ActivePower/A"))?, self.get(metric!("ActivePower/Total"))?);
        let (sum, size) = (phases.iter().sum::<f64>(), phases.iter().map(|power| power.abs()).sum::<f64>());
        ((sum - total).abs() > 0.1 * size + self.slack(metric!("ActivePower/Total"))).then(|| {
            format!(
                "the phase powers do not add up: they make {sum:.1} kW, and the total is {total:.1} kW. Check \
                 that the meter's wiring mode is the one that is wired."
            )
        })
    }
}

fn largest(values: &[f64]) -> f64 {
    values.iter().copied().fold(0.0, f64::max)
}

/// The phases that pass `test`, such as `A and C`.
fn named(values: &[f64], test: impl Fn(usize, f64) -> bool) -> Option<String> {
    let passing = values.iter().enumerate().filter(|(n, value)| test(*n, **value));
    let names: Vec<_> = passing.filter_map(|(n, _)| PHASES.get(n).copied()).collect();
    (!names.is_empty()).then(|| names.join(" and "))
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;

    use super::*;
    use crate::model::Sample;

    const WYE: [(&str, &[f64]); 4] = [
        ("Voltage/AN", &[277.0, 279.0, 281.0]),
        ("Current/A", &[400.0, 400.0, 400.0]),
        ("ActivePower/A", &[100.0, 100.0, 100.0, 300.0]),
        ("ReactivePower/A", &[40.0, 40.0, 40.0, 120.0]),
    ];
    const DELTA: [(&str, &[f64]); 4] = [
        ("Voltage/AB", &[480.0, 481.0, 482.0]),
        ("Current/A", &[400.0, 400.0, 400.0]),
        ("ActivePower/Total", &[-300.0]),
        ("ReactivePower/Total", &[120.0]),
    ];

    /// The faults of `healthy` with `changes`. Each row is a metric and the values from it on.
    fn found(wiring: &str, healthy: &[(&str, &[f64])], changes: &[(&str, &[f64])]) -> String {
        let mut samples = Vec::new();
        for (first, values) in changes.iter().chain(healthy) {
            let metric = |n| Metric::named(first).unwrap().nth(n).unwrap();
            samples.extend(
                values.iter().enumerate().map(|(n, v)| Sample::new(metric(n), Value::rounded(*v, 0))),
            );
        }
        let identity = Identity { wiring: wiring.into(), ..Identity::default() };
        faults(&identity, &Reading { time: Timestamp::UNIX_EPOCH, samples }).join("\n")
    }

    #[test]
    fn healthy_sites_raise_nothing() {
        assert_eq!(found("wye", &WYE, &[]), "");
        assert_eq!(found("wye", &WYE, &[("ActivePower/A", &[-100.0, -100.0, -100.0, -300.0])]), "");
        assert_eq!(found("wye", &WYE, &[("Voltage/AN", &[120.0, 208.0, 120.0])]), "");
        assert_eq!(found("delta", &DELTA, &[]), "");
        let two_wire: [(&str, &[f64]); 2] = [("Voltage/AN", &[120.0, 0.0]), ("Current/A", &[50.0, 0.0])];
        assert_eq!(found("single-phase", &two_wire, &[]), "");
    }

    #[test]
    fn an_idle_site_and_a_capacitor_bank_raise_nothing() {
        let near_zero: (&str, &[f64]) = ("ActivePower/A", &[1.0, -1.0, 1.0, 0.0]);
        assert_eq!(found("wye", &WYE, &[near_zero, ("Current/A", &[2.0, 0.0, 3.0])]), "");
        assert_eq!(found("wye", &WYE, &[near_zero, ("ReactivePower/A", &[-110.0, -110.0, -110.0])]), "");
    }

    #[test]
    fn each_fault_is_named_with_its_phase() {
        let wye = |changes: &[(&str, &[f64])]| found("wye", &WYE, changes);
        let reversed = wye(&[("ActivePower/B", &[-100.0, 100.0, 100.0]), ("ReactivePower/B", &[-40.0])]);
        assert!(reversed.starts_with("the CT of phase B is likely reversed"), "{reversed}");
        let swapped = wye(&[("ActivePower/B", &[-85.0, -15.0, 0.0]), ("ReactivePower/B", &[67.0, -107.0])]);
        assert!(swapped.starts_with("two phases are likely swapped"), "{swapped}");
        assert!(wye(&[("Voltage/CN", &[3.0])]).starts_with("phase C is missing"));
        assert!(wye(&[("Current/A", &[0.0])]).starts_with("phase A has no current"));
        assert!(wye(&[("ActivePower/Total", &[200.0])]).starts_with("the phase powers do not add up"));
        assert!(wye(&[("Phasor/V1/Magnitude", &[2.0, 277.0])]).contains("A-C-B"));
    }

    #[test]
    fn faults_show_in_delta_too() {
        assert!(found("delta", &DELTA, &[("Voltage/AB", &[277.0, 279.0])]).starts_with("phase B is missing"));
        assert!(found("delta", &DELTA, &[("ActivePower/Total", &[100.0])]).contains("reversed"));
    }
}
