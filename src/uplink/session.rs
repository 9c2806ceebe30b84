//! A born connection: which message goes next, and what its confirmation releases from the spool.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use anyhow::{bail, ensure};
use jiff::Timestamp;
use tokio::time::Instant;

use super::device::{DeviceId, Presence};
use super::echo::EchoWatch;
use super::encoding::{Age, Encoded, Encoding};
use super::flow::Flow;
use super::in_flight::{Confirmation, InFlight};
use super::node::EdgeNode;
use super::plain::Topics;
use super::queue::{Batch, Queue};
use super::replay::Replay;
use crate::config::{Confirm, Format, MqttVersion};
use crate::model::{Origin, Record, Report};
use crate::mqtt::{Limits, Message};
use crate::spool::{BlockId, Epoch, Fetched};

/// When this many live values wait, newer ones go to the backlog instead.
const MAX_LIVE: usize = 250_000;
/// A generous size for one value in a payload.
const VALUE_BYTES: usize = 64;
/// Of every so many turns, the backlog gets one, so that neither can starve the other.
const TURNS: u8 = 4;
/// What the broker refused is tried again on the next connection, and at the latest after this long.
const RETRY_REFUSED: Duration = Duration::from_secs(3600);
/// In the plain formats, a meter that has not answered by then is said to be offline: a power cut may have left
/// its retained status online.
const FIRST_ANSWER: Duration = Duration::from_millis(1500);
/// A broker that retains nothing gets the statuses this often, for consumers that subscribe late.
const REPEAT_STATUSES: Duration = Duration::from_secs(60);

/// The messages of the present turn that are still to go.
#[derive(Default)]
struct Ready {
    messages: VecDeque<Message>,
    /// The block of each record that they carry.
    blocks: Vec<BlockId>,
    is_backlog: bool,
    /// The meter whose interval record they carry.
    interval_of: Option<DeviceId>,
}

pub struct Session {
    encoding: Box<dyn Encoding>,
    topics: Topics,
    epoch: Epoch,
    /// The devices whose births are still to go. Nothing else does until they have.
    births: Range<DeviceId>,
    rebirth: bool,
    live: Queue,
    replay: Replay,
    turn: u8,
    ready: Ready,
    in_flight: InFlight,
    flow: Flow,
    echoes: EchoWatch,
    /// What the encoding wants stored once the broker has all that was sent.
    unstored: Vec<(String, String)>,
    first_refusal: Option<Instant>,
    first_answers_due: Option<Instant>,
    statuses_due: Option<Instant>,
    /// Set once the session is ending: no more backlog is started.
    closing: bool,
}

impl Session {
    /// With `rewind`, the replay window is sent again.
    pub fn new(node: &mut EdgeNode, encoding: Box<dyn Encoding>, broker: Limits, rewind: bool) -> Self {
        let epoch = node.spool.begin(rewind);
        let config = &node.config;
        let plain = config.mqtt.format != Format::Sparkplug;
        Self {
            encoding,
            topics: Topics::new(config),
            epoch,
            births: 0..0,
            rebirth: true,
            live: Queue::default(),
            replay: Replay::new(epoch, config.spool.history_first),
            turn: 0,
            ready: Ready::default(),
            in_flight: InFlight::default(),
            flow: Flow::new(&config.mqtt, broker),
            echoes: EchoWatch::default(),
            unstored: Vec::new(),
            first_refusal: None,
            first_answers_due: plain.then(|| Instant::now() + FIRST_ANSWER),
            statuses_due: (plain && broker.no_retain).then(|| Instant::now() + REPEAT_STATUSES),
            closing: false,
        }
    }

    pub fn report(&mut self, node: &mut EdgeNode, id: DeviceId, report: Report) {
        let congested = self.live.weight() > MAX_LIVE;
        match &report {
            Report::Log { .. }
            | Report::History(_)
            | Report::EnergyCleared
            | Report::Record(Record::Logged(_) | Record::Interval(_)) => node.keep(id, report),
            Report::Record(record @ (Record::Reading(_) | Record::Event(..)))
                if congested || self.replay.takes_new_readings() =>
            {
                // A rebirth meanwhile must have the present values.
                if let (Record::Reading(reading), true) = (record, !congested && node.config.spool.enabled) {
                    node.devices.get(id).absorb(reading);
                }
                node.store(id, record, None);
            }
            Report::Record(record) => {
                let block = node.store(id, record, (!congested).then_some(self.epoch));
                if !congested {
                    block.inspect(|block| self.in_flight.expect(*block, 1));
                    self.live.push(id, report, block);
                }
            }
            Report::Online(_) | Report::Offline(..) => self.live.push(id, report, None),
        }
    }

    /// Has every birth sent again, once those under way are.
    pub fn rebirth(&mut self) {
        self.rebirth = true;
    }

    /// The readings that waited for the host's clock are now the present values, and are in the backlog.
    pub fn clock_was_set(&mut self) {
        self.rebirth();
        self.replay.wake(true);
    }

    /// The next message, if one may go now. The caller sends it, and says so with `sent`.
    pub fn next(&mut self, node: &mut EdgeNode) -> Option<Message> {
        if !self.flow.has_room(&self.in_flight) {
            return None;
        }
        while self.ready.messages.is_empty() {
            let mut out = Encoded { now: node.send_time(), ..Encoded::default() };
            self.take_turn(node, &mut out)?;
            node.published.extend(out.relay_states);
            self.unstored.extend(out.state);
            self.ready.messages = out.messages.into();
            self.end_turn_if_sent();
        }
        let message =
            self.ready.messages.pop_front_if(|message| self.flow.admits(message, &self.in_flight))?;
        Some(match &mut self.flow.retained {
            Some(retained) => retained.admit(message),
            None => message,
        })
    }

    /// `message` was queued with this packet id, after this many pings.
    pub fn sent(&mut self, node: &EdgeNode, message: &Message, packet_id: Option<u16>, pings: u64) {
        let awaits = match (packet_id, node.config.spool.confirm) {
            (Some(id), _) => Confirmation::Acknowledgement(id),
            // A result is not echoed, and goes at QoS 0 only to a broker that has no other.
            (None, Confirm::Echo) if !message.acknowledged => Confirmation::echo(&message.payload),
            (None, _) => Confirmation::Pong(pings + 1),
        };
        if let (Some(id), Some(packet_id), MqttVersion::V5) =
            (self.ready.interval_of, packet_id, node.config.mqtt.version)
        {
            self.replay.await_answer(id, packet_id);
        }
        self.in_flight.sent(awaits, message.size(), self.ready.is_backlog);
        self.flow.sent(message);
        self.end_turn_if_sent();
    }

    fn end_turn_if_sent(&mut self) {
        if self.ready.messages.is_empty() {
            self.in_flight.carried(std::mem::take(&mut self.ready).blocks);
        }
    }

    /// Encodes what goes next. `None` if nothing does.
    fn take_turn(&mut self, node: &mut EdgeNode, out: &mut Encoded) -> Option<()> {
        if let Some(message) = self.flow.retained.as_mut().and_then(|retained| retained.take_due()) {
            out.messages.push(message);
            return Some(());
        }
        if let Some(id) = self.births.next() {
            self.encoding.announce(id, node.devices.get(id), out);
            return Some(());
        }
        if std::mem::take(&mut self.rebirth) {
            out.now = node.birth_time();
            self.encoding.node_birth(&node.config, out);
            self.births = node.devices.meters();
            return Some(());
        }
        self.replay.top_up(node);
        self.turn = (self.turn + 1) % TURNS;
        if self.turn == 0 {
            self.backlog_turn(node, out).or_else(|| self.live_turn(node, out))
        } else {
            self.live_turn(node, out).or_else(|| self.backlog_turn(node, out))
        }
    }

    fn live_turn(&mut self, node: &mut EdgeNode, out: &mut Encoded) -> Option<()> {
        let held = self.replay.holds_live_data() && !self.closing;
        let values = node.config.mqtt.max_payload / VALUE_BYTES;
        // The backlog of a meter that is starting waits for its birth, so that is never held.
        let (id, batch, blocks) =
            self.live.take(values, |id| !held || node.devices.get(id).presence == Presence::Starting)?;
        self.ready.blocks = blocks;
        self.encode(node, id, batch, true, out);
        Some(())
    }

    fn backlog_turn(&mut self, node: &mut EdgeNode, out: &mut Encoded) -> Option<()> {
        let full =
            self.in_flight.backlog_bytes() >= self.replay.window() || self.flow.is_over_half(&self.in_flight);
        if full || self.closing {
            return None;
        }
        let values = node.config.mqtt.max_payload.min(self.replay.window() / 2) / VALUE_BYTES;
        let (id, batch, blocks) =
            self.replay.take(values, |id| node.devices.get(id).presence != Presence::Starting)?;
        (self.ready.blocks, self.ready.is_backlog) = (blocks, true);
        self.encode(node, id, batch, false, out);
        Some(())
    }

    fn encode(&mut self, node: &mut EdgeNode, id: DeviceId, batch: Batch, live: bool, out: &mut Encoded) {
        match batch {
            Batch::Readings(readings, source) => {
                let age = if live { Age::Live } else { Age::Historical(source) };
                self.encoding.readings(id, node.devices.get(id), &readings, age, out);
            }
            Batch::Other(Report::Record(Record::Interval(interval))) => {
                self.ready.interval_of = Some(id);
                self.encoding.interval(id, node.devices.get(id), &interval, out);
            }
            Batch::Other(Report::Record(Record::Event(event_id, event))) => {
                self.encoding.event(id, node.devices.get(id), &event_id, &event, out);
            }
            Batch::Other(Report::Record(Record::Result(Origin::Sparkplug, result))) => {
                self.encoding.result(id, node.devices.get(id), &result, live, out);
            }
            Batch::Other(Report::Record(Record::Result(Origin::Topic, result))) => {
                out.messages.push(self.topics.result(&node.devices.get(id).name, &result));
            }
            Batch::Other(presence) => {
                node.keep(id, presence);
                self.encoding.announce(id, node.devices.get(id), out);
            }
        }
    }

    pub fn confirm(&mut self, node: &mut EdgeNode, confirmation: Confirmation) {
        match confirmation {
            Confirmation::Acknowledgement(packet_id) => self.replay.answered(packet_id, false),
            Confirmation::Pong(answered) => self.echoes.pong(answered),
            Confirmation::Echo(_) => {}
        }
        if let Some(took) = self.in_flight.confirm(confirmation) {
            self.replay.confirmed(took);
        }
        self.settle(node);
    }

    /// The broker did not take the message with this packet id.
    pub fn refuse(&mut self, packet_id: u16) {
        self.in_flight.refuse(packet_id);
        self.replay.answered(packet_id, true);
        self.first_refusal.get_or_insert_with(Instant::now);
    }

    fn report_silent_meters(&mut self, node: &mut EdgeNode) {
        if self.first_answers_due.take_if(|at| *at <= Instant::now() && self.live.is_empty()).is_some() {
            for id in node.devices.meters().filter(|id| node.devices.get(*id).presence == Presence::Starting)
            {
                self.live.push(id, Report::Offline(Timestamp::now(), "it has not answered yet".into()), None);
            }
        }
    }

    fn settle(&mut self, node: &mut EdgeNode) {
        for block in self.in_flight.take_delivered(|block| node.spool.is_open(block)) {
            node.spool.confirm(block);
            self.echoes.progress();
        }
        if self.in_flight.len() == 0 && self.ready.messages.is_empty() && self.first_refusal.is_none() {
            self.unstored.drain(..).for_each(|(key, value)| node.spool.set(&key, value));
        }
    }

    /// Ticks the spool. It fails if the broker is not confirming what we send, or if backlog has been passed over
    /// that only a new connection would send. `pings` have been sent so far.
    pub fn tick(&mut self, node: &mut EdgeNode, pings: u64) -> anyhow::Result<()> {
        self.replay.wake(node.spool.tick());
        self.settle(node);
        self.report_silent_meters(node);
        if let Some(due) = self.statuses_due.as_mut().filter(|due| **due <= Instant::now()) {
            (*due, self.rebirth) = (Instant::now() + REPEAT_STATUSES, true);
        }
        if self.echoes.is_lost(self.in_flight.oldest(), pings) && !self.closing {
            tracing::warn!(
                "the broker did not echo a message: sending the births and all that is unconfirmed again"
            );
            self.start_again(node);
        }
        let overdue = self.first_refusal.is_some_and(|at| at.elapsed() > RETRY_REFUSED);
        ensure!(!overdue, "reconnecting, to try again what the broker refused");
        let readable = self.replay.missed_some() && node.board.spool.lock().trouble.is_none();
        ensure!(!readable, "reconnecting, to send the backlog that could not be read");
        match self.in_flight.oldest().filter(|(_, waited)| *waited > node.config.mqtt.keep_alive * 2) {
            Some((Confirmation::Echo(_), _)) => {
                bail!("the broker does not echo our messages: may we publish and read them?")
            }
            Some(_) => bail!("the broker does not acknowledge our messages"),
            None => Ok(()),
        }
    }

    /// Whether a ping would confirm something, or show that an echo is lost.
    pub fn awaits_pong(&self) -> bool {
        matches!(self.in_flight.oldest(), Some((Confirmation::Pong(_), _))) || self.echoes.awaits_pong()
    }

    /// Whether waiting for the next tick to confirm would hold something up.
    pub fn is_pressed(&self) -> bool {
        self.closing || self.in_flight.backlog_bytes() > 0 || self.flow.is_over_half(&self.in_flight)
    }

    /// When the rate limit lets the next message go.
    pub fn held_until(&self) -> Option<Instant> {
        self.flow.held_until()
    }

    pub async fn fetched(&mut self) -> Fetched {
        self.replay.fetched().await
    }

    pub fn accept(&mut self, node: &mut EdgeNode, fetched: Fetched) {
        self.replay.accept(fetched, node, &mut self.in_flight);
    }

    /// From now on only what is live is sent.
    pub fn close(&mut self) {
        self.closing = true;
    }

    /// Whether all that is live has been sent and confirmed, and the node's death may be retained.
    pub fn is_settled(&self) -> bool {
        let retaining = self.closing
            && self.flow.retained.as_ref().is_some_and(|retained| {
                retained.has_deferred() || retained.is_too_soon(&self.topics.topic("", "status"))
            });
        self.live.is_empty() && self.ready.messages.is_empty() && self.in_flight.len() == 0 && !retaining
    }

    pub fn end(mut self, node: &mut EdgeNode) {
        self.abandon_live(node);
    }

    /// Goes on as a new connection would: the births first, and all that is unconfirmed as backlog.
    fn start_again(&mut self, node: &mut EdgeNode) {
        self.abandon_live(node);
        self.epoch = node.spool.begin(false);
        self.replay = Replay::new(self.epoch, node.config.spool.history_first);
        (self.ready, self.in_flight) = Default::default();
        (self.births, self.rebirth) = (0..0, true);
    }

    /// What still waits to go live is in the spool, and only brings the devices up to date.
    fn abandon_live(&mut self, node: &mut EdgeNode) {
        node.spool.seal();
        self.settle(node);
        while let Some((id, batch, _)) = self.live.take(usize::MAX, |_| true) {
            match batch {
                Batch::Readings(readings, _) => {
                    readings.iter().for_each(|reading| node.devices.get(id).absorb(reading))
                }
                Batch::Other(Report::Record(_)) => {}
                Batch::Other(presence) => node.keep(id, presence),
            }
        }
    }
}
