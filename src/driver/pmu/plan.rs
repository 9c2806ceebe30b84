//! Chooses what a poll reads for a set of metrics.

use super::client::Client;
use super::floats;
use super::meter::{FORMATS, Meter, RATIOS};
use super::phasor::FrameLayout;
use super::points::{self, Point};
use super::registers::NEW_RECORDS;
use super::scale::{Format, Unit};
use crate::driver::modbus::{self, Reader, Span};
use crate::metric;
use crate::model::{Metric, MetricSet};

/// Which logs have grown.
pub const LOG_FLAGS: Span = Span::holding(NEW_RECORDS, 2);

/// How a poll knows that the scales are still the meter's.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ScaleCheck {
    /// Its values do not depend on the ratios.
    NotNeeded,
    /// Its apparent power is about its volts times its amps.
    Balance,
    /// It reads the setup again.
    Setup,
}

#[derive(Debug)]
pub struct Plan {
    pub wanted: MetricSet,
    /// In order of metric, as samples are.
    pub points: Vec<Point>,
    /// The requests that were last skipped, and their metrics.
    skipped: (Vec<Span>, MetricSet),
    pub frame: Option<FrameLayout>,
    pub check: ScaleCheck,
    pub reads: modbus::Plan,
}

/// A read that strays outside one of the manual's blocks fails whole, so the register after each is a hole.
pub fn reader() -> Reader {
    let ends = points::blocks().filter_map(|block| block.points().map(|point| point.span().end()).max());
    let ends = ends.chain([LOG_FLAGS.end(), FORMATS.end()]);
    Reader::new(ends.map(|end| Span::holding(end as u16, 1)).collect())
}

impl Plan {
    /// `points` and `frame` are what the meter has of `wanted`.
    pub fn new(
        wanted: &MetricSet,
        mut points: Vec<Point>,
        frame: Option<FrameLayout>,
        watches_logs: bool,
        meter: &Meter,
        (reader, client): (&Reader, &Client),
    ) -> Self {
        points.shrink_to_fit();
        let has = |test: fn(Unit) -> bool| points.iter().any(|point| test(point.unit));
        let has_phases = |first: Metric| {
            (0..3)
                .filter_map(|n| first.nth(n))
                .all(|metric| points.iter().any(|point| point.metric == metric))
        };
        let check = if points.iter().any(Point::is_scaled) {
            // A 16-bit value is a share of its scale, and looks the same under any ratio.
            ScaleCheck::Setup
        } else if !has(Unit::follows_pt) {
            ScaleCheck::NotNeeded
        } else if has(|unit| unit == Unit::Apparent)
            && has_phases(metric!("Current/A"))
            && (has_phases(metric!("Voltage/AN")) || has_phases(metric!("Voltage/AB")))
        {
            ScaleCheck::Balance
        } else {
            ScaleCheck::Setup
        };
        let mut spans: Vec<Span> = points.iter().map(Point::span).collect();
        if meter.scales.format == Format::Float
            && points.iter().any(|it| it.unit.is_power() && !it.is_scaled())
        {
            spans.extend(floats::witnesses(meter.wiring));
        }
        spans.extend(frame.as_ref().map(FrameLayout::span));
        spans.extend(watches_logs.then_some(LOG_FLAGS));
        if check == ScaleCheck::Setup {
            spans.extend([RATIOS, FORMATS]);
        }
        points.sort_by_key(|point| point.metric);
        let (skipped, reads) = (Default::default(), reader.plan(&client.modbus, spans));
        Self { wanted: wanted.clone(), points, skipped, frame, check, reads }
    }

    /// The metrics that a poll lacks without these requests.
    pub fn metrics_of(&mut self, skipped: &[Span]) -> MetricSet {
        if skipped.is_empty() {
            return MetricSet::default();
        } else if self.skipped.0 != skipped {
            let is_skipped = |point: &&Point| skipped.iter().any(|request| request.contains(point.span()));
            self.skipped =
                (skipped.to_vec(), self.points.iter().filter(is_skipped).map(|it| it.metric).collect());
        }
        self.skipped.1.clone()
    }
}
