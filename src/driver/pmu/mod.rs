//! The SATEC PMU PRO, over Modbus RTU, ASCII and TCP.

mod balance;
mod client;
mod control;
mod events;
mod explain;
mod fields;
mod files;
mod floats;
mod frequency;
mod logs;
mod meter;
mod notice;
mod phasor;
mod plan;
mod points;
mod poll;
mod raw;
mod registers;
mod scale;
mod setup;
mod slow;
mod stream;

use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use self::client::Client;
use self::meter::Meter;
use self::phasor::FrameLayout;
use self::plan::Plan;
use self::points::{Block, Point};
use self::poll::Poller;
use self::stream::FrameTimer;
use super::modbus::{self, Framing};
use super::setup::{Raw, Section};
use super::{
    ClockReading, Cost, DriverConfig, Error, FrameStep, Identity, Link, LogBatch, MeterDriver, Poll,
    Protocol, Setting, Verdict, async_trait,
};
use crate::metric;
use crate::model::{Action, MeterZone, MetricSet};

/// How many plans are kept for the sets of metrics that take turns.
const KEPT_PLANS: usize = 8;
/// The shortest and the longest wait before another try at a setup that is only partly known.
const SETUP_RETRY: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(60)];

pub static PROTOCOL: Protocol = Protocol {
    name: "pmu-modbus",
    meter: meter::MODEL,
    addresses: 1..=247,
    even_addresses: false,
    modbus_tcp: true,
    password: true,
    is_text: Framing::is_text,
    settings: &[
        modbus::FRAMING,
        modbus::PIPELINE,
        Setting {
            key: "registers",
            values: &["32-bit", "16-bit"],
            help: "16-bit reads the scaled registers: fewer bytes, coarser values",
        },
        Setting {
            key: "phasors",
            values: &["poll", "stream", "off"],
            help: "One synchrophasor frame with each poll, every frame, or none",
        },
    ],
    build: |config| Ok(Box::new(Pmu::new(config)?)),
    advise,
    explain: explain::explain,
    notice: Some(notice::read),
};

fn advise(config: &DriverConfig) -> Vec<String> {
    let slow_stream = config.is("phasors", "stream") && !config.modbus_tcp;
    let advice = "a serial line carries only a few synchrophasor frames a second: to stream them all, use a \
                  modbus-tcp:// port";
    slow_stream.then(|| advice.into()).into_iter().collect()
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phasors {
    Poll,
    Stream,
    Off,
}

struct Pmu {
    client: Client,
    /// The zone in the configuration, and whether it was stated.
    zone: MeterZone,
    zone_stated: bool,
    /// Whether measurements come from the 16-bit area.
    scaled: bool,
    phasors: Phasors,
    ignores_logs: bool,
    meter: Meter,
    /// While the setup is only partly known: since when, and when to ask for it again.
    setup_retry: Option<(Instant, Instant)>,
    /// What is wrong with the zone, as of the last identification.
    zone_warning: Option<String>,
    plans: Vec<Plan>,
    poller: Poller,
    stream: Option<FrameLayout>,
    frame_timer: FrameTimer,
}

impl Pmu {
    fn new(config: &DriverConfig) -> Result<Self, String> {
        PROTOCOL.check_address(config.address)?;
        Ok(Self {
            client: Client::new(config)?,
            zone: config.zone.clone(),
            zone_stated: config.zone_stated,
            scaled: config.is("registers", "16-bit"),
            phasors: match config.settings.get("phasors").copied() {
                Some("stream") => Phasors::Stream,
                Some("off") => Phasors::Off,
                _ => Phasors::Poll,
            },
            ignores_logs: config.ignores_logs,
            meter: Meter::default(),
            setup_retry: None,
            zone_warning: None,
            plans: Vec::new(),
            poller: Poller::new(config.may_skip_unchanged),
            stream: None,
            frame_timer: FrameTimer::default(),
        })
    }

    /// The values that the meter has, outside the synchrophasor frame.
    fn points(&self) -> impl Iterator<Item = Point> {
        let blocks = if self.scaled { points::SCALED } else { points::LONG }.iter().chain(points::STATUS);
        blocks.flat_map(Block::points).filter(|point| self.meter.has(point))
    }

    fn whole_frame(&self) -> Option<FrameLayout> {
        FrameLayout::new(|_| self.phasors != Phasors::Off, &self.meter, self.client.max_registers())
    }

    fn plan(&self, wanted: &MetricSet) -> Plan {
        let points = self.points().filter(|point| wanted.contains(point.metric)).collect();
        let polled = |metric| self.phasors == Phasors::Poll && wanted.contains(metric);
        let frame = FrameLayout::new(polled, &self.meter, self.client.max_registers());
        let watches_logs =
            wanted.contains(metric!("Diagnostics/Code")) && self.meter.files != 0 && !self.ignores_logs;
        Plan::new(wanted, points, frame, watches_logs, &self.meter, (&self.poller.reader, &self.client))
    }

    /// The zone of the meter's clock and logs.
    fn clock_zone(&self) -> Result<MeterZone, Error> {
        match &self.meter.zone {
            Some(own) if !self.zone_stated => Ok(own.clone()),
            None if !self.zone_stated && self.meter.is_zone_unread() => {
                Err(Error::Busy("it has not given its time zone yet, and `timezone` is not set".into()))
            }
            _ => Ok(self.zone.clone()),
        }
    }

    fn compare_zones(&self) -> Option<String> {
        let own = self.meter.zone.as_ref().filter(|_| self.zone_stated)?;
        let time = self.zone.first_difference(own, Timestamp::now())?;
        Some(format!(
            "`timezone` disagrees with the meter's own zone: it gives {} when the meter keeps {}. The agent uses \
             `timezone`, so log times may be wrong. Remove it, or correct the meter's `local` setup",
            self.zone.offset_at(time),
            own.offset_at(time),
        ))
    }
}

#[async_trait]
impl MeterDriver for Pmu {
    async fn ping(&mut self, link: &mut Link) -> Result<(), Error> {
        self.client.modbus.ping(link).await?;
        self.client.lock(link).await;
        Ok(())
    }

    async fn identify(&mut self, link: &mut Link) -> Result<Identity, Error> {
        let (meter, identity) = self.meter.identify(&mut self.client, link, self.scaled).await?;
        let now = Instant::now();
        let since = self.setup_retry.map_or(now, |(since, _)| since);
        let wait = (now - since).clamp(SETUP_RETRY[0], SETUP_RETRY[1]);
        self.setup_retry = meter.is_partly_known().then_some((since, now + wait));
        if std::mem::replace(&mut self.meter, meter) != self.meter {
            self.plans.clear();
        }
        self.zone_warning = self.compare_zones();
        self.poller.read_all_next();
        self.stream = self.streams().then(|| self.whole_frame()).flatten();
        Ok(identity)
    }

    fn metrics(&self) -> MetricSet {
        let frame = self.whole_frame();
        self.points().map(|point| point.metric).chain(frame.iter().flat_map(FrameLayout::metrics)).collect()
    }

    async fn poll(&mut self, link: &mut Link, wanted: &MetricSet) -> Result<Poll, Error> {
        self.client.lock(link).await;
        let kept = self.plans.iter().position(|plan| plan.wanted == *wanted);
        if kept.is_none() {
            let plan = self.plan(wanted);
            self.plans.truncate(KEPT_PLANS - 1);
            self.plans.reserve_exact(1);
            self.plans.insert(0, plan);
        }
        let plan = &mut self.plans[kept.unwrap_or(0)];
        let mut poll = self.poller.poll(plan, &self.meter, &mut self.client, link).await?;
        poll.recheck |= self.setup_retry.is_some_and(|(_, at)| at <= Instant::now());
        Ok(poll)
    }

    fn cost(&self, wanted: &MetricSet) -> Cost {
        self.poller.cost(&self.plan(wanted), &self.client)
    }

    fn warnings(&self) -> Vec<String> {
        let failed_clock = "the meter says that its clock has failed, so its synchrophasor frames carry the \
                            agent's time, and `Phasor/TimeQuality` is 15";
        let failed_clock = self.poller.has_failed_clock.then(|| failed_clock.into());
        let own = [self.client.warning(), self.meter.warning(), self.zone_warning.clone(), failed_clock];
        own.into_iter().flatten().chain(self.poller.reader.warnings()).collect()
    }

    fn own_zone(&self) -> Option<MeterZone> {
        self.meter.zone.clone()
    }

    fn actions(&self) -> Vec<Action> {
        control::actions(self.meter.relays)
    }

    async fn act(&mut self, link: &mut Link, action: Action) -> Result<(), Error> {
        self.poller.read_all_next();
        control::act(&mut self.client, link, action, self.meter.relays).await
    }

    async fn verify(&mut self, link: &mut Link, action: Action) -> Result<Verdict, Error> {
        control::verify(&mut self.client, link, action, self.meter.relays).await
    }

    async fn read_clock(&mut self, link: &mut Link) -> Result<ClockReading, Error> {
        control::read_clock(&mut self.client, link).await
    }

    async fn write_clock(&mut self, link: &mut Link) -> Result<(), Error> {
        let zone = self.clock_zone()?;
        control::write_clock(&mut self.client, link, &zone).await
    }

    fn logs(&self) -> Vec<String> {
        self.meter.logs().map(|(_, name)| name).collect()
    }

    async fn read_log(
        &mut self,
        link: &mut Link,
        log: &str,
        cursor: Option<&str>,
    ) -> Result<LogBatch, Error> {
        let Some((id, _)) = self.meter.logs().find(|(_, name)| name == log) else {
            return Err(Error::Unsupported(format!("this meter has no log {log:?}")));
        };
        let zone = self.clock_zone()?;
        let decoder = logs::Decoder { zone: &zone, meter: &self.meter };
        // File requests are register writes, so they need the password although they change nothing.
        self.client.unlock(link).await?;
        let batch = decoder.step(&mut files::File { client: &mut self.client, link, id }, cursor).await;
        self.client.lock(link).await;
        // The manual does not say what lowers a log's flag. Counting it again only after new records came
        // means that a flag that stays up costs one more look, not one for each poll.
        if batch.as_ref().is_ok_and(|batch| !batch.records.is_empty()) {
            self.poller.forget_log_flag(id);
        }
        batch
    }

    fn streams(&self) -> bool {
        self.phasors == Phasors::Stream
    }

    async fn read_frame(&mut self, link: &mut Link) -> Result<FrameStep, Error> {
        let Some(layout) = &self.stream else {
            return Err(Error::Unsupported("following frames needs phasors = \"stream\"".into()));
        };
        self.client.lock(link).await;
        let asked = Instant::now();
        let words = self.client.modbus.read(link, layout.span()).await?;
        let frame = self.poller.frame(layout, &words, &self.meter, &mut self.client, link).await?;
        Ok(self.frame_timer.step(frame, self.meter.frame_rate, asked))
    }

    fn setup_sections(&self) -> Vec<Section> {
        setup::sections(&self.meter)
    }

    async fn read_setup(&mut self, link: &mut Link, section: &Section) -> Result<Vec<Raw>, Error> {
        setup::read(&mut self.client, link, section).await
    }

    async fn write_setup(
        &mut self,
        link: &mut Link,
        section: &Section,
        new: &[(usize, Raw)],
    ) -> Result<(), Error> {
        setup::write(&mut self.client, link, section, new).await
    }

    async fn read_registers(&mut self, link: &mut Link, first: u16, count: u16) -> Result<Vec<u16>, Error> {
        raw::read(&mut self.client, link, first, count).await
    }

    async fn write_registers(&mut self, link: &mut Link, first: u16, values: &[u16]) -> Result<(), Error> {
        raw::write(&mut self.client, link, first, values).await
    }
}

#[cfg(test)]
mod tests;
