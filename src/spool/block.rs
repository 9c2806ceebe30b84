//! Blocks of records, and a bounded batch of them on its way to the disk.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use jiff::Timestamp;
use prost::Message;

use super::Epoch;
use crate::model::wire::pb::{self, spool_record::Body};
use crate::model::{Origin, Record};

/// The most that waits in memory for a disk that is full or slow.
const MAX_UNSAVED: usize = 8 << 20;

pub type BlockId = i64;

/// What is dropped first at the cap comes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Readings = 0,
    /// And results.
    Events = 1,
}

impl Class {
    pub fn of(record: &Record) -> Self {
        if matches!(record, Record::Reading(_)) { Self::Readings } else { Self::Events }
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
}

impl Block {
    pub fn new(id: BlockId, class: Class, live: Option<Epoch>) -> Self {
        Self { id, class, live, opened: Timestamp::now(), records: 0, data: Vec::new() }
    }

    pub fn push(&mut self, meter: &str, record: &Record) {
        let body = match record {
            Record::Reading(reading) => Body::Reading(reading.as_ref().into()),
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

/// Some of the backlog, oldest first.
#[derive(Debug, Default)]
pub struct Fetched {
    pub blocks: Vec<(BlockId, Vec<(String, Record)>)>,
    /// The id to ask after next time.
    pub after: BlockId,
    /// Whether there may be more already.
    pub more: bool,
    /// The file could not be read, so these are only what is in memory.
    pub failed: bool,
}

/// Records that were given up, by class.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Dropped {
    pub readings: u64,
    pub events: u64,
}

impl Dropped {
    pub fn count(&mut self, class: Class, records: u32) {
        *match class {
            Class::Readings => &mut self.readings,
            Class::Events => &mut self.events,
        } += u64::from(records);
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

    /// Adds blocks. Over the limit, the oldest readings go before any event.
    pub fn add(&mut self, blocks: impl Iterator<Item = Block>) {
        self.blocks.extend(blocks);
        let mut size: usize = self.blocks.iter().map(|block| block.data.len()).sum();
        while size > MAX_UNSAVED {
            let oldest = self.blocks.iter().position(|block| block.class == Class::Readings).unwrap_or(0);
            let Some(block) = self.blocks.remove(oldest) else { break };
            size -= block.data.len();
            self.dropped.count(block.class, block.records);
        }
    }

    pub fn merge(&mut self, mut later: Self) {
        self.add(later.blocks.into_iter());
        self.state.append(&mut later.state);
        self.confirmed.append(&mut later.confirmed);
        self.dropped.readings += later.dropped.readings;
        self.dropped.events += later.dropped.events;
    }
}
