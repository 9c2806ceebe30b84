//! Carries out a plan, and makes sure that the scales still hold.

use tokio::time::Instant;

use super::balance::{self, Peaks};
use super::client::Client;
use super::floats;
use super::frequency::{self, FrameField};
use super::meter::{BASIC, FORMATS, Meter, RATIOS};
use super::phasor::{Frame, FrameLayout};
use super::plan::{self, LOG_FLAGS, Plan, ScaleCheck};
use super::points::Point;
use super::registers::{long, word};
use super::scale::{Format, Scales, Unit};
use super::slow::SlowBlocks;
use crate::driver::modbus::{Reader, Registers, Span};
use crate::driver::{Cost, Dropped, Error, Link, Poll};
use crate::metric;
use crate::model::{Sample, Value};

const OUT_OF_RANGE: &str =
    "a value is outside the range that the meter can measure, or at the end of its 16-bit scale";
const UNKNOWN_UNIT: &str =
    "the meter sends floats, and its volts and amps do not show whether powers are in W or kW";
const UNBALANCED: &str = "the meter's powers cannot come from its volts and amps";
const MISREAD_FRAME: &str = "the magnitudes in a synchrophasor frame disagree with its rectangular phasors";

/// What one poll leaves for the next.
#[derive(Debug)]
pub struct Poller {
    pub reader: Reader,
    /// Nothing if every poll must read all that is wanted.
    slow: Option<SlowBlocks>,
    /// The logs whose flag was up, and has been reported.
    flagged_logs: u32,
    frame_field: FrameField,
    /// Whether a frame has not fitted the setup since the setup was last looked at.
    had_odd_frame: bool,
    /// Whether the last frame said that the meter's clock has failed.
    pub has_failed_clock: bool,
}

impl Poller {
    pub fn new(may_skip: bool) -> Self {
        Self {
            reader: plan::reader(),
            slow: may_skip.then(SlowBlocks::default),
            flagged_logs: 0,
            frame_field: FrameField::default(),
            had_odd_frame: false,
            has_failed_clock: false,
        }
    }

    /// What the next poll of `plan` costs.
    pub fn cost(&self, plan: &Plan, client: &Client) -> Cost {
        let skipped = self.skippable(plan, Instant::now());
        let requests: Vec<Span> =
            plan.reads.requests().iter().filter(|it| !skipped.contains(it)).copied().collect();
        client.modbus.cost(&requests)
    }

    pub fn read_all_next(&mut self) {
        self.slow.iter_mut().for_each(SlowBlocks::read_all_next);
    }

    /// Has the flag of this log reported again, if it is still up.
    pub fn forget_log_flag(&mut self, file: u16) {
        self.flagged_logs &= !(1 << file);
    }

    pub async fn poll(
        &mut self,
        plan: &mut Plan,
        meter: &Meter,
        client: &mut Client,
        link: &mut Link,
    ) -> Result<Poll, Error> {
        let began = Instant::now();
        let skipped = self.skippable(plan, began);
        let is_skipped = |request| skipped.contains(&request);
        let mut registers =
            self.reader.fetch_except(&mut client.modbus, link, &mut plan.reads, is_skipped).await?;
        let mut poll =
            Poll { failure: registers.failure.take(), skipped: plan.metrics_of(&skipped), ..Poll::default() };
        let (peaks, out_of_range) = decode(&plan.points, &registers, meter, &mut poll);
        if let Some((layout, words)) =
            plan.frame.as_ref().and_then(|it| Some((it, registers.get(it.span())?)))
        {
            let frame = self.frame(layout, words, meter, client, link).await?;
            poll.dropped.extend((frame.misread > 0).then(|| Dropped::new(frame.misread, MISREAD_FRAME)));
            poll.frame = Some(frame.reading);
        }

        // Asking the meter settles a doubt, so that a steady oddity never costs a whole new identification.
        let doubt = self.had_odd_frame
            || out_of_range
            || (plan.check == ScaleCheck::Balance && !peaks.confirm_scales());
        if doubt || plan.check == ScaleCheck::Setup {
            let is_current = Box::pin(self.is_current(&registers, doubt, meter, client, link)).await;
            let is_current = poll.part(is_current)?;
            poll.recheck = is_current == Some(false);
            self.had_odd_frame &= is_current.is_none();
            if is_current != Some(true) {
                let is_unscaled = |point: &&Point| {
                    matches!(point.unit, Unit::Bit | Unit::Bitmap)
                        || is_current.is_none() && !point.is_scaled() && !point.unit.follows_pt()
                };
                let kept: Vec<_> = plan.points.iter().filter(is_unscaled).map(|point| point.metric).collect();
                poll.samples.retain(|sample| kept.contains(&sample.metric));
                poll.dropped.clear();
            } else if doubt && balance::is_impossible(poll.samples.iter().filter(|it| !is_total(it))) {
                poll.dropped.extend(balance::drop_volts_and_powers(&mut poll.samples, UNBALANCED));
            }
        }
        if let Some(flags) = registers.get(LOG_FLAGS).map(|words| long(words, 0)) {
            let raised = flags & !std::mem::replace(&mut self.flagged_logs, flags);
            if raised != 0 {
                poll.grown_logs =
                    meter.logs().filter(|(file, _)| raised >> file & 1 == 1).map(|log| log.1).collect();
            }
        }
        if let Some(slow) = &mut self.slow {
            slow.note(plan.reads.requests(), &registers, began);
        }
        Ok(poll)
    }

    /// Decodes a frame that has just been read.
    pub async fn frame(
        &mut self,
        layout: &FrameLayout,
        words: &[u16],
        meter: &Meter,
        client: &mut Client,
        link: &mut Link,
    ) -> Result<Frame, Error> {
        let mut frame = layout.decode(words, meter);
        if let Some(field) = frame.frequency_field {
            frame.set_frequency(self.frame_field.hertz(field, meter, client, link).await?);
        }
        self.had_odd_frame |= frame.is_odd;
        self.has_failed_clock = frame.has_failed_clock;
        Ok(frame)
    }

    /// A poll of nothing but slow blocks skips none: it has nothing else to show that the meter is there.
    fn skippable(&self, plan: &Plan, now: Instant) -> Vec<Span> {
        let skippable = self.slow.as_ref().map(|slow| slow.skippable(now)).unwrap_or_default();
        if plan.reads.requests().iter().all(|request| skippable.contains(request)) {
            Vec::new()
        } else {
            skippable
        }
    }

    /// Whether the setup is still the one that the values were decoded under. It is read unless the poll has it.
    async fn is_current(
        &self,
        registers: &Registers,
        doubt: bool,
        meter: &Meter,
        client: &mut Client,
        link: &mut Link,
    ) -> Result<bool, Error> {
        let basic = if self.had_odd_frame { BASIC } else { RATIOS };
        let is_current = match registers.get(basic).zip(registers.get(FORMATS)) {
            Some((basic, formats)) => meter.is_current(basic, formats),
            None => {
                let [basic, formats] = client.modbus.read_each(link, [basic, FORMATS]).await?;
                meter.is_current(&basic, &formats)
            }
        };
        Ok(is_current && !(doubt && meter.has_other_floats(client, link).await?))
    }
}

/// A total comes in another reply than the volts and amps, and the load may have changed in between.
fn is_total(sample: &Sample) -> bool {
    [metric!("ActivePower/Total"), metric!("ReactivePower/Total"), metric!("ApparentPower/Total")]
        .contains(&sample.metric)
}

/// Adds the values that were read to `poll`. Returns their peaks, and whether any was out of range.
fn decode(points: &[Point], registers: &Registers, meter: &Meter, poll: &mut Poll) -> (Peaks, bool) {
    let is_float = meter.scales.format == Format::Float;
    let float_power_exponent = is_float.then(|| floats::power_exponent(meter.wiring, registers)).flatten();
    let scales = Scales { float_power_exponent, ..meter.scales };
    let (mut peaks, mut unknown_unit, mut out_of_range) = (Peaks::default(), 0, 0);
    poll.samples.reserve(points.len().saturating_sub(poll.skipped.iter().len()));
    // The bits of a bitmap follow each other, so its registers are looked up once.
    let mut last = None;
    for point in points {
        let span = point.span();
        let words = match last {
            Some((known, words)) if known == span => words,
            _ => last.insert((span, registers.get(span))).1,
        };
        let Some(words) = words else { continue };
        let value = match point.unit {
            Unit::Bit => Value::Bool(long(words, 0) >> point.bit & 1 == 1),
            Unit::Millihertz => frequency::average(words, &scales),
            unit if point.is_scaled() => scales.scaled(unit, word(words, 0)),
            unit => scales.long(unit, long(words, 0)),
        };
        match value {
            Value::Unknown
                if is_float
                    && float_power_exponent.is_none()
                    && point.unit.is_power()
                    && !point.is_scaled() =>
            {
                unknown_unit += 1
            }
            Value::Unknown => out_of_range += 1,
            _ => peaks.add(point.unit, &value),
        }
        poll.samples.push(Sample::new(point.metric, value));
    }
    let counts = [(unknown_unit, UNKNOWN_UNIT), (out_of_range, OUT_OF_RANGE)];
    poll.dropped.extend(
        counts.into_iter().filter(|(count, _)| *count > 0).map(|(count, why)| Dropped::new(count, why)),
    );
    (peaks, out_of_range > 0)
}
