//! Who talks next on a bus, and why. It does no I/O, and is told the time.
//!
//! Commands come first, then polls at a period's boundary, then other polls. Background work fills the gaps. Each
//! kind of turn that could starve the others has a share of the bus's time.

use std::time::Duration;

use tokio::time::Instant;

use super::life::Life;

/// After a try at a dead meter, no other is tried for this many times as long: under a tenth of the time in all.
const DEAD_PAUSE: u32 = 12;
/// Commands may hold the bus this long at a stretch. After that, polls get half of its time.
const COMMAND_BURST: Duration = Duration::from_secs(3);
/// The waits between tries at a port that will not open. They double.
const REOPEN: std::ops::RangeInclusive<Duration> = Duration::from_millis(250)..=Duration::from_secs(4);
/// The longest rest, so that the bus's load stays current.
const LONGEST_REST: Duration = Duration::from_secs(5);
/// The longest rest before a boundary, so that a step of the host's clock is noticed. Nothing that can wait starts
/// this close to one.
const NEAR_BOUNDARY: Duration = Duration::from_secs(1);
/// A bus is full when polls and commands take this share of its time, and a poll is this late.
const FULL: f64 = 0.8;
const LATE: Duration = Duration::from_millis(5);

/// What one meter wants of the bus.
#[derive(Debug, Clone, Copy)]
pub struct Wants {
    pub life: Life,
    pub poll_at: Instant,
    /// When the period of its interval records ends.
    pub boundary: Option<Instant>,
    pub last_polled: Instant,
    pub background: Option<Work>,
}

/// A piece of background work.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Work {
    pub due: Instant,
    /// How long it took last time.
    pub takes: Duration,
}

/// A command that waits.
#[derive(Debug, Clone, Copy)]
pub struct Waiting {
    pub not_before: Instant,
    pub priority: Priority,
}

/// The most urgent first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    /// It never gives way.
    Relay,
    Ordinary,
    /// Part of a command to set every clock.
    OneOfMany,
}

/// Meters and commands are named by their places in the lists that [`Schedule::next`] was given.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    Command(usize),
    Poll(usize, Reason),
    Background(usize, Room),
    RestUntil(Instant),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    Boundary,
    Due,
    /// To see whether a dead meter is back.
    Dead,
}

/// How much time there is for background work before the next poll.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Room {
    Enough,
    /// It delays the poll a little.
    Short,
    /// The bus is full.
    None,
}

impl Room {
    /// Work that did not fit is followed by a pause this many times as long.
    fn pause(self) -> u32 {
        match self {
            Self::Enough => 0,
            Self::Short => 3,
            Self::None => 70,
        }
    }
}

/// How a turn ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Done,
    Failed,
    /// A command needed the bus, and the work will be done again.
    GaveWay,
}

#[derive(Debug)]
pub struct Schedule {
    /// The share of the last few seconds that went to polls and commands.
    fullness: f64,
    /// When polls will have had as much time as commands have taken from them.
    commands_repaid: Instant,
    next_dead: Instant,
    next_unfitting: Instant,
    /// No poll starts before this, while the port will not open.
    reopen_at: Instant,
    reopen_wait: Duration,
}

impl Schedule {
    /// No poll comes before `start`.
    pub fn new(start: Instant) -> Self {
        Self {
            fullness: 0.0,
            commands_repaid: start,
            next_dead: start,
            next_unfitting: start,
            reopen_at: start,
            reopen_wait: *REOPEN.start(),
        }
    }

    pub fn next(&self, now: Instant, meters: &[Wants], commands: &[Waiting]) -> Turn {
        let boundary = earliest(meters, |meter| meter.boundary.map(|at| at.max(self.reopen_at)));
        let clear_for = boundary.map_or(Duration::MAX, |(_, at)| at.saturating_duration_since(now));
        let poll = self.next_poll(meters, boundary.map(|(_, at)| at).filter(|_| clear_for < NEAR_BOUNDARY));
        let longest_rest = if boundary.is_some() { NEAR_BOUNDARY } else { LONGEST_REST };
        let polls = [poll, boundary].into_iter().flatten();
        let poll_at = polls.map(|(_, at)| at).fold(now + longest_rest, Instant::min);

        let command = earliest(commands, |command| (command.not_before <= now).then_some(command.priority));
        if let Some((command, _)) = command.filter(|_| self.commands_go_first(now) || poll_at > now) {
            return Turn::Command(command);
        }
        if let Some((meter, _)) = boundary.filter(|(_, at)| *at <= now) {
            return Turn::Poll(meter, Reason::Boundary);
        }
        let mut wake_at = commands.iter().map(|command| command.not_before).fold(poll_at, Instant::min);
        if let Some((meter, work)) = earliest(meters, |meter| meter.background) {
            let room = match poll_at.saturating_duration_since(now) {
                gap if gap > work.takes => Room::Enough,
                Duration::ZERO => Room::None,
                _ => Room::Short,
            };
            let due = if room == Room::Enough { work.due } else { work.due.max(self.next_unfitting) };
            // It is never put before a poll that is on time.
            let is_full = now.saturating_duration_since(poll_at) > LATE && self.fullness > FULL;
            if due > now {
                wake_at = wake_at.min(due);
            } else if (room != Room::None || is_full) && clear_for >= NEAR_BOUNDARY {
                return Turn::Background(meter, room);
            }
        }
        match poll.filter(|(_, at)| *at <= now) {
            Some((meter, _)) if meters.get(meter).is_some_and(|it| it.life.is_dead()) => {
                Turn::Poll(meter, Reason::Dead)
            }
            Some((meter, _)) => Turn::Poll(meter, Reason::Due),
            None => Turn::RestUntil(wake_at),
        }
    }

    /// Of the meters that are due together it takes the one that has waited longest, so that an overloaded bus goes
    /// round in turn.
    fn next_poll(&self, meters: &[Wants], near_boundary: Option<Instant>) -> Option<(usize, Instant)> {
        let has_living = meters.iter().any(|meter| meter.life.is_up());
        let dead_from = near_boundary.map_or(self.next_dead, |at| at.max(self.next_dead));
        let next = earliest(meters, |meter| {
            let due = meter.poll_at.max(self.reopen_at);
            Some((
                if has_living && meter.life.is_dead() { due.max(dead_from) } else { due },
                meter.last_polled,
            ))
        });
        next.map(|(meter, (due, _))| (meter, due))
    }

    /// Whether a command may interrupt other work, or has to wait for a gap.
    pub fn commands_go_first(&self, now: Instant) -> bool {
        self.commands_repaid < now + COMMAND_BURST
    }

    /// Books a turn that ran from `began` until `now`.
    pub fn book(&mut self, turn: Turn, ending: Ending, began: Instant, now: Instant) {
        let took = now.duration_since(began);
        let fills = matches!(turn, Turn::Poll(..) | Turn::Command(_));
        self.fullness +=
            took.div_duration_f64(LONGEST_REST).min(1.0) * (f64::from(u8::from(fills)) - self.fullness);
        // Work that gave way was lost to a command, and so counts against commands too.
        if ending == Ending::GaveWay || matches!(turn, Turn::Command(_)) {
            self.commands_repaid = self.commands_repaid.max(began) + took * 2;
        }
        match turn {
            Turn::Poll(_, Reason::Dead) if ending != Ending::Done => self.next_dead = now + took * DEAD_PAUSE,
            Turn::Background(_, room) => {
                self.next_unfitting = self.next_unfitting.max(now + took * room.pause())
            }
            _ => {}
        }
    }

    pub fn port_failed(&mut self, now: Instant) {
        self.reopen_at = now + self.reopen_wait;
        self.reopen_wait = (self.reopen_wait * 2).min(*REOPEN.end());
    }

    pub fn port_opened(&mut self) {
        self.reopen_wait = *REOPEN.start();
    }
}

/// The place and the key of the first item with the least key.
fn earliest<T, K: Ord + Copy>(items: &[T], key: impl Fn(&T) -> Option<K>) -> Option<(usize, K)> {
    items.iter().enumerate().filter_map(|(place, item)| Some((place, key(item)?))).min_by_key(|(_, key)| *key)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    fn online(poll_at: Instant) -> Wants {
        Wants { life: Life::Online, poll_at, boundary: None, last_polled: poll_at, background: None }
    }

    /// Runs for 100 s, with each turn taking 100 ms and everything staying due. Counts the turns that fit.
    fn count(meters: &mut [Wants], commands: &[Waiting], fits: impl Fn(Turn) -> bool) -> usize {
        let start = meters[0].poll_at;
        let (mut schedule, mut count) = (Schedule::new(start), 0);
        for now in (0..1000).map(|step| start + MS * 100 * step) {
            let turn = schedule.next(now, meters, commands);
            if let Turn::Poll(meter, _) = turn {
                (meters[meter].poll_at, meters[meter].last_polled) = (now, now);
            }
            let ending =
                if matches!(turn, Turn::Poll(_, Reason::Dead)) { Ending::Failed } else { Ending::Done };
            schedule.book(turn, ending, now, now + MS * 100);
            count += usize::from(fits(turn));
        }
        count
    }

    #[test]
    fn a_bus_of_a_later_wave_rests_until_its_start() {
        let now = Instant::now();
        let (start, meters) = (now + MS * 240, [online(now)]);
        assert_eq!(Schedule::new(start).next(now, &meters, &[]), Turn::RestUntil(start));
        assert_eq!(Schedule::new(start).next(start, &meters, &[]), Turn::Poll(0, Reason::Due));
    }

    #[test]
    fn a_relay_comes_before_other_commands_and_those_before_a_boundary_and_that_before_an_older_poll() {
        let start = Instant::now();
        let (schedule, now) = (Schedule::new(start), start + MS * 500);
        let meters = [online(start), Wants { boundary: Some(now), ..online(now + MS * 900) }];
        let waiting = |priority| Waiting { not_before: now, priority };
        let commands = [Priority::OneOfMany, Priority::Ordinary, Priority::Relay].map(waiting);
        assert_eq!(schedule.next(now, &meters, &commands), Turn::Command(2));
        assert_eq!(schedule.next(now, &meters, &commands[..2]), Turn::Command(1));
        assert_eq!(schedule.next(now, &meters, &[]), Turn::Poll(1, Reason::Boundary));
        assert_eq!(schedule.next(now, &meters[..1], &[]), Turn::Poll(0, Reason::Due));
    }

    #[test]
    fn an_idle_bus_rests_until_the_first_thing_that_falls_due() {
        let now = Instant::now();
        let (schedule, meter) = (Schedule::new(now), online(now + MS * 900));
        let command = Waiting { not_before: now + MS * 300, priority: Priority::Relay };
        assert_eq!(schedule.next(now, &[meter], &[]), Turn::RestUntil(meter.poll_at));
        assert_eq!(schedule.next(now, &[meter], &[command]), Turn::RestUntil(command.not_before));
    }

    #[test]
    fn background_work_fills_a_gap_but_goes_neither_before_a_poll_that_is_on_time_nor_near_a_boundary() {
        let now = Instant::now();
        let background = Some(Work { due: now, takes: MS * 200 });
        let next = |gap: u32, boundary| {
            Schedule::new(now).next(now, &[Wants { background, boundary, ..online(now + MS * gap) }], &[])
        };
        assert_eq!(next(300, None), Turn::Background(0, Room::Enough));
        assert_eq!(next(100, None), Turn::Background(0, Room::Short));
        assert_eq!(next(0, None), Turn::Poll(0, Reason::Due));
        assert_eq!(next(900, Some(now + MS * 500)), Turn::RestUntil(now + MS * 500));
    }

    #[test]
    fn on_a_full_bus_each_kind_of_turn_keeps_to_its_share() {
        let now = Instant::now();
        let flood = [Waiting { not_before: now, priority: Priority::Ordinary }];
        assert_eq!(count(&mut [online(now)], &flood, |turn| matches!(turn, Turn::Command(_))), 515);

        let dead = Wants { life: Life::Dead { retry_at: now, waited: MS }, ..online(now) };
        let tries =
            count(&mut [online(now), dead, dead], &[], |turn| matches!(turn, Turn::Poll(_, Reason::Dead)));
        assert!((60..=77).contains(&tries), "{tries}");

        let busy = Wants { background: Some(Work { due: now, takes: MS * 100 }), ..online(now) };
        let done = count(&mut [busy], &[], |turn| matches!(turn, Turn::Background(..)));
        assert!((12..=15).contains(&done), "{done}");
    }

    #[test]
    fn a_port_that_will_not_open_is_tried_ever_less_often() {
        let now = Instant::now();
        let mut schedule = Schedule::new(now);
        for wait in [250, 500, 1000, 2000, 4000, 4000] {
            schedule.port_failed(now);
            assert_eq!(schedule.next(now, &[online(now)], &[]), Turn::RestUntil(now + MS * wait));
        }
    }
}
