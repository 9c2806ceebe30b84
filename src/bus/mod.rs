//! A task for each line, which holds its port and schedules every exchange: commands, then polls, then chores.

mod chores;
mod clock;
mod commands;
mod job;
mod line;
mod load;
mod schedule;
mod station;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::Instant;

pub use self::job::{Job, Outcome};
pub use self::line::Line;
use crate::config::Meter;
use crate::link::Interrupt;
use crate::model::{Name, Report};
use crate::status::{MeterStatus, Shared};

/// The most commands that wait for one line, not counting those that set every clock.
const MAX_JOBS: usize = 32;

/// What every line shares.
#[derive(Debug, Clone)]
pub struct Context {
    pub reports: mpsc::Sender<(Name, Report)>,
    /// Where each log has been read to, by the key under which the spool stores it.
    pub cursors: Shared<BTreeMap<String, String>>,
    /// Polls fall due at whole intervals from here, so that many lines wake the process once.
    pub origin: Instant,
}

impl Context {
    /// Waits if the uplink is behind, which slows the polls and loses nothing.
    async fn report(&self, meter: &Name, report: Report) {
        let _ = self.reports.send((meter.clone(), report)).await;
    }
}

/// A meter on a line.
#[derive(Debug, Clone)]
pub struct Member {
    pub name: Name,
    /// A meter whose settings change gets a new one, so the pointer identifies it.
    pub config: Arc<Meter>,
    pub status: Shared<MeterStatus>,
}

#[derive(Debug, Default)]
struct Mail {
    members: Vec<Member>,
    /// Signalled once the line has taken a change of members.
    changed: Option<oneshot::Sender<()>>,
    jobs: VecDeque<Job>,
    stop: bool,
}

/// The way to a line's task. It outlives the task, should that have to be restarted.
#[derive(Debug, Clone, Default)]
pub struct Handle {
    mail: Shared<Mail>,
    wake: Arc<Notify>,
    interrupt: Arc<Interrupt>,
}

impl Handle {
    /// Queues a command, which interrupts any poll at its next exchange.
    pub fn submit(&self, job: Job) {
        let mut mail = self.mail.lock();
        if mail.stop {
            return;
        }
        if !job.one_of_many && mail.jobs.iter().filter(|job| !job.one_of_many).count() >= MAX_JOBS {
            return job.finish(Outcome::refused(format!("{MAX_JOBS} commands already wait for this line")));
        }
        mail.jobs.push_back(job);
        self.alert();
    }

    /// Replaces the line's meters. Those that stay are not disturbed.
    pub fn set_members(&self, members: Vec<Member>) -> oneshot::Receiver<()> {
        let (changed, taken) = oneshot::channel();
        let mut mail = self.mail.lock();
        (mail.members, mail.changed) = (members, Some(changed));
        self.alert();
        taken
    }

    /// Ends the task after the exchange or the command in hand. Commands that wait are refused.
    pub fn stop(&self) {
        let mut mail = self.mail.lock();
        mail.stop = true;
        mail.jobs.clear();
        self.alert();
    }

    fn alert(&self) {
        self.interrupt.raise();
        self.wake.notify_one();
    }
}
