//! When a meter's background work is due: its logs, its clock, and a look at its setup. It does no I/O.

use std::time::Duration;

use tokio::time::Instant;

use super::schedule::Work;
use crate::link::Error;

/// How often each task is done when nothing prompts it.
pub const ROUND: Duration = Duration::from_secs(60);
/// The first wait after a task that failed. It doubles.
pub const RETRY: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Task {
    CheckSetup,
    ReadClock,
    SetClock,
    ReadLog(String),
}

/// When a task that worked is to be done again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Again {
    After(Duration),
    Never,
}

#[derive(Debug)]
struct Entry {
    task: Task,
    work: Work,
    /// The wait after its next failure.
    retry: Duration,
}

#[derive(Debug, Default)]
pub struct Background(Vec<Entry>);

impl Background {
    /// For a meter that has just been identified.
    pub fn new(logs: impl Iterator<Item = String>, now: Instant) -> Self {
        let mut background = Self::default();
        background.ask(Task::CheckSetup, now + ROUND);
        background.ask(Task::ReadClock, now + ROUND);
        logs.for_each(|log| background.ask(Task::ReadLog(log), now));
        background.0.shrink_to_fit();
        background
    }

    pub fn next(&self) -> Option<(&Task, Work)> {
        self.0.iter().min_by_key(|entry| entry.work).map(|entry| (&entry.task, entry.work))
    }

    /// Has `task` done by `due`, adding it if need be.
    pub fn ask(&mut self, task: Task, due: Instant) {
        match self.0.iter_mut().find(|entry| entry.task == task) {
            Some(entry) => entry.work.due = entry.work.due.min(due),
            None => self.0.push(Entry { task, work: Work { due, takes: Duration::ZERO }, retry: RETRY }),
        }
    }

    /// Brings forward those of `logs` that are collected.
    pub fn hasten_logs(&mut self, logs: &[String], now: Instant) {
        for entry in
            self.0.iter_mut().filter(|it| matches!(&it.task, Task::ReadLog(log) if logs.contains(log)))
        {
            entry.work.due = entry.work.due.min(now);
        }
    }

    /// Notes how a task that ran from `began` until `now` has ended.
    pub fn done(&mut self, task: &Task, result: &Result<Again, Error>, began: Instant, now: Instant) {
        self.0.retain_mut(|entry| {
            if entry.task != *task {
                return true;
            }
            let (wait, retry) = match result {
                Ok(Again::Never) => return false,
                Ok(Again::After(wait)) => (*wait, RETRY),
                Err(Error::Preempted) => return true,
                // The link has tried several times, and the meter is there.
                Err(Error::Ignored) => (ROUND, RETRY),
                Err(error) if error.is_lost_reply() || error.is_transient() => {
                    (entry.retry, (entry.retry * 2).min(ROUND))
                }
                Err(_) => (ROUND, RETRY),
            };
            (entry.work, entry.retry) = (Work { due: now + wait, takes: now - began }, retry);
            true
        });
    }
}
