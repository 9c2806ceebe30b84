//! Metrics: those of the catalogue, which is generated from the tables in `catalogue/`, and those that are declared.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use super::declared::{self, Declared};
use super::kind::{Group, Kind};

include!(concat!(env!("OUT_DIR"), "/catalogue.rs"));

/// Ids from here up are the extremes of the catalogue's metrics.
const SPAN: u32 = 4096;

/// The catalogue's metric of this name. A name that is not there fails the build.
#[macro_export]
macro_rules! metric {
    ($name:expr) => {{
        const METRIC: $crate::model::Metric = match $crate::model::Metric::lookup($name) {
            Some(metric) => metric,
            None => unreachable!(),
        };
        METRIC
    }};
}

/// One row of the catalogue: metrics that differ only by phase or number.
#[derive(Debug)]
pub(crate) struct Family {
    pub first_id: u32,
    pub pattern: &'static str,
    pub unit: &'static str,
    pub kind: Kind,
    pub group: Group,
    pub meaning: &'static str,
}

struct Entry {
    id: u32,
    family: usize,
    name: &'static str,
}

/// What a meter's min/max log holds for a metric.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Extreme {
    /// `Minimum/…`
    Minimum = 1,
    /// `Maximum/…`
    Maximum,
    /// `MinimumTime/…`
    MinimumTime,
    /// `MaximumTime/…`
    MaximumTime,
}

impl Extreme {
    const ALL: [Self; 4] = [Self::Minimum, Self::Maximum, Self::MinimumTime, Self::MaximumTime];

    fn prefix(self) -> &'static str {
        match self {
            Self::Minimum => "Minimum/",
            Self::Maximum => "Maximum/",
            Self::MinimumTime => "MinimumTime/",
            Self::MaximumTime => "MaximumTime/",
        }
    }
}

/// A quantity. The name, unit and sign of one in the catalogue do not depend on the meter.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
// Without its two bytes of padding. Each meter holds several for every value.
#[repr(C, packed(2))]
pub struct Metric {
    id: u32,
    /// Its row in `ENTRIES`, so that a name or unit costs no search. A declared metric has none, and this is 0.
    row: u16,
}

impl Metric {
    /// The metric of this name, at compile time: see [`metric!`](crate::metric).
    #[expect(clippy::indexing_slicing, reason = "`get` is not const, and the search stays within its bounds")]
    #[doc(hidden)]
    pub const fn lookup(name: &str) -> Option<Self> {
        let (wanted, mut low, mut high) = (name.as_bytes(), 0, BY_NAME.len());
        while low < high {
            let middle = low.midpoint(high);
            let (found, mut at) = (BY_NAME[middle].0.as_bytes(), 0);
            while at < found.len() && at < wanted.len() && found[at] == wanted[at] {
                at += 1;
            }
            if at == found.len() && at == wanted.len() {
                let row = BY_NAME[middle].1;
                return Some(Self { id: ENTRIES[row as usize].id, row });
            } else if at == found.len() || (at < wanted.len() && found[at] < wanted[at]) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        None
    }

    /// A quantity that the catalogue may lack, such as a profile's own or a channel of a synchrophasor stream.
    /// Declaring it again gives the same metric. A name of the catalogue gives that metric, if the unit is its unit.
    ///
    /// A name has at most 128 bytes, in levels with `/` between them. A unit has at most 16.
    pub fn declare(name: &str, unit: &str, kind: Kind, group: Group) -> Result<Self, String> {
        match Self::named(name) {
            Some(known) if known.unit() == unit => Ok(known),
            Some(known) => Err(format!("{name} is always in {:?}, not {unit:?}", known.unit())),
            None => Ok(Self {
                id: Declared { name: name.into(), unit: unit.into(), kind, group }.register()?,
                row: 0,
            }),
        }
    }

    /// What must be stored beside a declared metric's values, to know it again after a restart.
    pub(crate) fn declaration(self) -> Option<String> {
        self.declared().map(Declared::to_text)
    }

    /// Declares a stored metric again, under its stored id even if the catalogue has since gained its name.
    pub(crate) fn redeclare(declaration: &str) -> Result<Self, String> {
        let declared = Declared::from_text(declaration).ok_or(format!("{declaration:?} is no metric"))?;
        Ok(Self { id: declared.register()?, row: 0 })
    }

    /// Whether it was declared at run time.
    pub const fn is_declared(self) -> bool {
        self.id >= declared::FIRST_ID
    }

    /// The catalogue's metric of this name, extremes included.
    pub fn named(name: &str) -> Option<Self> {
        let extreme = |which: Extreme| Some(Self::lookup(name.strip_prefix(which.prefix())?)?.extreme(which));
        Self::lookup(name).or_else(|| Extreme::ALL.into_iter().find_map(extreme))
    }

    /// The metric with this id.
    pub(crate) fn from_id(id: u32) -> Option<Self> {
        if id / SPAN > Extreme::MaximumTime as u32 {
            return Declared::get(id).map(|_| Self { id, row: 0 });
        }
        let row = ENTRIES.binary_search_by_key(&(id % SPAN), |entry| entry.id).ok()?;
        Some(Self { id, row: u16::try_from(row).ok()? })
    }

    /// The metric `n` places on in the same catalogue row: `Relay/1/State` and 2 give `Relay/3/State`.
    pub fn nth(self, n: usize) -> Option<Self> {
        let n = u16::try_from(n).ok().filter(|_| !self.is_declared())?;
        let other = Self { id: self.id + u32::from(n), row: self.row.checked_add(n)? };
        (ENTRIES.get(usize::from(other.row))?.family == self.entry().family).then_some(other)
    }

    /// This metric as the min/max log holds it. A declared metric has no extremes, and stays as it is.
    pub const fn extreme(self, which: Extreme) -> Self {
        if self.is_declared() {
            self
        } else {
            Self { id: self.id % SPAN + SPAN * which as u32, row: self.row }
        }
    }

    /// Its number in payloads, which never changes.
    pub(crate) const fn id(self) -> u32 {
        self.id
    }

    /// Its name, such as `Voltage/AN`.
    pub fn name(self) -> Cow<'static, str> {
        match self.as_extreme() {
            None => self.declared().map_or(self.entry().name, |own| &own.name).into(),
            Some(which) => [which.prefix(), self.entry().name].concat().into(),
        }
    }

    /// Its unit, or nothing.
    pub fn unit(self) -> &'static str {
        if self.kind() == Kind::Time {
            ""
        } else {
            self.declared().map_or(self.family().unit, |own| &own.unit)
        }
    }

    /// The type of its values.
    pub fn kind(self) -> Kind {
        match self.as_extreme() {
            Some(Extreme::MinimumTime | Extreme::MaximumTime) => Kind::Time,
            _ => self.declared().map_or(self.family().kind, |own| own.kind),
        }
    }

    /// The group that it is polled with.
    pub fn group(self) -> Group {
        if self.id < SPAN {
            self.family().group
        } else {
            self.declared().map_or(Group::MinMax, |own| own.group)
        }
    }

    /// Every metric of the catalogue but the extremes, by id.
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..).zip(ENTRIES).map(|(row, entry)| Self { id: entry.id, row })
    }

    pub(crate) fn families() -> &'static [Family] {
        FAMILIES
    }

    fn declared(self) -> Option<&'static Declared> {
        if self.is_declared() { Declared::get(self.id) } else { None }
    }

    fn as_extreme(self) -> Option<Extreme> {
        Extreme::ALL.get((self.id / SPAN).checked_sub(1)? as usize).copied()
    }

    #[expect(clippy::indexing_slicing, reason = "a metric is made only from a row of the table")]
    fn entry(self) -> &'static Entry {
        &ENTRIES[usize::from(self.row)]
    }

    #[expect(clippy::indexing_slicing, reason = "the build numbers the families")]
    fn family(self) -> &'static Family {
        &FAMILIES[self.entry().family]
    }
}

impl Ord for Metric {
    fn cmp(&self, other: &Self) -> Ordering {
        self.id().cmp(&other.id())
    }
}

impl PartialOrd for Metric {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for Metric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.name())
    }
}

impl fmt::Debug for Metric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Metrics in order of id. It is cheap to clone and to compare with its clones, so a driver can keep the plan
/// that it made for one.
#[derive(Debug, Clone, Default, Eq)]
pub struct MetricSet(Arc<[Metric]>);

impl MetricSet {
    /// Whether it holds `metric`.
    pub fn contains(&self, metric: Metric) -> bool {
        self.0.binary_search(&metric).is_ok()
    }

    /// Its metrics, by id.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Metric> + '_ {
        self.0.iter().copied()
    }

    /// Whether it holds none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Those of its metrics that pass `keep`.
    pub fn filter(&self, keep: impl Fn(Metric) -> bool) -> Self {
        let kept: Vec<Metric> = self.iter().filter(|metric| keep(*metric)).collect();
        if kept.len() == self.0.len() { self.clone() } else { Self(kept.into()) }
    }
}

impl PartialEq for MetricSet {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.0 == other.0
    }
}

impl FromIterator<Metric> for MetricSet {
    fn from_iter<I: IntoIterator<Item = Metric>>(metrics: I) -> Self {
        let mut metrics: Vec<Metric> = metrics.into_iter().collect();
        metrics.sort_unstable();
        metrics.dedup();
        Self(metrics.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_metric_is_found_by_its_name_and_its_id() {
        for metric in Metric::all().flat_map(|metric| [metric, metric.extreme(Extreme::MaximumTime)]) {
            assert_eq!(Metric::named(&metric.name()), Some(metric));
            assert_eq!(Metric::from_id(metric.id()), Some(metric));
        }
        assert_eq!(Metric::named("Voltage/A"), None);
        assert_eq!(Metric::from_id(0), None);
    }

    #[test]
    fn counting_along_a_row_stops_at_its_end() {
        assert_eq!(metric!("Relay/1/State").nth(2), Some(metric!("Relay/3/State")));
        assert_eq!(metric!("Relay/1/State").nth(32), None);
    }

    #[test]
    fn names_hold_only_characters_that_every_host_accepts() {
        for metric in Metric::all() {
            assert!(metric.name().chars().all(|c| c.is_ascii_alphanumeric() || c == '/'), "{metric}");
        }
    }
}
