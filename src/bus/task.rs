//! The loop of one bus: it asks the schedule whose turn it is, and carries that out.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::{Instant, sleep_until};

use super::background::{Again, ROUND, Task};
use super::context::{Context, Member};
use super::handle::Handle;
use super::job::{GaveWay, Job, Outcome};
use super::load::Load;
use super::reporter::Cause;
use super::schedule::{Ending, Priority, Schedule, Turn, Waiting, Wants};
use super::station::Station;
use super::{commands, write};
use crate::link::{Error, Link, Patience};
use crate::model::{AgentEvent, CommandStatus};
use crate::status::{BusStatus, Shared};

pub struct Bus {
    name: String,
    link: Link,
    handle: Handle,
    context: Context,
    status: Shared<BusStatus>,
    stations: Vec<Station>,
    schedule: Schedule,
    load: Load,
}

impl Bus {
    pub fn new(name: &str, link: Link, handle: Handle, context: Context, status: Shared<BusStatus>) -> Self {
        let (name, schedule) = (name.to_owned(), Schedule::new(Instant::now().max(context.origin)));
        Self { name, link, handle, context, status, stations: Vec::new(), schedule, load: Load::new() }
    }

    /// Runs until it is stopped. A bus mostly rests, and there may be thousands, so all else that it does is boxed.
    pub async fn run(mut self: Box<Self>) {
        Box::pin(self.set_members(self.handle.members())).await;
        loop {
            self.handle.interrupt().clear();
            if self.handle.is_stopped() {
                break;
            } else if let Some((members, taken)) = self.handle.take_members() {
                Box::pin(self.set_members(members)).await;
                let _ = taken.send(());
            }
            let began = Instant::now();
            let (turn, job) = self.choose(began);
            let ending = self.take(turn, job).await;
            self.schedule.book(turn, ending, began, Instant::now());
            let busy = if matches!(turn, Turn::RestUntil(_)) { Duration::ZERO } else { began.elapsed() };
            let slowdowns = || self.stations.iter().filter_map(Station::slowdown);
            self.load.count(&self.name, busy, self.link.traffic(), &self.status, slowdowns);
        }
        for station in &mut self.stations {
            Box::pin(station.go_offline("its bus was stopped".into(), Cause::Asked)).await;
        }
    }

    async fn set_members(&mut self, members: Vec<Member>) {
        let is = |station: &Station, member: &Member| Arc::ptr_eq(&member.config, station.config());
        let leaves = |station: &mut Station| !members.iter().any(|member| is(station, member));
        let leaving: Vec<Station> = self.stations.extract_if(.., leaves).collect();
        for mut station in leaving {
            station.go_offline("its configuration changed".into(), Cause::Asked).await;
        }
        for member in members {
            if !self.stations.iter().any(|station| is(station, &member)) {
                self.stations.extend(Station::new(member, self.context.clone()));
            }
        }
        self.stations.shrink_to_fit();
    }

    /// The next turn, with its command if it is one.
    fn choose(&self, now: Instant) -> (Turn, Option<Job>) {
        let wall = Timestamp::now();
        let meters: Vec<Wants> = self.stations.iter().map(|station| station.wants(now, wall)).collect();
        let mut turn = Turn::RestUntil(now);
        let job = self.handle.take_job(|jobs| {
            let commands: Vec<Waiting> = jobs.iter().map(Job::waiting).collect();
            turn = self.schedule.next(now, &meters, &commands);
            if let Turn::Command(place) = turn { Some(place) } else { None }
        });
        (turn, job)
    }

    async fn take(&mut self, turn: Turn, job: Option<Job>) -> Ending {
        let is_relay = job.as_ref().is_some_and(|job| job.waiting().priority == Priority::Relay);
        let gives_way = !is_relay && self.schedule.commands_go_first(Instant::now());
        self.link.yield_to(gives_way.then(|| self.handle.interrupt().clone()));
        self.link.begin_turn(Patience::Full);
        let result = match turn {
            Turn::RestUntil(until) => {
                tokio::select! {
                    () = sleep_until(until) => Ok(()),
                    () = self.handle.changed() => Ok(()),
                }
            }
            Turn::Command(_) => {
                if let Some(job) = job {
                    Box::pin(self.command(job)).await;
                }
                Ok(())
            }
            Turn::Poll(meter, _) => Box::pin(self.poll(meter)).await,
            Turn::Background(meter, _) => Box::pin(self.background(meter)).await,
        };
        match result {
            Ok(()) => Ending::Done,
            Err(Error::Preempted) => Ending::GaveWay,
            Err(_) => Ending::Failed,
        }
    }

    async fn command(&mut self, mut job: Job) {
        let alike =
            self.stations.iter().map(Station::config).filter(|other| other.protocol == job.meter.protocol);
        let taken: Vec<u16> = alike.map(|other| other.driver.address).collect();
        let Some(station) =
            self.stations.iter_mut().find(|station| Arc::ptr_eq(station.config(), &job.meter))
        else {
            return job
                .finish(Outcome::refused("the meter's configuration changed while the command waited"));
        };
        let outcome = commands::run(station, &mut self.link, &mut job, &taken).await;
        station.end_turn(&mut self.link, None);
        match outcome {
            Ok(outcome) => job.finish(outcome),
            Err(GaveWay) => self.handle.put_back(job),
        }
    }

    async fn poll(&mut self, meter: usize) -> Result<(), Error> {
        if !self.link.is_open() {
            Box::pin(self.open()).await?;
        }
        // Meters often lose their power together. Only the first of them is waited for.
        let some_are_going = self.stations.iter().any(|station| station.life.is_going());
        let Some(station) = self.stations.get_mut(meter) else { return Ok(()) };
        if some_are_going || !station.life.was_heard() {
            self.link.begin_turn(Patience::Brief);
        }
        let result = station.take_turn(&mut self.link).await;
        station.end_turn(&mut self.link, result.as_ref().err());
        result
    }

    async fn background(&mut self, meter: usize) -> Result<(), Error> {
        let Some(station) = self.stations.get_mut(meter) else { return Ok(()) };
        let Some(task) = station.plan.background.next().map(|(task, _)| task.clone()) else { return Ok(()) };
        let began = Instant::now();
        let result = perform(&task, station, &mut self.link).await;
        station.plan.background.done(&task, &result, began, Instant::now());
        station.end_turn(&mut self.link, result.as_ref().err());
        result.map(drop)
    }

    /// Opens the port. If it will not open, every meter on it is offline.
    async fn open(&mut self) -> Result<(), Error> {
        let stopped = async {
            while !self.handle.is_stopped() {
                self.handle.changed().await;
            }
        };
        let opened = tokio::select! {
            opened = self.link.open() => opened,
            () = stopped => return Err(Error::Preempted),
        };
        self.status.lock().error = opened.as_ref().err().map(Error::to_string);
        match &opened {
            Ok(()) => self.schedule.port_opened(),
            Err(error) => {
                self.schedule.port_failed(Instant::now());
                for station in &mut self.stations {
                    station.lose_port(error).await;
                }
            }
        }
        opened
    }
}

async fn perform(task: &Task, station: &mut Station, link: &mut Link) -> Result<Again, Error> {
    if station.prepare(link).await? {
        // The task was planned for the meter as it was before.
        return Ok(Again::After(Duration::ZERO));
    }
    match task {
        Task::CheckSetup => station.identify(link).await.map(|_| Again::After(ROUND)),
        Task::ReadClock => station.check_clock(link).await,
        Task::SetClock => {
            let outcome = write::set_clock(station, link).await.map_err(|GaveWay| Error::Preempted)?;
            station.clock.synced(outcome.status == CommandStatus::Confirmed, Instant::now());
            if matches!(outcome.status, CommandStatus::Confirmed | CommandStatus::Unconfirmed) {
                station
                    .reporter
                    .raise(AgentEvent::ClockSet.now(format!("Clock set: {}", outcome.detail)))
                    .await;
            } else {
                tracing::warn!(meter = station.reporter.name(), "its clock was not set: {}", outcome.detail);
            }
            Ok(Again::Never)
        }
        Task::ReadLog(log) => {
            station.plan.logs.collect(log, station.driver.as_mut(), link, &mut station.reporter).await
        }
    }
}
