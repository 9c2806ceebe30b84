//! One meter on a bus: identifying it, polling it, and what each turn shows of it.

use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use super::background::{Again, Background, RETRY, ROUND, Task};
use super::clock::{Clock, Offset, Seen};
use super::context::{Context, Member};
use super::frames::Frames;
use super::health::Health;
use super::jumps::Jumps;
use super::life::{Life, Sign};
use super::logs::Logs;
use super::polls::{Ignored, Polls, own_time, select};
use super::reporter::{Cause, Reporter};
use super::schedule::Wants;
use crate::config::Meter;
use crate::driver::{DriverConfig, MeterDriver, Poll};
use crate::link::{Error, Link, NOT_MODBUS_TCP};
use crate::model::{Group, Metric, MetricSet, Reading, Sample, Value};

/// What is read from a meter in its present setup, and when. A change of setup makes a new one.
#[derive(Debug, Default)]
pub struct Plan {
    /// All that is polled or followed.
    metrics: MetricSet,
    pub polls: Polls,
    ignored: Ignored,
    jumps: Jumps,
    pub health: Health,
    pub background: Background,
    pub logs: Logs,
}

pub struct Station {
    pub driver: Box<dyn MeterDriver>,
    pub reporter: Reporter,
    pub life: Life,
    pub plan: Plan,
    pub clock: Clock,
    frames: Frames,
    /// How many times the port had been opened when the identity was read. `None` to read it again.
    identified: Option<u64>,
    /// A hash of the metrics that the plan's were chosen from. Matching their names with `include` is slow.
    offered: Option<u64>,
    last_polled: Instant,
    last_captured: Timestamp,
}

/// A poll, with the time at which its values were captured.
pub struct Polled {
    pub poll: Poll,
    time: Timestamp,
    took: Duration,
}

impl Station {
    /// `None` if the driver rejects the settings, which the configuration's checks have ruled out.
    pub fn new(member: Member, context: Context) -> Option<Self> {
        let may_skip_unchanged = !member.config.groups.contains_key(&Group::Status);
        let settings = DriverConfig { may_skip_unchanged, ..member.config.driver.clone() };
        let (driver, now) = ((member.config.protocol.build)(&settings).ok()?, Instant::now());
        let mut station = Self {
            driver,
            reporter: Reporter::new(member, context),
            life: Life::new(now),
            plan: Plan::default(),
            clock: Clock::default(),
            frames: Frames::default(),
            identified: None,
            offered: None,
            last_polled: now,
            last_captured: Timestamp::MIN,
        };
        if let Some(saved) = station.reporter.stored(&station.saved_key()) {
            station.driver.restore(&saved);
        }
        Some(station)
    }

    pub fn config(&self) -> &Arc<Meter> {
        self.reporter.config()
    }

    /// The key under which the spool stores what the driver has [saved](MeterDriver::saved).
    pub fn saved_key(&self) -> String {
        format!("driver/{}/{}", self.reporter.name(), self.config().protocol.name)
    }

    /// What it wants of the bus. `wall` is the time of day at `now`.
    pub fn wants(&self, now: Instant, wall: Timestamp) -> Wants {
        let regular = self.plan.polls.next_due().into_iter().chain(self.frames.due()).min();
        let is_online = self.life == Life::Online;
        Wants {
            life: self.life,
            poll_at: self.life.retry_at().or(regular).unwrap_or(now),
            boundary: self.plan.polls.boundary(now, wall).filter(|_| is_online),
            last_polled: self.last_polled,
            background: self.plan.background.next().map(|(_, work)| work).filter(|_| is_online),
        }
    }

    pub fn slowdown(&self) -> Option<f64> {
        self.plan.polls.slowdown().filter(|_| self.life.is_up())
    }

    /// Polls it. If only a synchrophasor frame is due, reads that instead.
    pub async fn take_turn(&mut self, link: &mut Link) -> Result<(), Error> {
        let (began, replies) = (Instant::now(), link.traffic().replies);
        self.plan.polls.enter_period(began, Timestamp::now());
        let result = if self.life == Life::Online && self.plan.polls.next_due().is_some_and(|due| due > began)
        {
            Box::pin(self.read_frame(link)).await
        } else {
            let result = self.poll(link).await;
            match &result {
                Ok(()) => self.live(Sign::Polled),
                Err(Error::Preempted) => {}
                Err(error) => Box::pin(self.fail(link, error, link.traffic().replies > replies)).await,
            }
            result
        };
        if result != Err(Error::Preempted) {
            self.last_polled = began;
        }
        result
    }

    /// Books what a turn of any kind has shown: its errors, and the warnings that now stand.
    pub fn end_turn(&mut self, link: &mut Link, error: Option<&Error>) {
        self.count_errors(link);
        match error {
            Some(error @ (Error::Refused(_) | Error::Invalid(_))) => self.reporter.failed(1, error),
            // It may be dead, which polls decide, however long their interval.
            Some(Error::NoReply | Error::Gateway(_) | Error::Port(_)) if self.life == Life::Online => {
                self.plan.polls.hasten(Instant::now(), |_| true);
            }
            _ => {}
        }
        let mut warnings = self.driver.warnings();
        warnings.extend(self.clock.offset().and_then(|offset| offset.warning()));
        warnings.extend(self.plan.ignored.warning());
        self.reporter.warn(warnings);
    }

    fn count_errors(&self, link: &mut Link) {
        let tally = link.take_tally();
        self.reporter.status().asked(tally.requests, tally.failures().map(|(count, _)| count).sum());
        tally.failures().for_each(|(count, error)| self.reporter.failed(count, error));
    }

    /// Reads the identity if it may have changed, and returns whether it has.
    pub async fn prepare(&mut self, link: &mut Link) -> Result<bool, Error> {
        if self.identified == Some(link.traffic().opens) {
            Ok(false)
        } else {
            Box::pin(self.identify(link)).await
        }
    }

    /// Has the identity read again before anything else.
    pub fn doubt_identity(&mut self) {
        self.identified = None;
    }

    /// Reads the identity, and returns whether it has changed.
    pub async fn identify(&mut self, link: &mut Link) -> Result<bool, Error> {
        let identity = self.driver.identify(link).await?;
        self.identified = Some(link.traffic().opens);
        let changed = self.reporter.identified(identity).await;
        let metrics = self.chosen_metrics();
        if self.reporter.born().is_none() || metrics != self.plan.metrics {
            self.plan_for(metrics);
        }
        Ok(changed)
    }

    /// Those of the driver's metrics that the settings ask for. The caller makes a plan for them, unless it has one.
    fn chosen_metrics(&mut self) -> MetricSet {
        let (offered, mut hasher) = (self.driver.metrics(), DefaultHasher::new());
        offered.iter().for_each(|metric| hasher.write_u32(metric.id()));
        if self.offered.replace(hasher.finish()) == self.offered {
            return self.plan.metrics.clone();
        }
        let config = self.config();
        offered.filter(|metric| config.interval_of(metric.group()).is_some() && config.selects(metric))
    }

    /// Starts afresh with these metrics, which a birth will announce.
    fn plan_for(&mut self, metrics: MetricSet) {
        let (config, now) = (self.reporter.config(), Instant::now());
        let followed = metrics.filter(|metric| self.driver.streams() && metric.group() == Group::Phasor);
        self.plan = Plan {
            polls: Polls::new(config, &metrics.filter(|metric| !followed.contains(metric)), now),
            jumps: Jumps::new(&metrics),
            background: Background::new(self.driver.logs().into_iter().filter(|_| config.logs), now),
            metrics: metrics.clone(),
            ..Plan::default()
        };
        self.frames.follow(followed, now);
        self.reporter.offer(metrics);
    }

    /// Reads `wanted`. `None` if the setup has changed, so that the values may have been decoded wrongly.
    pub async fn read(&mut self, link: &mut Link, wanted: &MetricSet) -> Result<Option<Polled>, Error> {
        let began = Instant::now();
        link.take_first_asked_at();
        let mut poll = match wanted.is_empty() {
            true => self.driver.ping(link).await.map(|()| Poll::default())?,
            false => self.driver.poll(link, wanted).await?,
        };
        let time = own_time(link.take_first_asked_at().unwrap_or_else(Timestamp::now), self.last_captured);
        self.last_captured = time;
        let took = began.elapsed();
        self.plan.background.hasten_logs(&poll.grown_logs, began);
        self.reporter.dropped(std::mem::take(&mut poll.dropped));
        for event in std::mem::take(&mut poll.events) {
            self.reporter.raise(event).await;
        }
        poll.samples.sort_unstable_by_key(|sample| sample.metric);
        if self.plan.jumps.sees_one(&poll.samples, began) | poll.recheck {
            self.doubt_identity();
        }
        if let Some(error) = poll.failure.take_if(|_| poll.samples.is_empty() && poll.frame.is_none()) {
            return Err(error);
        }
        Ok((!self.prepare(link).await?).then_some(Polled { poll, time, took }))
    }

    async fn poll(&mut self, link: &mut Link) -> Result<(), Error> {
        self.prepare(link).await?;
        let began = Instant::now();
        self.plan.polls.enter_period(began, Timestamp::now());
        let wanted = self.plan.polls.wanted(began);
        let asked = self.plan.ignored.worth_asking(&wanted, began);
        // After a change of setup the new plan is due at once.
        let Some(Polled { poll, time, took }) = self.read(link, &asked).await? else { return Ok(()) };
        if poll.frame.is_some() {
            self.frames.came(began);
        }
        let has_frame = self.frames.is_fresh(began);
        let mut skipped = poll.skipped.iter().peekable();
        let is_owed = move |metric: Metric| {
            while skipped.next_if(|skipped| *skipped < metric).is_some() {}
            !(skipped.peek() == Some(&metric) || has_frame && metric.group() == Group::Phasor)
        };
        let (mut samples, missing) = select(poll.samples, &wanted, is_owed);
        let unread: Vec<Metric> = missing
            .iter()
            .copied()
            .filter(|metric| poll.failure.is_some() && asked.contains(*metric))
            .collect();
        self.plan.ignored.note(&asked, &unread, poll.failure == Some(Error::Ignored), began);
        let missed = self.plan.polls.done(began, self.reporter.context().origin, &unread);
        self.reporter.status().polled(took);
        self.reporter.status().missed_polls += missed;
        // The meter may have refused a block, which takes its metrics out of the birth.
        if let Some(metrics) =
            missing.first().map(|_| self.chosen_metrics()).filter(|it| *it != self.plan.metrics)
        {
            samples.retain(|sample| metrics.contains(sample.metric));
            self.plan_for(metrics);
        }
        if self.reporter.born().is_none() {
            Box::pin(self.prepare_birth(link)).await;
        }
        self.count_errors(link);
        self.add_own_samples(&mut samples, began);
        let frame =
            poll.frame.map(|frame| Reading { samples: select(frame.samples, &wanted, |_| false).0, ..frame });
        let readings = [Some(Reading { time, samples }), frame].into_iter().flatten();
        let readings = readings.filter(|reading| !reading.samples.is_empty()).map(Arc::new).collect();
        self.reporter.publish(|| self.driver.actions(), readings).await;
        Ok(())
    }

    /// Reads the clock, to know whether the birth has an offset to announce. It may fail.
    async fn prepare_birth(&mut self, link: &mut Link) {
        let wait = match self.check_clock(link).await {
            Ok(Again::After(wait)) => wait,
            Ok(Again::Never) | Err(Error::Ignored) => ROUND,
            Err(_) => RETRY,
        };
        self.plan.background.ask(Task::ReadClock, Instant::now() + wait);
        self.plan.health =
            Health::new(self.config(), self.frames.due().is_some(), self.clock.seen != Seen::NoClock);
        self.reporter.offer(self.plan.metrics.iter().chain(self.plan.health.metrics().iter()).collect());
    }

    /// Adds the health metrics if they are due, and says once that the phasors are unknown if their frames have stopped.
    fn add_own_samples(&mut self, samples: &mut Vec<Sample>, now: Instant) {
        let (polled, achieved) = (samples.len(), self.plan.polls.achieved());
        // On an overloaded bus a frame can take two rounds to come.
        let round = self.plan.polls.slowdown().filter(|times| *times > 1.5).and(achieved).unwrap_or_default();
        samples.extend(
            self.frames.take_stalled(round * 2, now).map(|metric| Sample::new(metric, Value::Unknown)),
        );
        samples.extend(self.plan.health.take(self.reporter.config(), &self.reporter.status(), achieved, now));
        if samples.len() > polled {
            samples.sort_by_key(|sample| sample.metric);
        }
    }

    async fn read_frame(&mut self, link: &mut Link) -> Result<(), Error> {
        let step = async {
            self.prepare(link).await?;
            self.driver.read_frame(link).await
        };
        let step = step.await.inspect_err(|error| {
            if *error != Error::Preempted {
                self.frames.failed(Instant::now());
            }
        })?;
        self.reporter.status().missed_frames += u64::from(step.missed);
        self.reporter.record(self.frames.take(step, Instant::now())).await;
        Ok(())
    }

    pub async fn read_clock(&mut self, link: &mut Link) -> Result<Offset, Error> {
        let offset = Offset::read(self.driver.as_mut(), link, &self.reporter.config().driver).await;
        self.clock.seen = match &offset {
            Ok(offset) => Seen::Offset(*offset),
            Err(Error::Preempted) => self.clock.seen,
            Err(Error::Unsupported(_)) => Seen::NoClock,
            Err(Error::Invalid(_)) => Seen::Nonsense,
            Err(_) => Seen::Nothing,
        };
        self.reporter.status().clock_offset = self.clock.offset().map(|offset| offset.seconds);
        offset
    }

    /// Reads the clock, and has it set if the settings call for that.
    pub async fn check_clock(&mut self, link: &mut Link) -> Result<Again, Error> {
        let (offset, now) = (self.read_clock(link).await, Instant::now());
        if self.clock.needs_sync(self.config(), now) {
            self.plan.background.ask(Task::SetClock, now);
        }
        match offset {
            Ok(_) | Err(Error::Unsupported(_)) => {
                Ok(Again::After(self.config().sync_interval.unwrap_or(ROUND).min(ROUND)))
            }
            Err(error) => Err(error),
        }
    }

    fn live(&mut self, sign: Sign) {
        self.life = self.life.after(sign, Instant::now(), self.config().interval);
    }

    /// A poll gave nothing. The meter may have `answered` some request in it all the same.
    async fn fail(&mut self, link: &Link, error: &Error, answered: bool) {
        if self.life != Life::Online {
            // Perhaps only the groups that were due are in trouble.
            self.plan.polls.hasten(Instant::now(), |_| true);
        }
        let was_heard = answered || matches!(error, Error::Damaged(_));
        self.live(if was_heard && error.is_transient() { Sign::Disturbed } else { Sign::Failed });
        if !error.is_lost_reply() && !error.is_transient() {
            self.doubt_identity();
        }
        if self.life.is_dead() {
            let is_mute = link.settings().is_modbus_tcp() && link.traffic().replies == 0;
            let reason = match error {
                Error::NoReply | Error::Damaged(_) if is_mute => format!("{error}. {NOT_MODBUS_TCP}"),
                _ => error.to_string(),
            };
            self.go_offline(reason, Cause::Fault).await;
        }
    }

    /// The port will not open.
    pub async fn lose_port(&mut self, error: &Error) {
        self.reporter.failed(1, error);
        self.live(Sign::PortLost);
        self.go_offline(error.to_string(), Cause::Fault).await;
    }

    pub async fn go_offline(&mut self, reason: String, cause: Cause) {
        self.reporter.record(self.frames.end()).await;
        self.doubt_identity();
        self.reporter.offline(reason, cause).await;
    }
}
