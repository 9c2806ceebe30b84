//! What the agent gives to a bus.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::mpsc;
use tokio::time::Instant;

use crate::config::Meter;
use crate::model::{Action, Group, Name, Report, Subject};
use crate::status::{MeterState, MeterStatus, Shared};

/// What a bus shares with the others.
#[derive(Debug, Clone)]
pub struct Context {
    pub reports: mpsc::Sender<(Subject, Report)>,
    /// Where each log has been read to, and what drivers have saved, by the key under which the spool stores it.
    pub cursors: Shared<BTreeMap<String, String>>,
    /// Polls start here, and fall due at whole intervals from here, so that many buses wake the process once.
    pub origin: Instant,
}

/// Whether a meter can take commands. Decisions go by this, and never by the status board.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Presence {
    #[default]
    Starting,
    Online {
        /// After another birth, the name may stand for another meter.
        born: Instant,
        /// The relay actions and clears that it has.
        actions: Vec<Action>,
    },
    /// With the reason.
    Offline(String),
}

/// A meter on a bus.
#[derive(Debug, Clone)]
pub struct Member {
    pub name: Name,
    /// A meter whose settings change gets a new one, so the pointer identifies it.
    pub config: Arc<Meter>,
    pub presence: Shared<Presence>,
    pub status: Shared<MeterStatus>,
}

impl Member {
    pub fn new(name: &str, config: Arc<Meter>) -> Self {
        let with_interval = |group| Some((group, config.interval_of(group)?));
        let status = MeterStatus {
            bus: config.bus.clone(),
            protocol: config.protocol.name,
            address: config.driver.address,
            interval: config.interval,
            group_intervals: Group::SCHEDULED.into_iter().filter_map(with_interval).collect(),
            ..MeterStatus::default()
        };
        Self { name: name.into(), config, presence: Shared::default(), status: Shared::new(status) }
    }

    /// Changes its presence, and shows that on the status board.
    pub fn enter(&self, presence: Presence) {
        let mut status = self.status.lock();
        match &presence {
            Presence::Starting => status.enter(MeterState::Starting),
            Presence::Online { actions, .. } => {
                status.enter(MeterState::Online);
                status.actions.clone_from(actions);
            }
            Presence::Offline(reason) => status.go_offline(reason.clone()),
        }
        drop(status);
        *self.presence.lock() = presence;
    }
}
