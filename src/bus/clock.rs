//! A meter's clock: how far off it is, and setting it.

use jiff::Timestamp;

use super::commands::Check;
use super::job::Outcome;
use super::station::Station;
use crate::driver::Verdict;
use crate::link::{Error, Link};
use crate::model::is_plausible;

/// Beyond the clock's own tick, how far off a clock that has just been set may read, in seconds.
const TOLERANCE: f64 = 0.5;

impl Station {
    /// The meter's clock minus ours, and the clock's tick, in seconds. The offset is a whole number of ticks.
    pub(super) async fn clock_offset(&mut self, link: &mut Link) -> Result<(f64, f64), Error> {
        let reading = self.driver.read_clock(link).await?;
        let (now, tick) = (link.asked_at(), reading.resolution.as_secs_f64().max(0.001));
        let shown = self.config.driver.zone.to_utc_near(reading.local, now);
        let shown = shown.ok_or_else(|| Error::Invalid(format!("its clock shows {}", reading.local)))?;
        // Adding zero turns -0 into 0.
        let offset = ((shown.duration_since(now).as_secs_f64() + tick / 2.0) / tick).round() * tick + 0.0;
        self.status.lock().clock_offset = Some(offset);
        Ok((offset, tick))
    }

    /// Sets the clock and reads it back. `None` if it gave way before anything was sent.
    pub(super) async fn sync_clock(&mut self, link: &mut Link) -> Option<Outcome> {
        let now = Timestamp::now();
        if !is_plausible(now) {
            return Some(Outcome::refused(format!(
                "the agent's own clock says {now:.0}, which cannot be right"
            )));
        }
        let before = link.traffic();
        let sent = self.driver.write_clock(link).await;
        let outcome = self.conclude(link, before, sent, Check::Clock).await;
        self.publish_health_soon();
        outcome
    }

    pub(super) async fn verify_clock(&mut self, link: &mut Link) -> Result<Verdict, Error> {
        Ok(match self.clock_offset(link).await {
            Ok((offset, tick)) if offset.abs() <= tick + TOLERANCE => {
                Verdict::Shown(format!("the clock reads within {} s of the agent's", offset.abs().max(tick)))
            }
            Ok((offset, _)) => {
                Verdict::NotShown(format!("the clock still reads {offset:+.1} s from the agent's"))
            }
            Err(Error::Unsupported(why)) => Verdict::Unknowable(format!("the time was sent, but {why}")),
            Err(error) => return Err(error),
        })
    }
}
