//! Takes commands in groups: decides each, commits the trail, and only then lets anything happen.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::mpsc::Sender;

use jiff::Timestamp;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::audit::{Audit, Entry, may_have_run};
use super::plan::{Plan, combine};
use super::policy::Interlocks;
use super::{Letter, MAX_DETAIL, Routes};
use crate::bus::{Job, Outcome};
use crate::model::{AgentEvent, Arrival, Command, CommandResult, CommandStatus, Name, Record, Report, clip};
use crate::spool::set_aside;
use crate::status::{Board, CommandNote, Shared};

/// How many copies of a command that is still running wait for its result.
const MAX_COPIES: usize = 16;
const UNSENT_COPY: &str = "this copy was not sent, but an earlier one may have run";

/// A command that has gone to one line or, to set every clock, to several.
#[derive(Clone)]
struct Running {
    contents: String,
    to_all: bool,
    relay: Option<u8>,
    /// The command and its repeats, each with its row unless the trail was lost since.
    copies: Vec<(Option<i64>, Entry)>,
    awaited: usize,
    outcomes: Vec<(Name, Outcome)>,
}

/// What becomes of an arrival once it is on disk.
enum Decision {
    Answer(Entry, Outcome),
    Dispatch(Entry, Plan),
    /// It repeats a command that is still running, and gets the same result.
    Wait,
}

pub struct Desk {
    path: PathBuf,
    audit: Option<Audit>,
    /// Whether the trail that an earlier run left has been read.
    recovered: bool,
    /// When a damaged trail was set aside.
    lost_at: Option<Timestamp>,
    /// Outcomes that the trail has yet to take. No command starts while it cannot, which bounds them.
    unwritten: Vec<(i64, Outcome)>,
    routes: Shared<Routes>,
    board: Board,
    reports: mpsc::Sender<(Name, Report)>,
    letters: Sender<Letter>,
    interlocks: Interlocks,
    /// By id.
    running: HashMap<String, Running>,
}

impl Desk {
    pub fn open(
        path: PathBuf,
        routes: Shared<Routes>,
        board: Board,
        reports: mpsc::Sender<(Name, Report)>,
        letters: Sender<Letter>,
    ) -> Self {
        let needed = path.exists() || routes.lock().config.meters.values().any(|meter| meter.allow.any());
        let (audit, recovered, lost_at, unwritten, interlocks, running) = Default::default();
        let mut desk = Self {
            path,
            audit,
            recovered,
            lost_at,
            unwritten,
            routes,
            board,
            reports,
            letters,
            interlocks,
            running,
        };
        if needed {
            desk.take(&[]);
        }
        desk
    }

    /// Returns false when it is time to stop.
    pub fn handle(&mut self, letters: Vec<Letter>) -> bool {
        let (mut arrivals, mut results, mut stop) = (Vec::new(), Vec::new(), false);
        for letter in letters {
            match letter {
                Letter::Arrived(arrival) => arrivals.push(arrival),
                Letter::Done(id, meter, outcome) => results.extend(self.done(id, meter, outcome)),
                Letter::Stop => stop = true,
            }
        }
        if !(arrivals.is_empty() && self.unwritten.is_empty()) {
            self.take(&arrivals);
        }
        // An outcome is published even if the trail could not take it.
        results.into_iter().for_each(|(entry, outcome)| self.answer(entry, outcome));
        !stop
    }

    /// Acts on `arrivals` if all of them could be recorded, and refuses them all otherwise.
    fn take(&mut self, arrivals: &[Arrival]) {
        let recorded = self.trail().and_then(|audit| {
            let before = (self.interlocks.clone(), self.running.clone());
            self.record(audit, arrivals).inspect_err(|_| (self.interlocks, self.running) = before)
        });
        let decisions = recorded.unwrap_or_else(|error| {
            let answers = arrivals.iter().map(|arrival| self.turn_away(entry(arrival), &error)).collect();
            self.lose_trail(&error);
            answers
        });
        for decision in decisions {
            match decision {
                Decision::Answer(entry, outcome) => self.answer(entry, outcome),
                Decision::Dispatch(entry, plan) => self.dispatch(&entry, plan),
                Decision::Wait => {}
            }
        }
    }

    /// `refused` means never sent, which cannot be said of an id that may have run before.
    fn turn_away(&self, entry: Entry, error: &rusqlite::Error) -> Decision {
        let why = format!("the audit trail cannot be written: {error}");
        let outcome = match may_have_run(&self.path, &entry.id) {
            true => Outcome::new(CommandStatus::Unconfirmed, format!("{why}; {UNSENT_COPY}")),
            false => Outcome::refused(why),
        };
        Decision::Answer(entry, outcome)
    }

    /// Takes the trail, and opens it if need be.
    fn trail(&mut self) -> rusqlite::Result<Audit> {
        if let Some(audit) = self.audit.take() {
            return Ok(audit);
        }
        let audit = Audit::open(&self.path)?;
        self.lost_at = audit.last_loss(self.lost_at)?;
        if !self.recovered {
            self.recover(&audit)?;
            self.recovered = true;
        }
        Ok(audit)
    }

    /// Answers the commands that an earlier run left unfinished. None of them is run again.
    fn recover(&mut self, audit: &Audit) -> rusqlite::Result<()> {
        for (meter, number, time) in audit.last_moves()? {
            // A move that lies ahead of our clock counts as made just now.
            let ago = Timestamp::now().duration_since(time).try_into().unwrap_or_default();
            self.interlocks.release(&meter.into(), number, Instant::now().checked_sub(ago));
        }
        for unfinished in audit.unfinished()? {
            let outcome =
                Outcome::new(CommandStatus::Unconfirmed, "the agent stopped before it knew the outcome");
            audit.conclude(unfinished.row, &outcome)?;
            self.answer(unfinished.entry, outcome);
        }
        Ok(())
    }

    fn lose_trail(&mut self, error: &rusqlite::Error) {
        tracing::error!("cannot use the audit trail {}: {error}", self.path.display());
        // What was refused may have been a cancel.
        self.interlocks.deselect_all(None);
        let Some(aside) = set_aside(&self.path, error) else { return };
        self.lost_at = Some(Timestamp::now());
        self.unwritten.clear();
        self.running.values_mut().flat_map(|running| &mut running.copies).for_each(|(row, _)| *row = None);
        let text = format!("the audit trail was damaged ({error}) and is set aside as {}", aside.display());
        self.report(Name::default(), Record::event(AgentEvent::SpoolTrouble.now(text)));
        // The new trail notes the loss at once, so that a restart does not forget it.
        self.audit = self.trail().ok();
    }

    /// One transaction. An error drops the connection, which rolls it back.
    fn record(&mut self, audit: Audit, arrivals: &[Arrival]) -> rusqlite::Result<Vec<Decision>> {
        audit.begin()?;
        self.unwritten.iter().try_for_each(|(row, outcome)| audit.conclude(*row, outcome))?;
        let decisions =
            arrivals.iter().map(|arrival| self.decide(&audit, arrival)).collect::<Result<_, _>>()?;
        audit.commit()?;
        self.unwritten.clear();
        self.audit = Some(audit);
        Ok(decisions)
    }

    fn decide(&mut self, audit: &Audit, arrival: &Arrival) -> rusqlite::Result<Decision> {
        let entry = entry(arrival);
        let command = match &arrival.command {
            Ok(command) => command,
            Err(bad) => {
                // It may have been a cancel.
                self.interlocks.deselect_all(Some(&arrival.meter));
                return settle(audit, entry, None, Outcome::refused(format!("malformed: {}", bad.why)));
            }
        };
        let contents = serde_json::json!([&*arrival.meter, command]).to_string();
        let repeat = Entry { what: format!("repeat of {}", entry.what), ..entry.clone() };
        let unknown = Outcome::new(CommandStatus::Unconfirmed, "a command with this id has no outcome yet");
        let mut reused = |state: &str| {
            self.interlocks.deselect(&arrival.meter, &command.order);
            Outcome::refused(format!("this id was used for another command ({state})"))
        };
        if let Some(running) = self.running.get_mut(&command.id) {
            if running.contents != contents {
                return settle(audit, entry, None, reused("still running"));
            } else if running.copies.len() >= MAX_COPIES {
                return settle(audit, repeat, None, unknown);
            }
            running.copies.push((Some(audit.record(&repeat, None, None, false)?), repeat));
            return Ok(Decision::Wait);
        }
        if let Some(first) = audit.first_use(&command.id)? {
            let outcome = first.outcome.unwrap_or(unknown);
            return match first.contents == Some(contents) {
                true => settle(audit, repeat, None, outcome),
                false => {
                    settle(audit, entry, None, reused(&format!("{}: {}", first.entry.what, outcome.status)))
                }
            };
        }
        let plan = match self.plan(arrival, command) {
            Ok(plan) => plan,
            Err(outcome) => return settle(audit, entry, Some(&contents), outcome),
        };
        let row = audit.record(&entry, Some(&contents), plan.relay(), true)?;
        let running = Running {
            contents,
            to_all: arrival.meter.is_empty(),
            relay: plan.relay(),
            copies: vec![(Some(row), entry.clone())],
            awaited: plan.targets.len(),
            outcomes: plan.refused.clone(),
        };
        self.running.insert(command.id.clone(), running);
        Ok(Decision::Dispatch(entry, plan))
    }

    fn plan(&mut self, arrival: &Arrival, command: &Command) -> Result<Plan, Outcome> {
        let routes = self.routes.lock();
        // The lost trail may have held a command from a clock that is ahead of ours by up to `max_age`.
        let doubted = self.lost_at.and_then(|lost| lost.checked_add(routes.config.commands.max_age).ok());
        if let Some(until) = doubted.filter(|until| command.time.is_some_and(|time| time <= *until)) {
            let detail =
                format!("the audit trail was lost, with any command dated up to {until:.0}; {UNSENT_COPY}");
            return Err(Outcome::new(CommandStatus::Unconfirmed, detail));
        }
        let plan = Plan::new(arrival, command, &routes, &mut self.interlocks)?;
        if arrival.meter.is_empty() && self.running.values().any(|running| running.to_all) {
            return Err(Outcome::refused("the clocks are already being set"));
        }
        Ok(plan)
    }

    fn dispatch(&self, entry: &Entry, plan: Plan) {
        for (member, line) in plan.targets {
            let (letters, id) = (self.letters.clone(), entry.id.clone());
            let answer = move |outcome: Outcome| drop(letters.send(Letter::Done(id, member.name, outcome)));
            let mut job = Job::new(member.config, plan.order.clone(), plan.expires, answer);
            (job.not_before, job.one_of_many) = (plan.not_before, entry.meter.is_empty());
            line.submit(job);
        }
    }

    /// Takes a meter's outcome, and returns the results that it completes.
    fn done(&mut self, id: String, meter: Name, mut outcome: Outcome) -> Vec<(Entry, Outcome)> {
        let Some(mut running) = self.running.remove(&id) else { return Vec::new() };
        if let Some(number) = running.relay {
            let moved = (outcome.status != CommandStatus::Refused).then(Instant::now);
            self.interlocks.release(&meter, number, moved);
        }
        if running.to_all {
            running.outcomes.push((meter, outcome));
            running.awaited -= 1;
            if running.awaited > 0 {
                self.running.insert(id, running);
                return Vec::new();
            }
            outcome = combine(running.outcomes);
        }
        self.unwritten.extend(running.copies.iter().filter_map(|(row, _)| Some(((*row)?, outcome.clone()))));
        running.copies.into_iter().map(|(_, entry)| (entry, outcome.clone())).collect()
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

/// Records a command that has its outcome at once.
fn settle(
    audit: &Audit,
    entry: Entry,
    contents: Option<&str>,
    outcome: Outcome,
) -> rusqlite::Result<Decision> {
    let accepted = contents.is_some() && outcome.status != CommandStatus::Refused;
    audit.conclude(audit.record(&entry, contents, None, accepted)?, &outcome)?;
    Ok(Decision::Answer(entry, outcome))
}
