//! Connects, reconnects and moves the bytes. Whatever the broker does, it keeps taking reports.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;
use jiff::Timestamp;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, Interval, MissedTickBehavior, interval, sleep, sleep_until, timeout};

use super::encoding::Encoding;
use super::hub::Hub;
use super::ledger::Proof;
use super::plain::{Plain, Topics};
use super::session::{self, Session};
use super::sparkplug::{self, HostChange, PrimaryHost, Sparkplug};
use crate::config::{Config, Format, Server};
use crate::control::{Arrival, Inlet};
use crate::model::{Name, Report};
use crate::mqtt::{self, Connection, Delivery, Incoming, Message};
use crate::status::BrokerState;

/// The spool is committed this often, which with the write itself keeps a power cut's loss within a second.
const TICK: Duration = Duration::from_millis(900);
/// At the start, reports wait this long for the first connection, so that they can go out live.
const GRACE: Duration = Duration::from_millis(500);
const BACKOFF: std::ops::RangeInclusive<Duration> = Duration::from_millis(250)..=Duration::from_secs(15);
/// With several servers, how long each gets to show that the primary host is there.
const HOST_PATIENCE: Duration = Duration::from_secs(5);
/// How long a deliberate disconnect waits for the last confirmations.
const FAREWELL: Duration = Duration::from_secs(3);
/// No more is encoded while this much waits for the socket.
const MAX_QUEUED: usize = 64 << 10;

/// Why a connection is ended on purpose.
enum Leave {
    Stop,
    Reconfigured,
    /// The primary host is not on this server.
    NoHost,
}

/// One connection, born once it has a session.
struct Online {
    connection: Connection,
    /// What it was opened with.
    config: Arc<Config>,
    server: usize,
    opened: Instant,
    will: Message,
    /// Until the session takes it.
    encoding: Option<Box<dyn Encoding>>,
    session: Option<Session>,
    leaving: Option<(Leave, Instant)>,
}

pub struct Uplink {
    hub: Hub,
    reports: mpsc::Receiver<(Name, Report)>,
    /// Closed to stop the uplink.
    configs: watch::Receiver<Arc<Config>>,
    commands: Inlet,
    host: PrimaryHost,
    ticks: Interval,
    /// The host's clock at the last tick.
    wall: (Timestamp, Instant),
    grace: Option<Instant>,
}

impl Uplink {
    pub fn new(
        hub: Hub,
        reports: mpsc::Receiver<(Name, Report)>,
        configs: watch::Receiver<Arc<Config>>,
        commands: Inlet,
    ) -> Self {
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (host, now) = (PrimaryHost::default(), Instant::now());
        Self {
            hub,
            reports,
            configs,
            commands,
            host,
            ticks,
            wall: (Timestamp::now(), now),
            grace: Some(now + GRACE),
        }
    }

    /// Runs until the configuration's sender is dropped.
    pub async fn run(&mut self) {
        let (mut turn, mut backoff) = (0, *BACKOFF.start());
        loop {
            let (config, began) = (self.hub.config.clone(), Instant::now());
            let index = turn % config.mqtt.servers.len().max(1);
            let Some(server) = config.mqtt.servers.get(index) else { return };
            let outcome = self.attempt(&config, server, index).await;
            self.grace = None;
            self.hub.board.broker.lock().state = BrokerState::Connecting;
            backoff = if began.elapsed() > *BACKOFF.end() * 2 { *BACKOFF.start() } else { backoff };
            match outcome {
                Ok(Leave::Stop) => break,
                Ok(Leave::Reconfigured) => (turn, backoff) = (0, Duration::ZERO),
                Ok(Leave::NoHost) => (turn, backoff) = (turn + 1, *BACKOFF.start()),
                Err(error) => {
                    self.complain(format!("{server}: {error:#}"));
                    turn += 1;
                }
            }
            // Each server is tried before the wait grows. The jitter keeps a fleet from returning as one.
            let last = turn % config.mqtt.servers.len().max(1) == 0;
            let pause = if last { backoff.mul_f64(0.5 + fastrand::f64() / 2.0) } else { Duration::ZERO };
            backoff = if last { (backoff * 2).clamp(*BACKOFF.start(), *BACKOFF.end()) } else { backoff };
            if let Err(Leave::Stop) = self.offline(sleep(pause)).await {
                break;
            }
        }
        while let Ok((name, report)) = self.reports.try_recv() {
            let id = self.hub.devices.id(&name);
            self.hub.keep(id, report);
        }
    }

    /// Logs a problem, unless it is the one that was logged last.
    fn complain(&self, problem: String) {
        let mut status = self.hub.board.broker.lock();
        if status.error.as_ref() != Some(&problem) {
            tracing::warn!("broker {problem}");
            status.error = Some(problem);
        }
    }

    /// Waits for `work`, spooling all that comes meanwhile.
    async fn offline<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Leave> {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                done = &mut work => return Ok(done),
                () = until(self.grace) => self.grace = None,
                Some((name, report)) = self.reports.recv(), if self.grace.is_none() => {
                    let id = self.hub.devices.id(&name);
                    self.hub.keep(id, report);
                }
                _ = self.ticks.tick() => drop(self.hub.spool.seal()),
                changed = self.configs.changed() => if let Some(leave) = self.reconfigure(changed.is_ok()) {
                    return Err(leave);
                },
            }
        }
    }

    /// Takes the new configuration, and says whether it ends the connection.
    fn reconfigure(&mut self, running: bool) -> Option<Leave> {
        let (old, new) = (self.hub.config.clone(), self.configs.borrow_and_update().clone());
        let same = (&old.mqtt, &old.sparkplug, filters(&old)) == (&new.mqtt, &new.sparkplug, filters(&new));
        self.hub.configure(new);
        if !same {
            self.host = PrimaryHost::default();
        }
        if running { (!same).then_some(Leave::Reconfigured) } else { Some(Leave::Stop) }
    }

    /// One connection, from dialling to its end.
    async fn attempt(
        &mut self,
        config: &Arc<Config>,
        server: &Server,
        index: usize,
    ) -> anyhow::Result<Leave> {
        let mut online = match self.connect(config, server, index).await {
            Ok(online) => online?,
            Err(leave) => return Ok(leave),
        };
        let outcome = self.serve(&mut online).await;
        let born = online.session.take().map(|session| session.end(&mut self.hub)).is_some();
        // A connection that fails while we are leaving it changes nothing.
        let Some((leave, _)) = online.leaving else { return outcome.map(|()| Leave::NoHost) };
        if outcome.is_ok() {
            if born {
                online.connection.publish(&online.will)?;
            }
            online.connection.close(born && config.mqtt.format == Format::Sparkplug).await;
        }
        Ok(leave)
    }

    async fn connect(
        &mut self,
        config: &Arc<Config>,
        server: &Server,
        index: usize,
    ) -> Result<anyhow::Result<Online>, Leave> {
        {
            let mut status = self.hub.board.broker.lock();
            (status.url, status.format) = (server.to_string(), config.mqtt.format.name());
        }
        let stream = match self.offline(mqtt::dial(&config.mqtt, server)).await? {
            Ok(stream) => stream,
            Err(error) => return Ok(Err(error)),
        };
        let encoding: Box<dyn Encoding> = match config.mqtt.format {
            Format::Sparkplug => {
                let bd_seq = self.hub.next_bd_seq();
                let stored = timeout(Duration::from_secs(2), self.hub.spool.sync());
                let _ = self.offline(stored).await?;
                Box::new(Sparkplug::new(config, bd_seq))
            }
            Format::Protobuf | Format::Json => Box::new(Plain::new(config)),
        };
        let will = encoding.will();
        let opened = self.offline(Connection::open(stream, &config.mqtt, Some(&will))).await?;
        Ok(opened.map(|connection| Online {
            connection,
            config: config.clone(),
            server: index,
            opened: Instant::now(),
            will,
            encoding: Some(encoding),
            session: None,
            leaving: None,
        }))
    }

    /// Serves a connection until it fails, or has been left in good order.
    async fn serve(&mut self, online: &mut Online) -> anyhow::Result<()> {
        self.hub.board.broker.lock().error = None;
        self.host.connected();
        for (filter, acknowledged) in filters(&online.config) {
            online.connection.subscribe(&filter, acknowledged)?;
        }
        let mut reports = Vec::new();
        loop {
            self.be_born(online);
            self.pump(online)?;
            let settled = online.session.as_ref().is_none_or(Session::is_settled);
            let farewell = online.leaving.as_ref().map(|(_, deadline)| *deadline);
            if farewell.is_some_and(|deadline| settled || deadline <= Instant::now()) {
                return Ok(());
            }
            let held = online.session.as_ref().and_then(Session::held_until);
            // While the command queue is full, the broker waits: TCP holds what it has for us.
            let listening = self.commands.has_room();
            tokio::select! {
                incoming = online.connection.next(listening) => self.receive(online, incoming?).await,
                () = self.commands.room(), if !listening => {}
                1.. = self.reports.recv_many(&mut reports, 256), if self.grace.is_none() && farewell.is_none() => {
                    reports.drain(..).for_each(|(name, report)| self.report(online, &name, report));
                }
                Some(fetched) = async { Some(online.session.as_mut()?.fetched().await) } => {
                    if let Some(session) = &mut online.session {
                        session.accept(&mut self.hub, fetched);
                    }
                }
                () = until(held.into_iter().chain(farewell).min()) => {}
                () = until(self.grace) => self.grace = None,
                _ = self.ticks.tick() => self.tick(online)?,
                changed = self.configs.changed(), if farewell.is_none() => {
                    if let Some(leave) = self.reconfigure(changed.is_ok()) {
                        self.leave(online, leave);
                    }
                }
            }
        }
    }

    fn report(&mut self, online: &mut Online, name: &str, report: Report) {
        let id = self.hub.devices.id(name);
        match &mut online.session {
            Some(session) => session.report(&mut self.hub, id, report),
            None => self.hub.keep(id, report),
        }
    }

    /// Starts the session once the subscriptions are answered and any primary host is there.
    fn be_born(&mut self, online: &mut Online) {
        if online.encoding.is_none()
            || online.leaving.is_some()
            || online.connection.pending_subscription().is_some()
        {
            return;
        }
        let mut status = self.hub.board.broker.lock();
        if sparkplug::state_topic(&online.config).is_some() && !self.host.is_online() {
            status.state = BrokerState::WaitingForHost;
            return;
        }
        (status.state, status.connections) = (BrokerState::Online, status.connections + 1);
        tracing::info!("online at {}", status.url);
        drop(status);
        if online.connection.max_packet().is_some_and(|limit| limit < online.config.mqtt.max_payload + 256) {
            self.complain("takes smaller packets than mqtt.max_payload: lower it".into());
        }
        let (in_flight, rewind) =
            (online.connection.max_in_flight(), self.host.has_returned(&mut self.hub.spool));
        online.session =
            online.encoding.take().map(|encoding| Session::new(&mut self.hub, encoding, in_flight, rewind));
        self.grace = None;
    }

    /// Queues messages for as long as the socket and the session allow.
    fn pump(&mut self, online: &mut Online) -> anyhow::Result<()> {
        let Online { connection, session: Some(session), .. } = online else { return Ok(()) };
        let (mut messages, before) = (0, connection.queued());
        while connection.queued() < MAX_QUEUED
            && let Some(message) = session.next(&mut self.hub)
        {
            let id = connection.publish(&message)?;
            session.sent(&self.hub, &message, id, connection.pings());
            messages += 1;
        }
        if messages > 0 {
            let mut status = self.hub.board.broker.lock();
            status.messages += messages;
            status.bytes += (connection.queued() - before) as u64;
        }
        if session.awaits_pong() && session.is_pressed() { connection.ping() } else { Ok(()) }
    }

    fn tick(&mut self, online: &mut Online) -> anyhow::Result<()> {
        let (then, at) = std::mem::replace(&mut self.wall, (Timestamp::now(), Instant::now()));
        let step = self.wall.0.duration_since(then).as_secs_f64() - at.elapsed().as_secs_f64();
        online.connection.keep_alive()?;
        let Some(session) = &mut online.session else {
            self.hub.spool.seal();
            let waited = online.opened.elapsed();
            if let Some(filter) = online.connection.pending_subscription().filter(|_| waited > *BACKOFF.end())
            {
                bail!("the broker did not answer the subscription to {filter}");
            }
            if online.config.mqtt.servers.len() > 1 && waited > HOST_PATIENCE {
                self.leave(online, Leave::NoHost);
            }
            return Ok(());
        };
        if step < -2.0 {
            // Some hosts ignore a value that is older than the one they hold, until the next birth.
            tracing::warn!("the host's clock stepped back {:.0} s", -step);
            session.rebirth();
        }
        session.tick(&mut self.hub)?;
        if session.awaits_pong() { online.connection.ping() } else { Ok(()) }
    }

    fn leave(&mut self, online: &mut Online, leave: Leave) {
        // With the host gone, nobody would hear what is still queued. It stays in the spool.
        let patience = if matches!(leave, Leave::NoHost) { Duration::ZERO } else { FAREWELL };
        while let Ok((name, report)) = self.reports.try_recv() {
            self.report(online, &name, report);
        }
        if let Some(session) = &mut online.session {
            session.close();
        }
        online.leaving.get_or_insert((leave, Instant::now() + patience));
    }

    async fn receive(&mut self, online: &mut Online, incoming: Incoming) {
        let proof = match incoming {
            Incoming::Delivery(delivery) => return self.deliver(online, &delivery),
            Incoming::Acknowledged(id) => Proof::Acknowledgement(id),
            Incoming::Pong(count) => Proof::Pong(count),
            Incoming::Subscribed(filter, Some(why)) => {
                return self.complain(format!("refused the subscription to {filter} ({why})"));
            }
            Incoming::Subscribed(_, None) => return,
            // A long backlog must not keep the buses from their turn on this thread.
            Incoming::Drained if online.session.as_ref().is_some_and(Session::is_pressed) => {
                return tokio::task::yield_now().await;
            }
            Incoming::Drained => return,
        };
        if let Some(session) = &mut online.session {
            session.prove(&mut self.hub, proof);
        }
    }

    fn deliver(&mut self, online: &mut Online, delivery: &Delivery) {
        let config = online.config.clone();
        if let Some(arrival) = Topics::new(&config).command(delivery) {
            return self.commands.send(arrival);
        }
        match sparkplug::read(&config, delivery) {
            sparkplug::Inbound::Commands { rebirth, arrivals } => {
                arrivals.into_iter().for_each(|arrival: Arrival| self.commands.send(arrival));
                online.session.iter_mut().filter(|_| rebirth).for_each(Session::rebirth);
            }
            sparkplug::Inbound::Echo(payload) => {
                online
                    .session
                    .iter_mut()
                    .for_each(|session| session.prove(&mut self.hub, session::echo(payload)));
            }
            sparkplug::Inbound::State(payload) => match self.host.state(online.server, payload) {
                // A host that is back before its death was noticed has missed data too: start again.
                HostChange::Left | HostChange::Replaced if online.session.is_some() => {
                    tracing::warn!("the primary host has gone or restarted");
                    self.leave(online, Leave::NoHost);
                }
                HostChange::Left if config.mqtt.servers.len() > 1 => self.leave(online, Leave::NoHost),
                HostChange::Unreadable => {
                    self.complain("has a STATE message that is not Sparkplug 3.0's JSON".into())
                }
                _ => {}
            },
        }
    }
}

/// What to subscribe to, and whether at QoS 1.
fn filters(config: &Config) -> Vec<(String, bool)> {
    let commands = config.meters.values().any(|meter| meter.allow.any());
    let mut filters = sparkplug::filters(config, commands);
    if commands && config.commands.topics {
        let topics = Topics::new(config);
        filters.extend(["+", ""].map(|meter| (topics.topic(meter, "command"), true)));
    }
    filters
}

async fn until(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time).await,
        None => std::future::pending().await,
    }
}
