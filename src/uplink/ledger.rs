//! What has been sent and not yet confirmed, and so which blocks of the spool are done with.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use crate::spool::BlockId;

/// What will show that the broker has a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Proof {
    /// The answer to the ping with this number, or to a later one.
    Pong(u64),
    /// The PUBACK with this packet id.
    Acknowledgement(u16),
    /// The broker's copy, known by a hash of its payload.
    Echo(u64),
}

#[derive(Debug)]
struct Entry {
    awaits: Option<Proof>,
    refused: bool,
    sent: Instant,
    backlog_bytes: usize,
    /// The block of each record that this and the entries before it have carried.
    blocks: Vec<BlockId>,
}

#[derive(Debug, Default)]
pub struct Ledger {
    /// In the order sent. They are settled in that order too, since data by exception builds on what came before.
    entries: VecDeque<Entry>,
    /// How many records of each block are queued or unconfirmed.
    outstanding: BTreeMap<BlockId, usize>,
    backlog_bytes: usize,
    /// A message was refused, and the entry with its records' blocks is still to come.
    tainted: bool,
}

impl Ledger {
    /// Expects `records` more of `block`.
    pub fn expect(&mut self, block: BlockId, records: usize) {
        *self.outstanding.entry(block).or_default() += records;
    }

    pub fn sent(&mut self, awaits: Proof, backlog_bytes: usize) {
        self.backlog_bytes += backlog_bytes;
        self.entries.push_back(Entry {
            awaits: Some(awaits),
            refused: false,
            sent: Instant::now(),
            backlog_bytes,
            blocks: Vec::new(),
        });
    }

    /// One record of each of `blocks` is delivered once all that has been sent is.
    pub fn carried(&mut self, mut blocks: Vec<BlockId>) {
        match self.entries.back_mut() {
            Some(last) if last.blocks.is_empty() => last.blocks = blocks,
            Some(last) => last.blocks.append(&mut blocks),
            None => self.release(&blocks),
        }
    }

    /// Takes a proof. Returns how long the last backlog that it settled took.
    pub fn prove(&mut self, proof: Proof) -> Option<Duration> {
        match proof {
            Proof::Pong(answered) => {
                let covered =
                    |entry: &&mut Entry| matches!(entry.awaits, Some(Proof::Pong(ping)) if ping <= answered);
                self.entries.iter_mut().filter(covered).for_each(|entry| entry.awaits = None);
            }
            _ => self.entries.iter_mut().find(|entry| entry.awaits == Some(proof))?.awaits = None,
        }
        let mut took = None;
        while let Some(entry) = self.entries.pop_front_if(|entry| entry.awaits.is_none()) {
            self.backlog_bytes -= entry.backlog_bytes;
            took = if entry.backlog_bytes > 0 { Some(entry.sent.elapsed()) } else { took };
            self.tainted |= entry.refused;
            if !entry.blocks.is_empty() && !std::mem::take(&mut self.tainted) {
                self.release(&entry.blocks);
            }
        }
        took
    }

    /// The broker did not take this message, so the blocks of its records are never delivered.
    pub fn refuse(&mut self, packet_id: u16) {
        let awaits = Some(Proof::Acknowledgement(packet_id));
        self.entries.iter_mut().filter(|entry| entry.awaits == awaits).for_each(|entry| entry.refused = true);
    }

    /// Messages that wait for a PUBACK.
    pub fn unacknowledged(&self) -> usize {
        self.entries.iter().filter(|entry| matches!(entry.awaits, Some(Proof::Acknowledgement(_)))).count()
    }

    /// Takes the blocks that have been delivered whole, leaving any that may still grow.
    pub fn take_delivered(&mut self, is_open: impl Fn(BlockId) -> bool) -> Vec<BlockId> {
        self.outstanding
            .extract_if(.., |block, left| *left == 0 && !is_open(*block))
            .map(|(block, _)| block)
            .collect()
    }

    /// Messages in flight.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Backlog in flight.
    pub fn backlog_bytes(&self) -> usize {
        self.backlog_bytes
    }

    /// The oldest message in flight: what it waits for, and for how long it has.
    pub fn oldest(&self) -> Option<(Proof, Duration)> {
        self.entries.front().and_then(|entry| Some((entry.awaits?, entry.sent.elapsed())))
    }

    fn release(&mut self, blocks: &[BlockId]) {
        for block in blocks {
            self.outstanding.entry(*block).and_modify(|left| *left = left.saturating_sub(1));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ping_confirms_only_what_was_sent_before_it() {
        let mut ledger = Ledger::default();
        for (block, ping) in [(1, 1), (2, 2)] {
            ledger.expect(block, 1);
            ledger.sent(Proof::Pong(ping), 0);
            ledger.carried(vec![block]);
        }
        ledger.prove(Proof::Pong(1));
        assert_eq!(ledger.take_delivered(|_| false), [1]);
    }

    #[test]
    fn a_refused_message_keeps_the_blocks_of_its_turn_and_no_others() {
        let mut ledger = Ledger::default();
        for (block, ids) in [(1, 1..=2), (2, 3..=3)] {
            ledger.expect(block, 1);
            ids.for_each(|id| ledger.sent(Proof::Acknowledgement(id), 0));
            ledger.carried(vec![block]);
        }
        ledger.refuse(1);
        for id in 1..=3 {
            ledger.prove(Proof::Acknowledgement(id));
        }
        assert_eq!((ledger.take_delivered(|_| false), ledger.len()), (vec![2], 0));
    }

    #[test]
    fn a_missing_echo_holds_back_all_that_followed_it() {
        let mut ledger = Ledger::default();
        ledger.expect(1, 1);
        ledger.expect(2, 1);
        ledger.sent(Proof::Echo(10), 0);
        ledger.carried(vec![1]);
        ledger.sent(Proof::Echo(20), 0);
        ledger.carried(vec![2]);
        ledger.prove(Proof::Echo(20));
        assert!(ledger.take_delivered(|_| false).is_empty());
        ledger.prove(Proof::Echo(10));
        assert_eq!(ledger.take_delivered(|block| block == 2), [1]);
        assert_eq!(ledger.take_delivered(|_| false), [2]);
    }
}
