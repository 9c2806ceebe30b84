//! The loop of one line.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::job::{Job, Outcome};
use super::load::Load;
use super::station::Station;
use super::{Context, Handle, commands};
use crate::link::{Error, Link};
use crate::status::{BusStatus, Shared};

/// After a dead meter has held the line, no other is tried for this many times as long: under a tenth in all.
const DEAD_SHARE: u32 = 12;
/// Likewise for a chore that did not fit a gap: on a line with no gaps, and on one with short gaps.
const CHORE_SHARE: [u32; 2] = [70, 3];
/// Commands may hold the line this long at a stretch. After that, polls get half of its time.
const COMMAND_BURST: f64 = 3.0;
const REOPEN: std::ops::RangeInclusive<Duration> = Duration::from_millis(250)..=Duration::from_secs(4);
/// The longest sleep, so that the line's load stays current.
const NAP: Duration = Duration::from_secs(5);

enum Turn {
    Command(Job),
    Poll(usize),
    Chore(usize, u32),
    Rest(Instant),
}

pub struct Line {
    name: String,
    link: Link,
    handle: Handle,
    context: Context,
    status: Shared<BusStatus>,
    stations: Vec<Station>,
    load: Load,
    /// The share of the last few seconds that went to polls and commands. Chores must not make the line seem full.
    fullness: f64,
    /// Seconds that commands may still take ahead of polls, as of an instant.
    credit: (f64, Instant),
    next_probe: Instant,
    next_chore: Instant,
    /// While the port will not open: when to try again, and the wait before that.
    reopen: Option<(Instant, Duration)>,
}

impl Line {
    pub fn new(name: &str, link: Link, handle: Handle, context: Context, status: Shared<BusStatus>) -> Self {
        let (name, now) = (name.to_owned(), Instant::now());
        let (stations, load, credit) = (Vec::new(), Load::new(), (COMMAND_BURST, now));
        Self {
            name,
            link,
            handle,
            context,
            status,
            stations,
            load,
            fullness: 0.0,
            credit,
            next_probe: now,
            next_chore: now,
            reopen: None,
        }
    }

    /// Runs until it is stopped.
    pub async fn run(mut self) {
        self.take_members().await;
        loop {
            self.handle.interrupt.clear();
            let (stop, changed) = {
                let mail = self.handle.mail.lock();
                (mail.stop, mail.changed.is_some())
            };
            if stop {
                break;
            } else if changed {
                Box::pin(self.take_members()).await;
            }
            let began = Instant::now();
            let turn = self.choose(began);
            let resting = matches!(turn, Turn::Rest(_));
            let filling = matches!(turn, Turn::Poll(_) | Turn::Command(_));
            self.take(turn, began).await;
            let weight = began.elapsed().div_duration_f64(NAP).min(1.0);
            self.fullness += weight * (f64::from(u8::from(filling)) - self.fullness);
            let busy = if resting { Duration::ZERO } else { began.elapsed() };
            let slowdowns = || self.stations.iter().filter_map(Station::slowdown);
            self.load.count(&self.name, busy, self.link.traffic(), &self.status, slowdowns);
        }
        for station in &mut self.stations {
            station.go_offline(&self.context, "its line was stopped".into(), true).await;
        }
    }

    async fn take_members(&mut self) {
        let (members, changed) = {
            let mut mail = self.handle.mail.lock();
            (mail.members.clone(), mail.changed.take())
        };
        let stays =
            |station: &mut Station| members.iter().any(|member| Arc::ptr_eq(&member.config, &station.config));
        let leaving: Vec<Station> = self.stations.extract_if(.., |station| !stays(station)).collect();
        for mut station in leaving {
            station.go_offline(&self.context, "its configuration changed".into(), true).await;
        }
        for member in members {
            if !self.stations.iter().any(|station| Arc::ptr_eq(&member.config, &station.config)) {
                self.stations.extend(Station::new(member));
            }
        }
        changed.map(|changed| changed.send(()));
    }

    fn choose(&mut self, now: Instant) -> Turn {
        let (credit, then) = self.credit;
        self.credit = ((credit + now.duration_since(then).as_secs_f64()).min(COMMAND_BURST), now);
        let neighbours = self.stations.iter().any(Station::is_online);
        let not_before = |station: &Station| {
            let probe = (neighbours && station.is_dead()).then_some(self.next_probe);
            probe.into_iter().chain(self.reopen.map(|(at, _)| at)).fold(station.due(), Instant::max)
        };
        // Of those that are due together, the one that has waited longest: an overloaded line goes round in turn.
        let polls = self
            .stations
            .iter()
            .enumerate()
            .map(|(place, station)| (not_before(station), station.last_turn, place));
        let poll = polls.min().map(|(due, _, place)| (due, place));
        let next_poll = poll.map_or(now + NAP, |(due, _)| due.min(now + NAP));

        let mut mail = self.handle.mail.lock();
        let ready = mail.jobs.iter().enumerate().filter(|(_, job)| job.not_before <= now);
        let job = ready.min_by_key(|(_, job)| (!job.is_urgent(), job.one_of_many)).map(|(place, _)| place);
        if let Some(job) =
            job.filter(|_| self.credit.0 > 0.0 || next_poll > now).and_then(|job| mail.jobs.remove(job))
        {
            return Turn::Command(job);
        }
        let next_job = mail.jobs.iter().map(|job| job.not_before).min();

        let gap = next_poll.saturating_duration_since(now);
        let chores = self
            .stations
            .iter()
            .enumerate()
            .filter_map(|(place, station)| Some((station.next_chore()?, place)));
        let chore = chores.min().map(|((due, takes), place)| match gap > takes {
            true => (due, place, 0),
            false => {
                (due.max(self.next_chore), place, if gap.is_zero() { CHORE_SHARE[0] } else { CHORE_SHARE[1] })
            }
        });
        match (chore, poll) {
            // A chore that does not fit is never put before a poll that is on time.
            (Some((due, place, share)), _)
                if due <= now && (!gap.is_zero() || self.is_behind(next_poll, now)) =>
            {
                Turn::Chore(place, share)
            }
            (_, Some((due, place))) if due <= now => Turn::Poll(place),
            _ => Turn::Rest(
                next_job.into_iter().chain(chore.map(|(due, ..)| due)).fold(next_poll, Instant::min),
            ),
        }
    }

    fn is_behind(&self, due: Instant, now: Instant) -> bool {
        now.duration_since(due) > Duration::from_millis(5) && self.fullness > 0.8
    }

    async fn take(&mut self, turn: Turn, began: Instant) {
        let yielding = self.credit.0 > 0.0 && !matches!(&turn, Turn::Command(job) if job.is_urgent());
        self.link.yield_to(yielding.then(|| self.handle.interrupt.clone()));
        let result = match turn {
            Turn::Rest(until) => {
                return tokio::select! {
                    () = sleep_until(until) => {}
                    () = self.handle.wake.notified() => {}
                };
            }
            Turn::Command(job) => {
                Box::pin(self.command(job)).await;
                Err(Error::Preempted)
            }
            Turn::Poll(place) => self.poll(place, began).await,
            Turn::Chore(place, share) => {
                let Some(station) = self.stations.get_mut(place) else { return };
                let result = Box::pin(station.do_chore(&mut self.link, &self.context)).await;
                self.next_chore = self.next_chore.max(Instant::now() + began.elapsed() * share);
                result
            }
        };
        // Work that gave way was lost to a command, and counts against commands too.
        if result == Err(Error::Preempted) {
            self.credit = (self.credit.0 - began.elapsed().as_secs_f64(), Instant::now());
        }
    }

    async fn command(&mut self, mut job: Job) {
        let alike = self.stations.iter().filter(|station| station.config.protocol == job.meter.protocol);
        let taken: Vec<u16> = alike.map(|station| station.config.driver.address).collect();
        let Some(station) = self.stations.iter_mut().find(|station| Arc::ptr_eq(&station.config, &job.meter))
        else {
            return job
                .finish(Outcome::refused("the meter's configuration changed while the command waited"));
        };
        match commands::run(station, &mut self.link, &self.context, &mut job, &taken).await {
            Some(outcome) => job.finish(outcome),
            None => {
                let mut mail = self.handle.mail.lock();
                // On a line that is stopping, dropping it refuses it.
                if !mail.stop {
                    mail.jobs.push_front(job);
                }
            }
        }
    }

    async fn poll(&mut self, place: usize, began: Instant) -> Result<(), Error> {
        if !self.link.is_open() {
            Box::pin(self.open()).await?;
        }
        let Some(station) = self.stations.get_mut(place) else { return Ok(()) };
        let was_dead = station.is_dead();
        let result = station.take_turn(&mut self.link, &self.context).await;
        if was_dead && station.is_dead() {
            self.next_probe = Instant::now() + began.elapsed() * DEAD_SHARE;
        }
        result
    }

    /// Opens the port. If it will not open, every meter on it is down.
    async fn open(&mut self) -> Result<(), Error> {
        let stopped = async {
            while !self.handle.mail.lock().stop {
                self.handle.wake.notified().await;
            }
        };
        let opened = tokio::select! {
            opened = self.link.open() => opened,
            () = stopped => return Err(Error::Preempted),
        };
        self.status.lock().error = opened.as_ref().err().map(Error::to_string);
        let waited = self.reopen.take().map(|(_, waited)| waited);
        for station in &mut self.stations {
            match &opened {
                Ok(()) if waited.is_some() => station.start_afresh(),
                Ok(()) => {}
                Err(error) => station.lose_port(&self.context, error).await,
            }
        }
        if opened.is_err() {
            let wait = waited.map_or(*REOPEN.start(), |waited| (waited * 2).min(*REOPEN.end()));
            self.reopen = Some((Instant::now() + wait, wait));
        }
        opened
    }
}
