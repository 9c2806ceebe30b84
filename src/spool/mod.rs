//! What the broker has not yet confirmed, the log cursors, bdSeq and the state of `derive`, kept in SQLite.
//!
//! Records are gathered into blocks, which a thread of its own commits within two ticks. A block that the broker has
//! confirmed by then is never written, which spares the flash. Nothing that the uplink calls here waits for the disk.

mod block;
mod directory;
mod history;
mod store;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use self::block::{Block, Class};
pub use self::block::{BlockId, Epoch, Fetched, Place};
pub use self::directory::{DataDir, open_database, set_aside};
pub use self::history::History;
pub use self::store::Limits;
use self::writer::{Fetch, Inbox, Writer};
use crate::model::{Metric, Name, Record, Report, Subject};
use crate::status::{Shared, SpoolStatus};

/// How often [`Spool::tick`] is called. Twice this, with the write itself, keeps a power cut's loss within a second.
pub const TICK: Duration = Duration::from_millis(450);
/// Something is written this often even if nothing need be, so that a bad disk shows before an outage does.
const TRY_DISK: Duration = Duration::from_secs(600);
/// The start of the keys under which declared metrics are stored. The id follows.
const METRIC: &str = "metric/";

/// Whether the values that the last run stored have been read.
enum Recovery {
    Due,
    Asked(oneshot::Receiver<Option<BTreeMap<String, String>>>),
    Done,
}

pub struct Spool {
    inbox: Arc<Inbox>,
    thread: Option<JoinHandle<()>>,
    status: Shared<SpoolStatus>,
    has_replay_window: bool,
    /// The blocks since the last commit, by id. One of each class, live and not, is open.
    gathered: Vec<Block>,
    /// The live blocks before this id are closed, and have until the next tick to be confirmed.
    closed_before: BlockId,
    next_id: BlockId,
    /// Whether the last tick made a commit.
    just_committed: bool,
    sealed_at: Instant,
    /// Small values by key, as they will be after the next commit.
    state: BTreeMap<String, String>,
    recovery: Recovery,
    changed: BTreeMap<String, String>,
    confirmed: Vec<BlockId>,
    /// The declared metrics that are stored.
    declared: BTreeSet<Metric>,
}

impl Spool {
    /// Opens the spool. It cannot fail: without a usable file it works in memory, and reports that as an event.
    pub fn open(
        directory: &DataDir,
        limits: Limits,
        status: Shared<SpoolStatus>,
        reports: mpsc::Sender<(Subject, Report)>,
    ) -> std::io::Result<Self> {
        let mut writer = Writer::new(directory.file("spool.db"), limits, status.clone(), reports);
        let (last_id, stored) = writer.recover().unzip();
        let inbox = Arc::new(Inbox::default());
        let shared = inbox.clone();
        let thread = std::thread::Builder::new().name("spool".into()).spawn(move || writer.run(&shared))?;
        // Starting from the time keeps ids clear of those in a file that cannot be read just now.
        let next_id = (last_id.unwrap_or(0) + 1).max(Timestamp::now().as_microsecond());
        let mut spool = Self {
            inbox,
            thread: Some(thread),
            status,
            has_replay_window: !limits.replay_window.is_zero(),
            gathered: Vec::new(),
            closed_before: next_id,
            next_id,
            just_committed: false,
            sealed_at: Instant::now(),
            state: BTreeMap::new(),
            recovery: Recovery::Due,
            changed: BTreeMap::new(),
            confirmed: Vec::new(),
            declared: BTreeSet::new(),
        };
        stored.into_iter().for_each(|stored| spool.adopt(stored));
        Ok(spool)
    }

    /// Takes the values of the last run, except where this one has set its own.
    fn adopt(&mut self, mut stored: BTreeMap<String, String>) {
        let declare = |(_, text): (_, &String)| {
            Metric::redeclare(text).inspect_err(|why| tracing::error!("a spooled metric is lost: {why}")).ok()
        };
        self.declared.extend(stored.iter().filter(|(key, _)| key.starts_with(METRIC)).filter_map(declare));
        stored.append(&mut self.state);
        (self.state, self.recovery) = (stored, Recovery::Done);
    }

    /// Tries again to read the values of the last run, if the file could not be read at the start. It is called
    /// at each tick, and returns true at the call that gets them.
    pub fn recover(&mut self) -> bool {
        let stored = match &mut self.recovery {
            Recovery::Done => return false,
            Recovery::Due => None,
            Recovery::Asked(answer) => match answer.try_recv() {
                Err(oneshot::error::TryRecvError::Empty) => return false,
                answer => answer.ok().flatten(),
            },
        };
        let Some(stored) = stored else {
            let (reply, answer) = oneshot::channel();
            self.inbox.post(|mail| mail.recover = Some(reply));
            self.recovery = Recovery::Asked(answer);
            return false;
        };
        self.adopt(stored);
        true
    }

    /// Adds a record that is being published `live`, or else is backlog. Returns the block that it is in.
    pub fn add(&mut self, meter: impl Into<Name>, record: &Record, live: Option<Epoch>) -> BlockId {
        if let Record::Reading(reading) | Record::Logged(reading) = record {
            // Samples are in order of id, and declared metrics have the highest.
            let metrics = reading.samples.iter().rev().map(|sample| sample.metric);
            metrics.take_while(|metric| metric.is_declared()).for_each(|metric| self.remember(metric));
        }
        let class = Class::of(record);
        let closed_before = self.closed_before;
        let takes_it =
            |block: &&mut Block| (block.class, block.live) == (class, live) && is_open(block, closed_before);
        if let Some(block) = self.gathered.iter_mut().find(takes_it) {
            block.push(meter, record);
            return block.id;
        }
        let mut block = Block::new(self.next_id, class, live);
        block.push(meter, record);
        self.gathered.push(block);
        self.next_id += 1;
        self.next_id - 1
    }

    /// Stores what a declared metric is with its first value, so that a later run can publish that value even if no
    /// driver declares the metric again.
    fn remember(&mut self, metric: Metric) {
        if let Some(text) = self.declared.insert(metric).then(|| metric.declaration()).flatten() {
            self.set(&format!("{METRIC}{}", metric.id()), text);
        }
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.state.get(key).map(String::as_str)
    }

    /// Every stored value.
    pub fn state(&self) -> &BTreeMap<String, String> {
        &self.state
    }

    /// The same, once it is sure to hold those of the last run.
    pub fn whole_state(&self) -> Option<&BTreeMap<String, String>> {
        matches!(self.recovery, Recovery::Done).then_some(&self.state)
    }

    /// Stores a value, in the same commit as the records added so far. An empty one deletes its key.
    pub fn set(&mut self, key: &str, value: String) {
        if self.get(key) != Some(&value) {
            self.state.insert(key.to_owned(), value.clone());
            self.changed.insert(key.to_owned(), value);
        }
    }

    /// The broker has all of this block, which is no longer open.
    pub fn confirm(&mut self, id: BlockId) {
        // A replay window must outlive a power cut. And only a write shows that a disk in trouble is well again.
        let is_wanted_on_disk = self.has_replay_window
            || self.sealed_at.elapsed() > TRY_DISK
            || self.status.lock().trouble.is_some();
        match self.gathered.iter().position(|block| block.id == id) {
            Some(place) if !is_wanted_on_disk => drop(self.gathered.remove(place)),
            _ => self.confirmed.push(id),
        }
    }

    /// Whether more records may yet join this block.
    pub fn is_open(&self, id: BlockId) -> bool {
        self.gathered.iter().any(|block| block.id == id && is_open(block, self.closed_before))
    }

    /// Commits what cannot wait for the next tick, and closes the live blocks that can. No two ticks in a row seal.
    /// Returns whether any backlog was sealed.
    pub fn tick(&mut self) -> bool {
        let is_overdue = self.gathered.iter().any(|block| !is_open(block, self.closed_before));
        let may_commit = !std::mem::take(&mut self.just_committed);
        if is_overdue || may_commit && (self.has_backlog() || !self.changed.is_empty()) {
            self.just_committed = true;
            return self.seal();
        }
        self.closed_before = self.next_id;
        // These go alone. A live block that went with them would need a commit for its own confirmation, and so on.
        if may_commit && !self.confirmed.is_empty() {
            self.just_committed = true;
            self.inbox.post(|mail| mail.batch.confirmed.append(&mut self.confirmed));
        }
        false
    }

    /// Has everything committed now. Returns whether any of it is backlog.
    pub fn seal(&mut self) -> bool {
        let backlog = self.has_backlog();
        if !(self.gathered.is_empty() && self.changed.is_empty() && self.confirmed.is_empty()) {
            self.sealed_at = Instant::now();
            self.gathered.iter_mut().for_each(Block::encode);
            self.inbox.post(|mail| {
                mail.batch.add(self.gathered.drain(..));
                mail.batch.state.append(&mut self.changed);
                mail.batch.confirmed.append(&mut self.confirmed);
            });
        }
        backlog
    }

    fn has_backlog(&self) -> bool {
        self.gathered.iter().any(|block| block.live.is_none())
    }

    /// Seals, and signals once the commit has been tried.
    pub fn sync(&mut self) -> oneshot::Receiver<()> {
        self.seal();
        let (done, signal) = oneshot::channel();
        self.inbox.post(|mail| mail.waiting.push(done));
        signal
    }

    /// Starts a connection's epoch. All that is unconfirmed becomes its backlog, and with `rewind` so does the
    /// replay window.
    pub fn begin(&mut self, rewind: bool) -> Epoch {
        self.seal();
        if rewind {
            self.inbox.post(|mail| mail.rewind = true);
        }
        Epoch(self.next_id)
    }

    /// Asks for the next sealed blocks of backlog after `after`.
    pub fn fetch(&self, epoch: Epoch, after: Place) -> oneshot::Receiver<Fetched> {
        let (reply, fetched) = oneshot::channel();
        self.inbox.post(|mail| mail.fetch = Some(Fetch { epoch, after, reply }));
        fetched
    }
}

fn is_open(block: &Block, closed_before: BlockId) -> bool {
    block.live.is_none() || block.id >= closed_before
}

impl Drop for Spool {
    /// Waits for the last commit.
    fn drop(&mut self) {
        self.seal();
        self.inbox.post(|mail| mail.stop = true);
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}
