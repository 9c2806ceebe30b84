//! What is done between polls: logs, the clock, and a look at the setup.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use crc::{CRC_64_XZ, Crc};
use tokio::time::Instant;

use super::Context;
use super::station::Station;
use crate::config::Meter;
use crate::driver::LogRecord;
use crate::link::{Error, Link};
use crate::model::{AgentEvent, CommandStatus, Reading, Record, Report};

/// How often each chore is done when nothing prompts it.
const ROUND: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_secs(2);
/// A clock that drifts past its limit, or did not take the time, is not set more often than this.
const MIN_SYNC_GAP: Duration = Duration::from_secs(600);

#[derive(Debug, Clone, PartialEq, Eq)]
enum Task {
    Identify,
    Clock,
    Sync,
    Log(String),
}

#[derive(Debug)]
struct Chore {
    task: Task,
    due: Instant,
    took: Duration,
    /// The wait after its next lost reply.
    retry: Duration,
}

impl Chore {
    fn new(task: Task, due: Instant) -> Self {
        Self { task, due, took: Duration::ZERO, retry: RETRY }
    }
}

#[derive(Debug, Default)]
pub struct Chores {
    list: Vec<Chore>,
    /// The logs that have given records since their end was last reached.
    fruitful: BTreeSet<String>,
    lacks_clock: bool,
    last_sync: Option<Instant>,
    sync_failed: bool,
}

impl Chores {
    /// Starts again for a meter that has just been identified.
    pub fn plan(&mut self, config: &Meter, logs: Vec<String>) {
        let now = Instant::now();
        let logs = logs.into_iter().filter(|_| config.logs).map(|log| (Task::Log(log), now));
        let tasks = [(Task::Identify, now + ROUND), (Task::Clock, now + ROUND)].into_iter().chain(logs);
        self.list = tasks.map(|(task, due)| Chore::new(task, due)).collect();
        self.lacks_clock = false;
    }

    pub fn has_clock(&self) -> bool {
        !self.lacks_clock
    }

    pub fn next(&self) -> Option<(Instant, Duration)> {
        self.list.iter().map(|chore| (chore.due, chore.took)).min()
    }

    pub fn hasten_logs(&mut self, logs: &[String]) {
        for chore in
            self.list.iter_mut().filter(|chore| matches!(&chore.task, Task::Log(log) if logs.contains(log)))
        {
            chore.due = chore.due.min(Instant::now());
        }
    }

    /// Queues a clock write if the settings call for one at this offset, in seconds.
    fn consider_sync(&mut self, config: &Meter, offset: Option<f64>) {
        let since = self.last_sync.map(|at| at.elapsed());
        let beyond = |limit: Duration| offset.is_some_and(|offset| offset.abs() > limit.as_secs_f64());
        let interval =
            config.sync_interval.map(|it| if self.sync_failed { it.min(MIN_SYNC_GAP) } else { it });
        let scheduled = interval.is_some_and(|interval| since.is_none_or(|since| since >= interval));
        let drifted = config.max_drift.is_some_and(beyond) && since.is_none_or(|since| since >= MIN_SYNC_GAP);
        if (scheduled || drifted)
            && config.allow.clock
            && self.list.iter().all(|chore| chore.task != Task::Sync)
        {
            self.list.push(Chore::new(Task::Sync, Instant::now()));
        }
    }
}

impl Station {
    pub async fn do_chore(&mut self, link: &mut Link, context: &Context) -> Result<(), Error> {
        let Some(task) = self
            .chores
            .list
            .iter()
            .min_by_key(|chore| (chore.due, chore.took))
            .map(|chore| chore.task.clone())
        else {
            return Ok(());
        };
        let (began, lost) = (Instant::now(), link.traffic().lost);
        let result = self.perform(&task, link, context).await;
        self.account(link, lost, &result);
        let wait = match &result {
            Err(Error::Preempted) => return Err(Error::Preempted),
            Ok(wait) => *wait,
            Err(_) => Some(ROUND),
        };
        let unanswered = result.as_ref().is_err_and(Error::is_lost_reply);
        self.chores.list.retain_mut(|chore| {
            if chore.task == task {
                let wait = if unanswered { chore.retry } else { wait.unwrap_or_default() };
                (chore.due, chore.took) = (Instant::now() + wait, began.elapsed());
                chore.retry = if unanswered { (chore.retry * 2).min(ROUND) } else { RETRY };
            }
            chore.task != task || wait.is_some()
        });
        result.map(drop)
    }

    /// Returns when to do it again, if ever.
    async fn perform(
        &mut self,
        task: &Task,
        link: &mut Link,
        context: &Context,
    ) -> Result<Option<Duration>, Error> {
        self.prepare(link, context).await?;
        Ok(match task {
            Task::Identify => self.identify(link, context).await.map(|_| Some(ROUND))?,
            Task::Clock => {
                self.look_at_clock(link).await?;
                Some(self.config.sync_interval.map_or(ROUND, |interval| interval.min(ROUND)))
            }
            Task::Sync => {
                let outcome = self.sync_clock(link).await.ok_or(Error::Preempted)?;
                self.chores.last_sync = Some(Instant::now());
                self.chores.sync_failed =
                    outcome.status != CommandStatus::Confirmed && self.chores.has_clock();
                match outcome.status {
                    CommandStatus::Confirmed | CommandStatus::Unconfirmed => {
                        self.raise(
                            context,
                            AgentEvent::ClockSet.now(format!("Clock set: {}", outcome.detail)),
                        )
                        .await;
                    }
                    _ => tracing::warn!(meter = &*self.name, "its clock was not set: {}", outcome.detail),
                }
                None
            }
            Task::Log(log) => Some(match self.collect(log, link, context).await? {
                true => Duration::ZERO,
                // A record that comes before a poll has seen the log's flag fall shows no rise, so look once more.
                false if self.chores.fruitful.remove(log) => (self.config.interval * 2).clamp(RETRY, ROUND),
                false => ROUND,
            }),
        })
    }

    async fn look_at_clock(&mut self, link: &mut Link) -> Result<(), Error> {
        let offset = self.clock_offset(link).await;
        self.chores.lacks_clock = matches!(offset, Err(Error::Unsupported(_)));
        if offset.as_ref().is_err_and(|error| *error != Error::Preempted) {
            self.status.lock().clock_offset = None;
        }
        self.chores.consider_sync(&self.config, offset.as_ref().ok().map(|(offset, _)| *offset));
        if self.chores.lacks_clock { Ok(()) } else { offset.map(drop) }
    }

    /// Reads the clock ahead of a birth, to know whether there is an offset to publish. It may fail.
    pub(super) async fn learn_clock(&mut self, link: &mut Link) {
        let lost = link.traffic().lost;
        let result = self.look_at_clock(link).await;
        self.account(link, lost, &result);
        let wait = if result.is_ok() { self.config.sync_interval.unwrap_or(ROUND).min(ROUND) } else { RETRY };
        for chore in self.chores.list.iter_mut().filter(|chore| chore.task == Task::Clock) {
            chore.due = Instant::now() + wait;
        }
    }

    /// Reads one batch of a log, and returns whether there is more.
    async fn collect(&mut self, log: &str, link: &mut Link, context: &Context) -> Result<bool, Error> {
        let key = format!("log/{}/{}/{log}", self.name, self.config.protocol.name);
        let before = context.cursors.lock().get(&key).cloned().unwrap_or_default();
        let batch = self
            .driver
            .read_log(link, log, Some(before.as_str()).filter(|cursor| !cursor.is_empty()))
            .await?;
        let cursor = batch.cursor.unwrap_or_else(|| before.clone());
        let gap = batch
            .gap
            .map(|why| Record::event(AgentEvent::LogGap.now(format!("Gap in the {log} log: {why}"))));
        let records = batch.records.into_iter().enumerate().filter_map(|(place, record)| match record {
            LogRecord::Event(event) => {
                let identity = format!("{key} {before} {place} {} {}", event.time, event.code);
                let id = Crc::<u64>::new(&CRC_64_XZ).checksum(identity.as_bytes());
                Some(Record::Event(format!("{id:016x}"), event))
            }
            LogRecord::Reading(Reading { time, mut samples }) => {
                samples.retain(|sample| self.config.selects(sample.metric));
                samples.sort_by_key(|sample| sample.metric);
                samples.dedup_by_key(|sample| sample.metric);
                (!samples.is_empty()).then(|| Record::Reading(Arc::new(Reading { time, samples })))
            }
        });
        let records: Vec<Record> = gap.into_iter().chain(records).collect();
        if !records.is_empty() {
            self.chores.fruitful.insert(log.to_owned());
        }
        if cursor != before || !records.is_empty() {
            context
                .report(&self.name, Report::Log { key: key.clone(), cursor: cursor.clone(), records })
                .await;
            context.cursors.lock().insert(key, cursor);
        }
        Ok(batch.more)
    }
}
