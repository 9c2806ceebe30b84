//! Blocks of records, and a bounded batch of them on its way to the disk.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use jiff::Timestamp;
use prost::Message;

use crate::model::wire::pb::{self, spool_record::Body};
use crate::model::{Name, Origin, Record};

/// The most that waits in memory for a disk that is full or slow.
const MAX_UNSAVED: usize = 8 << 20;
/// The most records that a block keeps as they came, which takes five times the memory.
const MAX_UNENCODED: usize = 8192;

pub type BlockId = i64;

/// Names one born connection to a broker. Its live blocks carry it, which keeps them out of its backlog.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Epoch(pub(super) BlockId);

/// What is dropped first at the cap comes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    Readings = 0,
    /// And results.
    Events = 1,
    Intervals = 2,
}

impl Class {
    pub fn of(record: &Record) -> Self {
        match record {
            Record::Reading(_) | Record::Logged(_) => Self::Readings,
            Record::Event(..) | Record::Result(..) => Self::Events,
            Record::Interval(_) => Self::Intervals,
        }
    }
}

#[derive(Debug)]
pub struct Block {
    pub id: BlockId,
    pub class: Class,
    pub live: Option<Epoch>,
    pub opened: Timestamp,
    pub records: u32,
    /// A `SpoolBlock` message.
    pub data: Vec<u8>,
    /// Live records that are not yet in `data`. The broker mostly confirms them first, and then they never are.
    unencoded: Vec<(Name, Record)>,
}

impl Block {
    pub fn new(id: BlockId, class: Class, live: Option<Epoch>) -> Self {
        Self {
            id,
            class,
            live,
            opened: Timestamp::now(),
            records: 0,
            data: Vec::new(),
            unencoded: Vec::new(),
        }
    }

    pub fn push(&mut self, meter: impl Into<Name>, record: &Record) {
        self.unencoded.push((meter.into(), record.clone()));
        if self.live.is_none() || self.unencoded.len() == MAX_UNENCODED {
            self.encode();
        }
    }

    /// Brings `records` and `data` up to date.
    pub fn encode(&mut self) {
        for (meter, record) in std::mem::take(&mut self.unencoded) {
            self.append(&meter, &record);
        }
    }

    fn append(&mut self, meter: &str, record: &Record) {
        let body = match record {
            Record::Reading(reading) => Body::Reading(reading.as_ref().into()),
            Record::Logged(reading) => Body::Logged(reading.as_ref().into()),
            Record::Interval(interval) => Body::Interval(pb::Interval::new("", interval)),
            Record::Event(id, event) => Body::Event(pb::Event::new("", id, event)),
            Record::Result(Origin::Topic, result) => Body::Result(result.as_ref().into()),
            Record::Result(Origin::Sparkplug, result) => Body::SparkplugResult(result.as_ref().into()),
        };
        // Protobuf messages join by being appended.
        let one =
            pb::SpoolBlock { records: vec![pb::SpoolRecord { meter: meter.to_owned(), body: Some(body) }] };
        if one.encode(&mut self.data).is_ok() {
            self.records += 1;
        }
    }
}

/// The records of a block, each with its meter's name.
pub fn decode(data: &[u8]) -> Option<Vec<(String, Record)>> {
    let record = |stored: pb::SpoolRecord| {
        let record = match stored.body? {
            Body::Reading(reading) => Record::Reading(Arc::new(reading.try_into().ok()?)),
            Body::Logged(reading) => Record::Logged(Arc::new(reading.try_into().ok()?)),
            Body::Interval(interval) => Record::Interval(Arc::new(interval.try_into().ok()?)),
            Body::Event(event) => Record::Event(event.id.clone(), event.try_into().ok()?),
            Body::Result(result) => Record::Result(Origin::Topic, Box::new(result.try_into().ok()?)),
            Body::SparkplugResult(result) => {
                Record::Result(Origin::Sparkplug, Box::new(result.try_into().ok()?))
            }
        };
        Some((stored.meter, record))
    };
    pb::SpoolBlock::decode(data).ok()?.records.into_iter().map(record).collect()
}

/// How far the backlog has been read. Interval records have a place of their own: they do not wait behind
/// readings, and none is passed over while it is not yet on the disk.
#[derive(Debug, Clone, Copy, Default)]
pub struct Place {
    pub intervals: BlockId,
    pub others: BlockId,
}

/// Some of the backlog: the oldest interval records, and then the oldest of the rest.
#[derive(Debug, Default)]
pub struct Fetched {
    pub blocks: Vec<(BlockId, Vec<(String, Record)>)>,
    /// What to ask after next time.
    pub after: Place,
    /// Whether there may be more already.
    pub more: bool,
    /// The file could not be read, so these are only what is in memory.
    pub failed: bool,
    /// Interval records wait for the disk to take them, so it is worth asking again later.
    pub withheld: bool,
}

/// Records that were given up, by class.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Dropped {
    pub readings: u64,
    pub events: u64,
    pub intervals: u64,
}

impl Dropped {
    pub fn count(&mut self, class: Class, records: u32) {
        *match class {
            Class::Readings => &mut self.readings,
            Class::Events => &mut self.events,
            Class::Intervals => &mut self.intervals,
        } += u64::from(records);
    }

    pub fn add(&mut self, other: Self) {
        self.readings += other.readings;
        self.events += other.events;
        self.intervals += other.intervals;
    }
}

/// What one commit writes.
#[derive(Debug, Default)]
pub struct Batch {
    pub blocks: VecDeque<Block>,
    pub state: BTreeMap<String, String>,
    pub confirmed: Vec<BlockId>,
    pub dropped: Dropped,
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty() && self.state.is_empty() && self.confirmed.is_empty()
    }

    /// Adds blocks. Over the limit, the oldest of the lowest class go first.
    pub fn add(&mut self, blocks: impl Iterator<Item = Block>) {
        self.blocks.extend(blocks);
        let mut size: usize = self.blocks.iter().map(|block| block.data.len()).sum();
        while size > MAX_UNSAVED {
            let oldest = self.blocks.iter().enumerate().min_by_key(|(_, block)| block.class);
            let Some(block) = oldest.map(|(place, _)| place).and_then(|place| self.blocks.remove(place))
            else {
                break;
            };
            size -= block.data.len();
            self.dropped.count(block.class, block.records);
        }
    }

    pub fn merge(&mut self, mut later: Self) {
        self.add(later.blocks.into_iter());
        self.state.append(&mut later.state);
        self.confirmed.append(&mut later.confirmed);
        self.dropped.add(later.dropped);
    }
}
