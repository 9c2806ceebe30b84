//! Takes commands in groups: decides each, commits the trail, and only then lets anything happen.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::mpsc::Sender;
use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::audit::{Audit, Entry};
use super::policy::{self, Interlocks};
use super::{Arrival, Letter, Routes, clip};
use crate::bus::{Handle, Job, Member, Outcome};
use crate::model::{AgentEvent, Command, CommandResult, CommandStatus, Name, Order, Record, Report};
use crate::spool::set_aside;
use crate::status::{Board, CommandNote, Shared};

/// Setting every clock takes a second or two for each meter on a line, and the time written is always fresh.
const SYNC_ALL_LIFE: Duration = Duration::from_secs(600);
/// How many repeats of a command that is still running get its result as well.
const MAX_REPEATS: usize = 16;
const MAX_DETAIL: usize = 2000;

/// A command that has gone to one line or, to set every clock, to several.
struct Running {
    entry: Entry,
    relay: Option<u8>,
    /// Each with its own row.
    repeats: Vec<(i64, Entry)>,
    awaited: usize,
    outcomes: Vec<(Name, Outcome)>,
}

/// What is to be done with a command that passed.
struct Plan {
    targets: Vec<(Member, Handle)>,
    /// Meters that were refused a command to all.
    refused: Vec<(Name, Outcome)>,
    not_before: Instant,
    expires: Instant,
    relay: Option<u8>,
}

/// What waits for the commit.
#[derive(Default)]
struct Effects {
    results: Vec<(Entry, Outcome)>,
    dispatches: Vec<(i64, Entry, Order, Plan)>,
}

pub struct Desk {
    path: PathBuf,
    audit: Option<Audit>,
    /// When a damaged trail was set aside. A command from before then may have run already.
    forgotten_before: Option<Timestamp>,
    routes: Shared<Routes>,
    board: Board,
    reports: mpsc::Sender<(Name, Report)>,
    letters: Sender<Letter>,
    interlocks: Interlocks,
    running: HashMap<i64, Running>,
}

impl Desk {
    /// Answers the commands that an earlier run left unfinished. None of them is run again.
    pub fn open(
        path: PathBuf,
        routes: Shared<Routes>,
        board: Board,
        reports: mpsc::Sender<(Name, Report)>,
        letters: Sender<Letter>,
    ) -> Self {
        let (interlocks, running) = Default::default();
        let mut desk = Self {
            path,
            audit: None,
            forgotten_before: None,
            routes,
            board,
            reports,
            letters,
            interlocks,
            running,
        };
        let needed =
            desk.path.exists() || desk.routes.lock().config.meters.values().any(|meter| meter.allow.any());
        if needed && let Err(error) = desk.recover() {
            desk.lose_trail(&error);
        }
        desk
    }

    fn recover(&mut self) -> rusqlite::Result<()> {
        let audit = Audit::open(&self.path)?;
        for (meter, number, time) in audit.last_moves()? {
            let ago = Timestamp::now().duration_since(time).try_into().ok();
            self.interlocks.release(
                &meter.into(),
                number,
                ago.and_then(|ago| Instant::now().checked_sub(ago)),
            );
        }
        for unfinished in audit.unfinished()? {
            let outcome =
                Outcome::new(CommandStatus::Unconfirmed, "the agent stopped before it knew the outcome");
            audit.conclude(unfinished.row, &outcome)?;
            self.answer(unfinished.entry, outcome);
        }
        self.audit = Some(audit);
        Ok(())
    }

    fn lose_trail(&mut self, error: &rusqlite::Error) {
        self.audit = None;
        tracing::error!("cannot use the audit trail {}: {error}", self.path.display());
        if let Some(aside) = set_aside(&self.path, error) {
            self.forgotten_before = Some(Timestamp::now());
            let text =
                format!("the audit trail was damaged ({error}) and is set aside as {}", aside.display());
            self.report(Name::default(), Record::event(AgentEvent::SpoolTrouble.now(text)));
        }
    }

    /// Returns false when it is time to stop.
    pub fn handle(&mut self, letters: Vec<Letter>) -> bool {
        let mut effects = Effects::default();
        let audit = self.audit.take().map_or_else(|| Audit::open(&self.path), Ok);
        let mut trail = audit.and_then(|audit| audit.begin().map(|()| audit));
        let mut running = true;
        for letter in letters {
            let written = match (letter, &trail) {
                (Letter::Stop, _) => {
                    running = false;
                    Ok(())
                }
                (Letter::Done(row, meter, outcome), trail) => {
                    self.done(trail.as_ref().ok(), row, meter, outcome, &mut effects)
                }
                (Letter::Arrived(arrival), trail) => {
                    let entry = entry(&arrival);
                    let decided =
                        trail.as_ref().map(|audit| self.decide(audit, arrival, entry.clone(), &mut effects));
                    if let Err(error) | Ok(Err(error)) =
                        decided.as_ref().map(Result::as_ref).map_err(|error| *error)
                    {
                        effects.results.push((entry, unrecorded(error)));
                    }
                    decided.unwrap_or(Ok(()))
                }
            };
            trail = trail.and_then(|audit| written.map(|()| audit));
        }
        match trail.and_then(|audit| audit.commit().map(|()| audit)) {
            Ok(audit) => self.audit = Some(audit),
            Err(error) => {
                for (row, entry, _, plan) in effects.dispatches.drain(..) {
                    self.running.remove(&row);
                    plan.relay.inspect(|number| {
                        self.interlocks.release(&entry.meter.as_str().into(), *number, None)
                    });
                    effects.results.push((entry, unrecorded(&error)));
                }
                self.lose_trail(&error);
            }
        }
        effects
            .dispatches
            .into_iter()
            .for_each(|(row, entry, order, plan)| self.dispatch(row, entry, &order, plan));
        effects.results.into_iter().for_each(|(entry, outcome)| self.answer(entry, outcome));
        running
    }

    fn decide(
        &mut self,
        audit: &Audit,
        arrival: Arrival,
        entry: Entry,
        effects: &mut Effects,
    ) -> rusqlite::Result<()> {
        let command = match &arrival.command {
            Ok(command) => command,
            Err(malformed) => {
                return settle(
                    audit,
                    entry,
                    None,
                    Outcome::refused(format!("malformed: {}", malformed.why)),
                    effects,
                );
            }
        };
        let contents = serde_json::json!([&*arrival.meter, command]).to_string();
        if let Some(first) = audit.first_use(&command.id)? {
            let entry = Entry { what: format!("repeat of {}", entry.what), ..entry };
            let outcome = match first.outcome {
                _ if first.contents.as_ref() != Some(&contents) => {
                    Outcome::refused("this id was used for another command")
                }
                Some(outcome) => outcome,
                None => return self.join(audit, first.row, entry, effects),
            };
            return settle(audit, entry, None, outcome, effects);
        }
        match self.plan(&arrival, command) {
            Err(outcome) => settle(audit, entry, Some(&contents), outcome, effects),
            Ok(plan) => {
                let row = audit.record(&entry, Some(&contents), plan.relay, true).inspect_err(|_| {
                    plan.relay.inspect(|number| self.interlocks.release(&arrival.meter, *number, None));
                })?;
                let awaited = plan.targets.len();
                let running = Running {
                    entry: entry.clone(),
                    relay: plan.relay,
                    repeats: Vec::new(),
                    awaited,
                    outcomes: Vec::new(),
                };
                self.running.insert(row, running);
                effects.dispatches.push((row, entry, command.order.clone(), plan));
                Ok(())
            }
        }
    }

    /// A repeat of a command that is still running waits for the same result.
    fn join(
        &mut self,
        audit: &Audit,
        first: i64,
        entry: Entry,
        effects: &mut Effects,
    ) -> rusqlite::Result<()> {
        match self.running.get_mut(&first).filter(|running| running.repeats.len() < MAX_REPEATS) {
            Some(running) => {
                audit.record(&entry, None, None, false).map(|row| running.repeats.push((row, entry)))
            }
            None => {
                let outcome =
                    Outcome::new(CommandStatus::Unconfirmed, "a command with this id has no outcome yet");
                settle(audit, entry, None, outcome, effects)
            }
        }
    }

    fn plan(&mut self, arrival: &Arrival, command: &Command) -> Result<Plan, Outcome> {
        if arrival.retained {
            return Err(Outcome::refused("it is a retained message, which would run at every connection"));
        }
        let routes = self.routes.lock();
        let expires =
            policy::expiry(command.time, routes.config.commands.max_age).map_err(Outcome::refused)?;
        if self.forgotten_before.is_some_and(|lost| command.time.is_some_and(|time| time < lost)) {
            return Err(Outcome::refused("it dates from before the audit trail was lost, and may have run"));
        }
        let mut plan = Plan {
            targets: Vec::new(),
            refused: Vec::new(),
            not_before: Instant::now(),
            expires,
            relay: None,
        };
        if arrival.meter.is_empty() {
            if command.order != (Order::SyncTime {}) {
                return Err(Outcome::refused("only sync_time can go to the node; name a meter"));
            } else if self.running.values().any(|running| running.entry.meter.is_empty()) {
                return Err(Outcome::refused("the clocks are already being set"));
            }
            for (member, line) in routes.meters.values().filter(|(member, _)| member.config.allow.clock) {
                match policy::permit(member, &command.order) {
                    Ok(()) => plan.targets.push((member.clone(), line.clone())),
                    Err(why) => plan.refused.push((member.name.clone(), Outcome::refused(why))),
                }
            }
            plan.expires += SYNC_ALL_LIFE;
            return if plan.targets.is_empty() { Err(combine(plan.refused)) } else { Ok(plan) };
        }
        let (member, line) =
            routes.meters.get(&arrival.meter).ok_or_else(|| Outcome::refused("there is no such meter"))?;
        policy::permit(member, &command.order).map_err(Outcome::refused)?;
        if let Order::Relay { number, action, step } = command.order {
            plan.not_before = self.interlocks.admit((&member.name, &member.config), number, action, step)?;
            plan.relay = Some(number);
        }
        plan.targets.push((member.clone(), line.clone()));
        Ok(plan)
    }

    fn dispatch(&mut self, row: i64, entry: Entry, order: &Order, plan: Plan) {
        if let Some(running) = self.running.get_mut(&row) {
            running.outcomes = plan.refused;
        }
        for (member, line) in plan.targets {
            let letters = self.letters.clone();
            let answer = move |outcome: Outcome| drop(letters.send(Letter::Done(row, member.name, outcome)));
            let mut job = Job::new(member.config, order.clone(), plan.expires, answer);
            (job.not_before, job.one_of_many) = (plan.not_before, entry.meter.is_empty());
            line.submit(job);
        }
    }

    /// An outcome is published even if the trail cannot take it.
    fn done(
        &mut self,
        audit: Option<&Audit>,
        row: i64,
        meter: Name,
        outcome: Outcome,
        effects: &mut Effects,
    ) -> rusqlite::Result<()> {
        let Some(mut running) = self.running.remove(&row) else { return Ok(()) };
        if let Some(number) = running.relay {
            self.interlocks.release(
                &meter,
                number,
                (outcome.status != CommandStatus::Refused).then(Instant::now),
            );
        }
        let outcome = if running.entry.meter.is_empty() {
            running.outcomes.push((meter, outcome));
            running.awaited -= 1;
            if running.awaited > 0 {
                self.running.insert(row, running);
                return Ok(());
            }
            combine(running.outcomes)
        } else {
            outcome
        };
        let rows: Vec<(i64, Entry)> = [(row, running.entry)].into_iter().chain(running.repeats).collect();
        effects.results.extend(rows.iter().map(|(_, entry)| (entry.clone(), outcome.clone())));
        audit.map_or(Ok(()), |audit| rows.iter().try_for_each(|(row, _)| audit.conclude(*row, &outcome)))
    }

    fn answer(&self, entry: Entry, Outcome { status, detail, data }: Outcome) {
        let mut result =
            CommandResult { id: entry.id.clone(), status, detail: clip(&detail, MAX_DETAIL), data };
        let room = self.routes.lock().config.mqtt.max_payload.saturating_sub(2 * MAX_DETAIL);
        if result.data.take_if(|data| data.to_string().len() > room).is_some() {
            result.detail += "; the data is left out, being over mqtt.max_payload";
        }
        let Entry { received: time, meter, id, what, origin } = entry;
        tracing::info!(meter = ?meter, id = ?id, "{what}: {status}: {}", result.detail.escape_debug());
        let note =
            CommandNote { time, meter: meter.clone(), id, what, status, detail: result.detail.clone() };
        self.board.history.lock().command(note);
        self.report(meter.into(), Record::Result(origin, Box::new(result)));
    }

    fn report(&self, meter: Name, record: Record) {
        let _ = self.reports.blocking_send((meter, Report::Record(record)));
    }
}

fn entry(arrival: &Arrival) -> Entry {
    let (id, what) = match &arrival.command {
        Ok(command) => (command.id.clone(), clip(&command.order.to_string(), 400)),
        Err(malformed) => (malformed.id.clone(), "malformed".into()),
    };
    Entry { received: Timestamp::now(), meter: clip(&arrival.meter, 256), id, origin: arrival.origin, what }
}

fn unrecorded(error: &rusqlite::Error) -> Outcome {
    Outcome::refused(format!("the audit trail cannot be written: {error}"))
}

/// Records a command that has its outcome at once.
fn settle(
    audit: &Audit,
    entry: Entry,
    contents: Option<&str>,
    outcome: Outcome,
    effects: &mut Effects,
) -> rusqlite::Result<()> {
    let accepted = contents.is_some() && outcome.status != CommandStatus::Refused;
    audit.conclude(audit.record(&entry, contents, None, accepted)?, &outcome)?;
    effects.results.push((entry, outcome));
    Ok(())
}

/// The one outcome of setting every clock. It is `confirmed` only if each of them was.
fn combine(mut outcomes: Vec<(Name, Outcome)>) -> Outcome {
    if outcomes.is_empty() {
        return Outcome::refused("it is not allowed: no meter's allow has \"clock\"");
    }
    outcomes.sort_by(|a, b| a.0.cmp(&b.0));
    let count =
        |status: CommandStatus| outcomes.iter().filter(|(_, outcome)| outcome.status == status).count();
    let status = [CommandStatus::Confirmed, CommandStatus::Refused, CommandStatus::Failed]
        .into_iter()
        .find(|status| count(*status) == outcomes.len())
        .unwrap_or(CommandStatus::Unconfirmed);
    let others = outcomes.iter().filter(|(_, outcome)| outcome.status != CommandStatus::Confirmed);
    let others: String =
        others.map(|(meter, outcome)| format!("; {meter} {}: {}", outcome.status, outcome.detail)).collect();
    let detail =
        format!("{} of {} clocks confirmed{others}", count(CommandStatus::Confirmed), outcomes.len());
    Outcome::new(status, clip(&detail, MAX_DETAIL))
}
