//! The audit trail, which is also the memory of which ids have run.

use std::path::Path;

use jiff::Timestamp;
use rusqlite::{Connection, OpenFlags, OptionalExtension, Result, Row, params};
use serde::Serialize;

use crate::bus::Outcome;
use crate::model::{CommandStatus, Origin};
use crate::spool::open_database;

pub const FILE: &str = "audit.db";
/// How many commands are kept of those that were accepted, and again of those that were not. A flood of bad
/// commands so cannot push out the good.
pub const KEPT: i64 = 10_000;
/// Twice the longest `commands.max_age`.
const FRESH_MS: i64 = 2 * 3_600_000;

/// `contents` is set on the first command with an id: the one that a repeat is compared with. `place` counts the
/// rows that have the same `accepted`. `loss` has the time at which a damaged trail gave way to this one.
const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS command (
        row INTEGER PRIMARY KEY, received INTEGER NOT NULL, meter TEXT NOT NULL, id TEXT NOT NULL,
        sparkplug INTEGER NOT NULL, what TEXT NOT NULL, contents TEXT, relay INTEGER,
        accepted INTEGER NOT NULL, place INTEGER NOT NULL, status TEXT, detail TEXT, data TEXT);
    CREATE INDEX IF NOT EXISTS first_use ON command (id) WHERE contents IS NOT NULL;
    CREATE INDEX IF NOT EXISTS age ON command (accepted, place);
    CREATE TABLE IF NOT EXISTS loss (time INTEGER PRIMARY KEY);";

/// A command as it arrived.
#[derive(Debug, Clone, Serialize)]
pub struct Entry {
    pub received: Timestamp,
    pub meter: String,
    pub id: String,
    #[serde(skip)]
    pub origin: Origin,
    pub what: String,
}

/// A row of the trail.
#[derive(Debug, Clone)]
pub struct Recorded {
    pub row: i64,
    pub entry: Entry,
    /// All of the command, unless its id had been used.
    pub contents: Option<String>,
    /// `None` while it runs.
    pub outcome: Option<Outcome>,
}

const COLUMNS: &str = "row, received, meter, id, sparkplug, what, contents, status, detail, data";

fn recorded(row: &Row<'_>) -> Result<Recorded> {
    let origin = if row.get(4)? { Origin::Sparkplug } else { Origin::Topic };
    let received = Timestamp::from_millisecond(row.get(1)?).unwrap_or_default();
    let entry = Entry { received, meter: row.get(2)?, id: row.get(3)?, origin, what: row.get(5)? };
    let status: Option<CommandStatus> =
        row.get::<_, Option<String>>(7)?.and_then(|word| serde_json::from_value(word.into()).ok());
    let detail = row.get::<_, Option<String>>(8)?.unwrap_or_default();
    let data = row.get::<_, Option<String>>(9)?.and_then(|text| serde_json::from_str(&text).ok());
    Ok(Recorded {
        row: row.get(0)?,
        entry,
        contents: row.get(6)?,
        outcome: status.map(|status| Outcome { status, detail, data }),
    })
}

/// The last `limit` commands, oldest first. It can be read while the agent runs.
pub fn read_trail(path: &Path, limit: u32) -> Result<Vec<Recorded>> {
    let db = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    let sql = format!("SELECT * FROM (SELECT {COLUMNS} FROM command ORDER BY row DESC LIMIT ?) ORDER BY row");
    db.prepare(&sql)?.query_map([limit], recorded)?.collect()
}

/// Whether a command with this id may have run, by a trail that cannot be written.
pub fn may_have_run(path: &Path, id: &str) -> bool {
    let look = || Audit(Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?).first_use(id);
    path.is_file() && !matches!(look(), Ok(None))
}

pub struct Audit(Connection);

impl Audit {
    pub fn open(path: &Path) -> Result<Self> {
        open_database(path, SCHEMA).map(Self)
    }

    pub fn begin(&self) -> Result<()> {
        self.0.execute_batch("BEGIN IMMEDIATE")
    }

    /// Once this returns, what was recorded survives a power cut.
    pub fn commit(&self) -> Result<()> {
        self.0.execute_batch("COMMIT")
    }

    /// Notes that an earlier trail was `lost`, if so, and returns the last time at which one was.
    pub fn last_loss(&self, lost: Option<Timestamp>) -> Result<Option<Timestamp>> {
        if let Some(time) = lost {
            self.0.execute("INSERT OR IGNORE INTO loss VALUES (?)", [time.as_millisecond()])?;
        }
        let last: Option<i64> = self.0.query_row("SELECT max(time) FROM loss", [], |row| row.get(0))?;
        Ok(last.and_then(|millis| Timestamp::from_millisecond(millis).ok()))
    }

    /// The first command that had this id.
    pub fn first_use(&self, id: &str) -> Result<Option<Recorded>> {
        let sql = format!("SELECT {COLUMNS} FROM command WHERE id = ? AND contents IS NOT NULL");
        self.0.prepare_cached(&sql)?.query_row([id], recorded).optional()
    }

    /// Adds a command with no outcome yet, and returns its row.
    pub fn record(
        &self,
        entry: &Entry,
        contents: Option<&str>,
        relay: Option<u8>,
        accepted: bool,
    ) -> Result<i64> {
        let mut next =
            self.0.prepare_cached("SELECT coalesce(max(place), 0) + 1 FROM command WHERE accepted = ?")?;
        let place: i64 = next.query_row([accepted], |row| row.get(0))?;
        self.prune(accepted, place - KEPT, entry.received)?;
        let (received, sparkplug) = (entry.received.as_millisecond(), entry.origin == Origin::Sparkplug);
        self.0
            .prepare_cached("INSERT INTO command VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, NULL, NULL, NULL)")?
            .insert(params![
                received,
                entry.meter,
                entry.id,
                sparkplug,
                entry.what,
                contents,
                relay,
                accepted,
                place
            ])
    }

    /// Forgets the command at `place`. One that may have written to a meter stays until no copy of it could pass
    /// as fresh.
    fn prune(&self, accepted: bool, place: i64, now: Timestamp) -> Result<()> {
        let harmless = "DELETE FROM command WHERE accepted = ?1 AND place = ?2
                        AND (NOT accepted OR data IS NOT NULL OR status IN ('refused', 'selected', 'cancelled'))";
        self.0.prepare_cached(harmless)?.execute(params![accepted, place])?;
        let expired = "DELETE FROM command WHERE abs(received - ?3) > ?4 AND row IN
                       (SELECT row FROM command WHERE accepted = ?1 AND place <= ?2 ORDER BY place LIMIT 2)";
        self.0
            .prepare_cached(expired)?
            .execute(params![accepted, place, now.as_millisecond(), FRESH_MS])
            .map(drop)
    }

    pub fn conclude(&self, row: i64, outcome: &Outcome) -> Result<()> {
        let (status, data) = (outcome.status.to_string(), outcome.data.as_ref().map(ToString::to_string));
        let mut update =
            self.0.prepare_cached("UPDATE command SET status = ?, detail = ?, data = ? WHERE row = ?")?;
        update.execute(params![status, outcome.detail, data, row]).map(drop)
    }

    /// The commands that have no outcome.
    pub fn unfinished(&self) -> Result<Vec<Recorded>> {
        self.0
            .prepare(&format!("SELECT {COLUMNS} FROM command WHERE status IS NULL"))?
            .query_map([], recorded)?
            .collect()
    }

    /// For each relay that a command may have moved: its meter, its number, and when that command came.
    pub fn last_moves(&self) -> Result<Vec<(String, u8, Timestamp)>> {
        let sql = "SELECT meter, relay, max(received) FROM command
                   WHERE relay IS NOT NULL AND status IS NOT 'refused' GROUP BY meter, relay";
        let last = |row: &Row<'_>| {
            Ok((row.get(0)?, row.get(1)?, Timestamp::from_millisecond(row.get(2)?).unwrap_or_default()))
        };
        self.0.prepare(sql)?.query_map([], last)?.collect()
    }
}
