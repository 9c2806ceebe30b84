//! Polls one meter by its profile.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::definition::{Profile, Row};
use super::formula::Formula;
use super::setup::Setup;
use super::values::{self, Answer, Values};
use crate::driver::modbus::{Client, Plan, Reader, Registers, Span};
use crate::driver::{Cost, Dropped, Error, Link, Poll};
use crate::model::{MetricSet, Sample, Value};

/// How many plans are kept for the sets of metrics that take turns.
const KEPT_PLANS: usize = 8;
/// A value and a row that it uses come from one reply, if no more registers than this lie between them.
const NEAR: u16 = 16;

/// The rows and the requests for one set of metrics.
#[derive(Debug)]
struct Selection {
    wanted: MetricSet,
    places: Vec<usize>,
    plan: Plan,
}

#[derive(Debug)]
pub struct Poller {
    pub profile: Arc<Profile>,
    setup: Setup,
    reader: Reader,
    selections: Vec<Selection>,
    /// For each row, whether the meter has ever given its registers.
    were_read: Vec<bool>,
}

impl Poller {
    /// Until it is given a setup, it takes the meter to have every row.
    pub fn new(profile: Arc<Profile>) -> Self {
        let reader = Reader::new(profile.holes.clone());
        let were_read = vec![false; profile.rows.len()];
        Self { setup: Setup::assumed(&profile), profile, reader, selections: Vec::new(), were_read }
    }

    pub fn set_up(&mut self, setup: Setup) {
        if setup != self.setup {
            self.selections.clear();
            self.setup = setup;
        }
    }

    pub fn metrics(&self) -> MetricSet {
        let rows = self.profile.rows.iter().enumerate().filter(|(place, _)| self.setup.has(*place));
        rows.flat_map(|(_, row)| row.polled())
            .copied()
            .filter(|metric| self.setup.measures(*metric))
            .collect()
    }

    pub fn cost(&self, client: &Client, wanted: &MetricSet) -> Cost {
        self.reader.cost(client, &self.select(client, wanted).plan)
    }

    pub fn warnings(&self) -> Vec<String> {
        self.reader.warnings()
    }

    /// The samples of `wanted`, and of the powers that their signs come from. Those whose reply was lost are left
    /// out. With `traced`, each row is shown.
    pub async fn poll(
        &mut self,
        client: &mut Client,
        link: &mut Link,
        wanted: &MetricSet,
        traced: bool,
    ) -> Result<Poll, Error> {
        let kept = self.selections.iter().position(|selection| selection.wanted == *wanted);
        if kept.is_none() {
            let selection = self.select(client, wanted);
            self.selections.truncate(KEPT_PLANS - 1);
            self.selections.reserve_exact(1);
            self.selections.insert(0, selection);
        }
        #[expect(clippy::indexing_slicing, reason = "it was found there, or has just been put first")]
        let selection = &mut self.selections[kept.unwrap_or(0)];
        let registers = self.reader.fetch(client, link, &mut selection.plan).await?;

        let (profile, mut samples) = (&self.profile, Vec::with_capacity(wanted.iter().len()));
        let (mut values, mut shown, mut impossible) = (Values::new(profile), Vec::new(), 0);
        for &place in &selection.places {
            let Some((row, was_read)) = profile.rows.get(place).zip(self.were_read.get_mut(place)) else {
                continue;
            };
            let answer = answer(row, &registers, &self.reader, *was_read);
            *was_read |= matches!(answer, Answer::Words(_));
            let Some(value) = values.add(row, answer) else {
                shown.extend(traced.then_some((row, answer, Value::Unknown)));
                continue;
            };
            let sample = |metric: &_| Sample::new(*metric, values::convert(row, *metric, &value));
            samples.extend(row.polled().iter().map(sample));
            if row.sign.is_some() && value != Value::Unknown {
                let own = samples.iter().rev().take(row.polled().len());
                impossible += own.filter(|sample| sample.value == Value::Unknown).count();
            }
            shown.extend(traced.then_some((row, answer, value)));
        }
        profile.rows_at(&selection.places).for_each(|row| values::sign_by_powers(row, &mut samples));
        shown.sort_by_key(|(row, ..)| row.source.as_ref().map(|source| source.span));
        for (row, answer, value) in shown {
            values::show(profile, row, answer, &value, &samples);
        }
        let dropped = (impossible > 0).then(|| Dropped::new(impossible, "a power factor is beyond 1"));
        Ok(Poll {
            samples,
            failure: registers.failure,
            dropped: dropped.into_iter().collect(),
            ..Poll::default()
        })
    }

    fn select(&self, client: &Client, wanted: &MetricSet) -> Selection {
        let (profile, setup) = (&self.profile, &self.setup);
        let gives_wanted = |row: &&Row| row.polled().iter().any(|metric| wanted.contains(*metric));
        let powers: BTreeSet<_> =
            profile.rows.iter().filter(gives_wanted).flat_map(|row| row.powers).flatten().collect();
        let is_wanted = |place, row: &Row| {
            setup.has(place)
                && (gives_wanted(&row) || row.metrics.iter().any(|metric| powers.contains(metric)))
        };
        let mut places = profile.needed(is_wanted, [].iter(), false);
        places.retain(|place| setup.has(*place));
        places.shrink_to_fit();

        let block = |row: &Row| Some(row.source.as_ref()?.block);
        let named: HashMap<usize, Span> =
            profile.rows_at(&places).filter_map(|row| row.name.zip(block(row))).collect();
        let mut spans = Vec::new();
        for row in profile.rows_at(&places) {
            let used = row.formulas().flat_map(Formula::names).filter_map(|name| named.get(&name).copied());
            let mut parts: Vec<Span> = block(row).into_iter().chain(used).collect();
            parts.sort_unstable();
            let is_near =
                |a: &Span, b: &Span| a.table == b.table && u32::from(b.first) <= a.end() + u32::from(NEAR);
            spans.extend(parts.chunk_by(is_near).filter_map(|near| near.iter().copied().reduce(Span::join)));
            spans.extend(block(row));
        }
        Selection { wanted: wanted.clone(), places, plan: self.reader.plan(client, spans) }
    }
}

/// A meter does not lose a register, so one that it gave before and now refuses must not get a default.
fn answer<'a>(row: &Row, registers: &'a Registers, reader: &Reader, was_read: bool) -> Answer<'a> {
    let Some(source) = &row.source else { return Answer::Refused };
    match registers.get(source.span) {
        Some(words) => Answer::Words(words),
        None if !was_read && reader.lacks(source.block) => Answer::Refused,
        None => Answer::Lost,
    }
}
