//! Where a new command goes and by when, or why it goes nowhere. It does no I/O.

use std::time::Duration;

use tokio::time::Instant;

use super::policy::{self, Interlocks};
use super::{MAX_DETAIL, Routes};
use crate::bus::{Handle, Member, Outcome};
use crate::model::{Arrival, Command, CommandStatus, Name, Order, clip};

/// Setting every clock takes a second or two for each meter on a line, and the time written is always fresh.
const SYNC_ALL_LIFE: Duration = Duration::from_secs(600);

/// What is to be done with a command that passed.
pub struct Plan {
    pub order: Order,
    pub targets: Vec<(Member, Handle)>,
    /// Meters that were refused a command to all.
    pub refused: Vec<(Name, Outcome)>,
    pub not_before: Instant,
    pub expires: Instant,
}

impl Plan {
    /// The error is the outcome of a command that sends nothing: a refusal, a select or a cancel.
    pub fn new(
        arrival: &Arrival,
        command: &Command,
        routes: &Routes,
        interlocks: &mut Interlocks,
    ) -> Result<Self, Outcome> {
        Self::judge(arrival, command, routes, interlocks).inspect_err(|outcome| {
            if outcome.status == CommandStatus::Refused {
                interlocks.deselect(&arrival.meter, &command.order);
            }
        })
    }

    fn judge(
        arrival: &Arrival,
        command: &Command,
        routes: &Routes,
        interlocks: &mut Interlocks,
    ) -> Result<Self, Outcome> {
        if arrival.retained {
            return Err(Outcome::refused("it is a retained message, which would run at every connection"));
        }
        let expires =
            policy::expiry(command.time, routes.config.commands.max_age).map_err(Outcome::refused)?;
        let (order, not_before) = (command.order.clone(), Instant::now());
        let mut plan = Self { order, targets: Vec::new(), refused: Vec::new(), not_before, expires };
        if arrival.meter.is_empty() {
            return plan.for_every_clock(routes);
        }
        let (member, line) =
            routes.meters.get(&arrival.meter).ok_or_else(|| Outcome::refused("there is no such meter"))?;
        policy::permit(member, &plan.order).map_err(Outcome::refused)?;
        if let Order::Relay { number, action, step } = plan.order {
            plan.not_before = interlocks.admit(member, number, action, step)?;
        }
        plan.targets.push((member.clone(), line.clone()));
        Ok(plan)
    }

    fn for_every_clock(mut self, routes: &Routes) -> Result<Self, Outcome> {
        if self.order != (Order::SyncTime {}) {
            return Err(Outcome::refused("only sync_time can go to the node; name a meter"));
        }
        for (member, line) in routes.meters.values().filter(|(member, _)| member.config.allow.clock) {
            match policy::permit(member, &self.order) {
                Ok(()) => self.targets.push((member.clone(), line.clone())),
                Err(why) => self.refused.push((member.name.clone(), Outcome::refused(why))),
            }
        }
        self.expires += SYNC_ALL_LIFE;
        if self.targets.is_empty() { Err(combine(self.refused)) } else { Ok(self) }
    }

    /// The relay that it moves.
    pub fn relay(&self) -> Option<u8> {
        match self.order {
            Order::Relay { number, .. } => Some(number),
            _ => None,
        }
    }
}

/// The one outcome of setting every clock. It is `confirmed` only if each of them was.
pub fn combine(mut outcomes: Vec<(Name, Outcome)>) -> Outcome {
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
