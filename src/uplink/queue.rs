//! Reports that wait their turn, in a queue for each device. Readings that had to wait go out as one batch.

use std::collections::VecDeque;
use std::sync::Arc;

use super::device::DeviceId;
use super::encoding::Source;
use crate::model::{Reading, Record, Report};
use crate::spool::BlockId;

/// What one turn takes from a device's queue.
#[derive(Debug)]
pub enum Batch {
    /// Logged readings are not mixed with polled ones.
    Readings(Vec<Arc<Reading>>, Source),
    Other(Report),
}

#[derive(Debug, Default)]
pub struct Queue {
    by_device: Vec<VecDeque<(Report, Option<BlockId>)>>,
    /// The devices whose queues hold something, in turn.
    waiting: VecDeque<DeviceId>,
    weight: usize,
}

/// About how many values' worth of memory a report takes.
pub fn weight(report: &Report) -> usize {
    8 + match report {
        Report::Record(Record::Reading(reading) | Record::Logged(reading)) => reading.samples.len(),
        Report::History(readings) => readings.iter().map(|reading| reading.samples.len()).sum(),
        Report::Record(Record::Interval(interval)) => 3 * (interval.energy.len() + interval.statistics.len()),
        _ => 0,
    }
}

fn source_of(report: &Report) -> Option<Source> {
    match report {
        Report::Record(Record::Reading(_)) => Some(Source::Poll),
        Report::Record(Record::Logged(_)) => Some(Source::Log),
        _ => None,
    }
}

impl Queue {
    pub fn push(&mut self, id: DeviceId, report: Report, block: Option<BlockId>) {
        if self.by_device.len() <= id {
            self.by_device.resize_with(id + 1, VecDeque::new);
        }
        let Some(own) = self.by_device.get_mut(id) else { return };
        if own.is_empty() {
            self.waiting.push_back(id);
        }
        self.weight += weight(&report);
        own.push_back((report, block));
    }

    /// From the first device that is `ready`: one report, or readings of about `values` values. It comes
    /// with the block of each record.
    pub fn take(
        &mut self,
        values: usize,
        mut ready: impl FnMut(DeviceId) -> bool,
    ) -> Option<(DeviceId, Batch, Vec<BlockId>)> {
        let place = self.waiting.iter().position(|id| ready(*id))?;
        let id = self.waiting.remove(place)?;
        let own = self.by_device.get_mut(id)?;
        let (mut readings, mut blocks, mut taken) = (Vec::new(), Vec::new(), 0);
        let source = own.front().and_then(|(report, _)| source_of(report)).unwrap_or(Source::Poll);
        let turn = loop {
            let joins = |(report, _): &mut (Report, Option<BlockId>)| {
                taken == 0 || (taken < values && source_of(report) == Some(source))
            };
            let Some((report, block)) = own.pop_front_if(joins) else {
                break Batch::Readings(readings, source);
            };
            taken += weight(&report);
            blocks.extend(block);
            match report {
                Report::Record(Record::Reading(reading) | Record::Logged(reading)) => readings.push(reading),
                other => break Batch::Other(other),
            }
        };
        self.weight -= taken;
        if own.is_empty() {
            own.shrink_to_fit();
        } else {
            self.waiting.push_back(id);
        }
        Some((id, turn, blocks))
    }

    /// Forgets all that waits for a device.
    pub fn clear(&mut self, id: DeviceId) {
        while self.take(usize::MAX, |other| other == id).is_some() {}
    }

    /// About how many values wait.
    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }
}
