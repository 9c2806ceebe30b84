//! The edge node: what outlives a connection. That is its devices, the spool and the clock of its messages.

use std::sync::Arc;

use jiff::Timestamp;

use super::clock::SendClock;
use super::device::{DeviceId, Devices, Presence};
use super::sparkplug::Published;
use crate::config::Config;
use crate::model::{Record, Report};
use crate::spool::{BlockId, Epoch, Spool};
use crate::status::Board;

const LAST_BIRTH: &str = "last-birth";
const NODE: &str = "node";
const BD_SEQ: &str = "bdSeq";

pub struct EdgeNode {
    pub(super) config: Arc<Config>,
    pub(super) devices: Devices,
    pub(super) spool: Spool,
    pub(super) board: Board,
    pub(super) published: Published,
    clock: SendClock,
}

impl EdgeNode {
    pub fn new(config: Arc<Config>, mut spool: Spool, board: Board) -> Self {
        let node = format!("{}/{}", config.node.group, config.node.id);
        if let Some(old) = spool.get(NODE).filter(|old| *old != node) {
            tracing::warn!("the data directory was {old}'s: any backlog in it is published as {node}'s");
        }
        spool.set(NODE, node);
        let last_birth = spool.get(LAST_BIRTH).and_then(|text| text.parse().ok()).unwrap_or(0);
        let (devices, published) = Default::default();
        let clock = SendClock::new(last_birth, Timestamp::now());
        let mut node = Self { config: config.clone(), devices, spool, board, published, clock };
        node.configure(config);
        node
    }

    pub(super) fn configure(&mut self, config: Arc<Config>) {
        for id in self.devices.meters() {
            let device = self.devices.get(id);
            device.config = config.meters.get(&*device.name).cloned();
        }
        for (name, meter) in &config.meters {
            let id = self.devices.id(name);
            let device = self.devices.get(id);
            if device.config.replace(meter.clone()).is_none() {
                device.presence = Presence::Starting;
            }
        }
        self.config = config;
    }

    /// Spools a record, and shows an event on the board.
    pub(super) fn store(&mut self, id: DeviceId, record: &Record, live: Option<Epoch>) -> Option<BlockId> {
        let name = &self.devices.get(id).name;
        match record {
            Record::Reading(_) if !self.config.spool.enabled => return None,
            Record::Event(_, event) => self.board.history.lock().event(name, event),
            _ => {}
        }
        Some(self.spool.add(name.clone(), record, live))
    }

    /// Takes a report that cannot go out live.
    pub(super) fn keep(&mut self, id: DeviceId, report: Report) {
        match report {
            Report::Online(birth) => self.devices.get(id).come_online(*birth),
            Report::Offline(since, reason) => self.devices.get(id).go_offline(since, reason),
            Report::Record(record) => {
                if let Record::Reading(reading) = &record {
                    self.devices.get(id).absorb(reading);
                }
                self.store(id, &record, None);
            }
            Report::Log { key, cursor, records } => {
                for record in records {
                    let record = match record {
                        Record::Reading(reading) => Record::Logged(reading),
                        other => other,
                    };
                    self.store(id, &record, None);
                }
                self.spool.set(&key, cursor);
            }
            Report::History(readings) => {
                for reading in readings {
                    self.spool.add(self.devices.get(id).name.clone(), &Record::Reading(reading), None);
                }
            }
            Report::EnergyCleared => {}
        }
    }

    pub(super) fn send_time(&mut self) -> u64 {
        self.clock.now(Timestamp::now())
    }

    /// A send time after the last birth's, even that of an earlier run.
    pub(super) fn birth_time(&mut self) -> u64 {
        let time = self.clock.birth(Timestamp::now());
        self.spool.set(LAST_BIRTH, time.to_string());
        time
    }

    /// Logs a problem with the broker and shows it on the page, unless it is shown already.
    pub(super) fn warn(&self, problem: String) {
        let mut status = self.board.broker.lock();
        if status.error.as_ref() != Some(&problem) {
            tracing::warn!("broker {problem}");
            status.error = Some(problem);
        }
    }

    /// The number for the next CONNECT. The caller syncs the spool before it is sent.
    pub(super) fn next_bd_seq(&mut self) -> u8 {
        let last = self.spool.get(BD_SEQ).and_then(|text| text.parse::<u8>().ok());
        let next = last.map_or(0, |last| last.wrapping_add(1));
        self.spool.set(BD_SEQ, next.to_string());
        next
    }
}
