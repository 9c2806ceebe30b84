//! Takes reports and new configurations, connected or not.
//!
//! A report passes through `derive`, waits if the host's clock is not set, and then goes to the session or the spool.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, Interval, MissedTickBehavior, interval, sleep_until};

use super::device::NODE;
use super::node::EdgeNode;
use super::session::Session;
use super::undated::Undated;
use crate::config::Config;
use crate::derive::{Derive, Now, Output};
use crate::model::{AgentEvent, Record, Report, Subject, is_plausible};
use crate::spool::TICK;

/// At the start, reports wait this long for the first connection, so that they can go out live.
const GRACE: Duration = Duration::from_millis(500);
/// How many of the reports that waited for the clock go into one block of the spool.
const REPORTS_PER_BLOCK: usize = 256;
const CLOCK_NOT_SET: &str =
    "the host's clock is not set. Readings and events wait in memory until it is, and a restart loses them";

/// Why a connection is ended, or an attempt given up, on purpose.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Close {
    Stop,
    Reconfigured,
    /// The primary host is not on this server.
    NoHost,
}

pub struct Intake {
    pub node: EdgeNode,
    pub reports: mpsc::Receiver<(Subject, Report)>,
    /// Closed to stop the uplink.
    pub configs: watch::Receiver<Arc<Config>>,
    pub ticks: Interval,
    /// Until when reports are left waiting for the first connection.
    pub grace: Option<Instant>,
    derive: Derive,
    /// What `derive` has given. It is empty between reports, and is kept for its memory.
    derived: Output,
    undated: Undated,
    clock_is_set: bool,
}

impl Intake {
    pub fn new(
        node: EdgeNode,
        reports: mpsc::Receiver<(Subject, Report)>,
        configs: watch::Receiver<Arc<Config>>,
    ) -> Self {
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut intake = Self {
            derive: Derive::new(&node.config, node.spool.whole_state()),
            derived: Output::default(),
            undated: Undated::default(),
            clock_is_set: true,
            node,
            reports,
            configs,
            ticks,
            grace: Some(Instant::now() + GRACE),
        };
        intake.forward(None, Now::read());
        intake
    }

    pub fn report(&mut self, session: Option<&mut Session>, subject: Subject, report: Report) {
        let now = Now::read();
        self.derive.take(subject.into_name(), report, now, &mut self.derived);
        self.forward(session, now);
    }

    /// Takes the reports that wait in the channel.
    pub fn drain(&mut self, mut session: Option<&mut Session>) {
        while let Ok((subject, report)) = self.reports.try_recv() {
            self.report(session.as_deref_mut(), subject, report);
        }
    }

    /// Gives what is due by the time alone. With no session to do so, it also ticks the spool.
    pub fn tick(&mut self, mut session: Option<&mut Session>) {
        let now = Now::read();
        if self.node.spool.recover() {
            self.derive.configure(&self.node.config, self.node.spool.whole_state());
        }
        self.derive.tick(now, &mut self.derived);
        self.forward(session.as_deref_mut(), now);
        if session.is_none() {
            self.node.spool.tick();
        }
        if !self.clock_is_set {
            self.node.board.broker.lock().error.get_or_insert_with(|| CLOCK_NOT_SET.into());
        }
    }

    /// Passes on what `derive` has given. The spool is not sealed between the records and the state that follows them,
    /// so they are in one commit.
    fn forward(&mut self, mut session: Option<&mut Session>, now: Now) {
        self.watch_clock(session.as_deref_mut(), now);
        for (name, report) in self.derived.reports.drain(..) {
            let Some(report) = self.undated.take(&name, report) else { continue };
            let id = self.node.devices.id(&name);
            match &mut session {
                Some(session) => session.report(&mut self.node, id, report),
                None => self.node.keep(id, report),
            }
        }
        for (name, faults) in self.derived.wiring.drain(..) {
            self.node.board.set_wiring_faults(name, faults);
        }
        for (key, value) in self.derived.state.drain(..) {
            self.node.spool.set(&key, value);
        }
    }

    /// Once the clock is set, what has waited for it joins the backlog.
    fn watch_clock(&mut self, session: Option<&mut Session>, now: Now) {
        self.undated.watch(now);
        let was_set = std::mem::replace(&mut self.clock_is_set, is_plausible(now.wall));
        if was_set && !self.clock_is_set {
            tracing::error!("{CLOCK_NOT_SET}. The clock says {:.0}", now.wall);
        }
        let (held, dropped) = (self.undated.len(), self.undated.dropped());
        if !self.clock_is_set || (was_set && held == 0) {
            return;
        }
        for (count, (name, report)) in self.undated.release(now).enumerate() {
            let id = self.node.devices.id(&name);
            self.node.keep(id, report);
            if (count + 1) % REPORTS_PER_BLOCK == 0 {
                self.node.spool.seal();
            }
        }
        if !was_set {
            let text = format!(
                "The host's clock was set: {held} readings and events that waited for it are dated, and {dropped} were dropped"
            );
            tracing::warn!("{text}");
            self.node.keep(NODE, Report::Record(Record::event(AgentEvent::HostClockSet.now(text))));
            self.node.board.broker.lock().error.take_if(|error| error == CLOCK_NOT_SET);
        }
        if let Some(session) = session {
            session.clock_was_set();
        }
    }

    /// Waits for `work`, spooling all that comes meanwhile.
    pub async fn while_offline<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Close> {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                done = &mut work => return Ok(done),
                () = until(self.grace) => self.grace = None,
                Some((subject, report)) = self.reports.recv(), if self.grace.is_none() => self.report(None, subject, report),
                _ = self.ticks.tick() => self.tick(None),
                changed = self.configs.changed() => if let Some(close) = self.reconfigure(None, changed.is_ok()) {
                    return Err(close);
                },
            }
        }
    }

    /// Takes the new configuration, and says whether it ends the connection.
    pub fn reconfigure(&mut self, session: Option<&mut Session>, running: bool) -> Option<Close> {
        let (old, new) = (self.node.config.clone(), self.configs.borrow_and_update().clone());
        let same = (&old.mqtt, &old.sparkplug) == (&new.mqtt, &new.sparkplug);
        self.derive.save(&mut self.derived);
        self.forward(session, Now::read());
        self.derive.configure(&new, self.node.spool.whole_state());
        self.node.configure(new);
        if running { (!same).then_some(Close::Reconfigured) } else { Some(Close::Stop) }
    }

    /// Spools the last reports.
    pub fn stop(&mut self) {
        self.drain(None);
        self.derive.save(&mut self.derived);
        self.forward(None, Now::read());
        self.watch_clock(None, Now::read());
        let lost = self.undated.len() + self.undated.dropped();
        if lost > 0 {
            tracing::error!("{lost} readings and events are lost, because the host's clock was never set");
        }
    }
}

pub async fn until(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time).await,
        None => std::future::pending().await,
    }
}
