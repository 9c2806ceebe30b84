//! Which of a meter's packets a poll asks for.

use super::layout::{Packet, Traits};
use crate::model::MetricSet;

/// How many plans are kept. A meter's groups fall due in a few combinations.
const PLANS: usize = 6;

/// The packets that a meter may be polled with, at most eight.
#[derive(Debug)]
pub struct Menu {
    packets: &'static [&'static Packet],
    /// What an exchange costs besides its data, in bytes' time.
    overhead: usize,
    has: Traits,
    /// For each set of metrics, a bit for each packet to read.
    plans: Vec<(MetricSet, u8)>,
}

impl Menu {
    pub fn new(packets: &'static [&'static Packet], overhead: usize, has: Traits) -> Self {
        Self { packets, overhead, has, plans: Vec::new() }
    }

    pub fn traits(&self) -> Traits {
        self.has
    }

    pub fn set_traits(&mut self, has: Traits) {
        if has != self.has {
            self.has = has;
            self.plans.clear();
        }
    }

    pub fn metrics(&self) -> MetricSet {
        self.metrics_of(self.packets)
    }

    /// The cheapest packets that hold `wanted`. There is always one, so that a poll shows the meter is there.
    pub fn packets(&self, wanted: &MetricSet) -> impl Iterator<Item = &'static Packet> + use<> {
        self.chosen(self.kept(wanted).unwrap_or_else(|| self.choose(wanted)))
    }

    /// The same, and keeps the choice for the next poll.
    pub fn plan(&mut self, wanted: &MetricSet) -> impl Iterator<Item = &'static Packet> + use<> {
        let plan = self.kept(wanted).unwrap_or_else(|| {
            let plan = self.choose(wanted);
            self.plans.truncate(PLANS - 1);
            self.plans.insert(0, (wanted.clone(), plan));
            plan
        });
        self.chosen(plan)
    }

    fn kept(&self, wanted: &MetricSet) -> Option<u8> {
        self.plans.iter().find(|(set, _)| set == wanted).map(|(_, plan)| *plan)
    }

    fn chosen(&self, plan: u8) -> impl Iterator<Item = &'static Packet> + use<> {
        (0..8).zip(self.packets).filter(move |(bit, _)| plan >> bit & 1 == 1).map(|(_, packet)| *packet)
    }

    fn metrics_of(&self, packets: &[&Packet]) -> MetricSet {
        let mut metrics = Vec::new();
        for packet in packets {
            packet.fields(self.has, |row| metrics.push(row.metric));
        }
        metrics.into_iter().collect()
    }

    fn choose(&self, wanted: &MetricSet) -> u8 {
        let held: Vec<MetricSet> = self.packets.iter().map(|packet| self.metrics_of(&[packet])).collect();
        let holders =
            |metric| held.iter().rev().fold(0, |bits, set| bits << 1 | u8::from(set.contains(metric)));
        let needs: Vec<u8> = wanted.iter().map(holders).filter(|bits| *bits != 0).collect();
        let all = held.iter().fold(0, |bits: u8, _| bits << 1 | 1);
        (1..=all)
            .filter(|plan| needs.iter().all(|bits| bits & plan != 0))
            .min_by_key(|plan| self.chosen(*plan).map(|packet| packet.len + self.overhead).sum::<usize>())
            .unwrap_or(all)
    }
}
