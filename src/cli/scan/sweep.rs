//! Works through the passes: listens first, probes, and tries again wherever there is doubt.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::bail;
use indicatif::{HumanDuration, ProgressBar};
use tokio::time::Instant;

use super::heard::first_frame;
use super::line::{Answer, Line};
use super::plan::{Dialect, Pass, Probe};
use super::report::Found;
use crate::cli::meter::line_format;
use crate::cli::terminal::{plain, remark};
use crate::driver::{Error, Identity};
use crate::link::LinkSettings;

/// Most masters poll at least once in this time.
const LISTEN: Duration = Duration::from_millis(1200);
/// Bytes that answer no probe may be the reply to any probe this old.
const LATE: Duration = Duration::from_secs(2);
/// How long a pass waits for late replies before the next one changes the line's settings.
const LINGER: Duration = Duration::from_millis(400);
/// How often a probe that draws bytes but no reply is sent again.
const RETRIES: usize = 2;
/// For the first estimate: how long a meter that is not there is waited for, and the bytes of a probe.
const TYPICAL_WAIT: Duration = Duration::from_millis(250);
const TYPICAL_BYTES: usize = 12;
/// With nothing found after this long, it is time to say what to check.
const HINT_AFTER: Duration = Duration::from_secs(30);

pub struct Sweep {
    pub line: Line,
    pub found: Vec<Found>,
    /// It counts expected milliseconds, so that slow passes weigh more.
    bar: ProgressBar,
    /// Probes that went unanswered in haste, and when.
    recent: VecDeque<(Instant, Probe)>,
    /// Dialects in which one meter answers every address.
    exhausted: Vec<Dialect>,
    hint_at: Option<Instant>,
}

fn cost(settings: &LinkSettings) -> u64 {
    (TYPICAL_WAIT + settings.wire_time(TYPICAL_BYTES)).as_millis() as u64
}

fn total_cost(passes: &VecDeque<Pass>) -> u64 {
    passes.iter().map(|pass| cost(&pass.settings) * pass.probes.len() as u64).sum()
}

impl Sweep {
    pub fn new(line: Line, bar: ProgressBar) -> Self {
        let hint_at = Some(Instant::now() + HINT_AFTER);
        Self { line, found: Vec::new(), bar, recent: VecDeque::new(), exhausted: Vec::new(), hint_at }
    }

    /// Fails if another master is polling, because probes would collide with its frames.
    pub async fn listen(&mut self, formats: &[LinkSettings]) -> anyhow::Result<()> {
        for (n, settings) in formats.iter().enumerate().filter(|(_, settings)| !settings.is_modbus_tcp()) {
            self.bar.set_message(format!("listening at {}", line_format(settings)));
            match self.line.tune(settings).await {
                Err(_) if n > 0 => continue,
                tuned => tuned?,
            }
            // The port may still hold the last reply to whoever had it before.
            self.line.listen(Duration::from_millis(50)).await?;
            let bytes = self.line.listen(LISTEN).await?;
            if let Some(frame) = first_frame(&bytes) {
                bail!(
                    "another master is polling this line at {}: heard {frame}. Nothing was sent. Disconnect it, \
                     or add --force to scan in spite of collisions",
                    line_format(settings)
                );
            }
            // Garbage may be frames at another speed. Silence is silence at any.
            if bytes.is_empty() && n == 0 {
                break;
            }
        }
        Ok(())
    }

    pub async fn run(&mut self, mut passes: VecDeque<Pass>) -> Result<(), Error> {
        let total = total_cost(&passes);
        self.say(format!(
            "At most about {}. Ctrl-C keeps what was found.",
            HumanDuration(Duration::from_millis(total))
        ));
        self.bar.set_length(total);
        self.bar.reset_eta();
        while let Some(pass) = passes.pop_front() {
            let settings = &pass.settings;
            if let Err(error) = self.line.tune(settings).await {
                // If the port still opens as it did before, it merely lacks these settings.
                let usual =
                    LinkSettings { rs485: settings.rs485, ..LinkSettings::new(settings.port.clone()) };
                if self.bar.position() == 0 || self.line.tune(&usual).await.is_err() {
                    return Err(error);
                }
                self.say(format!("Skipping {}: {error}", line_format(settings)));
                passes.retain(|later| later.settings != *settings);
            } else {
                self.pass(&pass).await?;
                if passes.front().is_none_or(|next| next.settings != *settings) {
                    self.linger(if passes.is_empty() { LATE - LINGER } else { LINGER }).await?;
                }
            }
            // The meters of one line share its settings.
            if !self.found.is_empty() {
                passes.retain(|later| later.settings == *settings);
            }
            self.bar.set_length(self.bar.position() + total_cost(&passes));
        }
        Ok(())
    }

    async fn pass(&mut self, pass: &Pass) -> Result<(), Error> {
        let format = line_format(&pass.settings);
        for &probe in &pass.probes {
            if !self.exhausted.contains(&probe.dialect) {
                self.bar
                    .set_message(format!("{format} {:11} {:3}", probe.dialect.protocol.name, probe.address));
                self.probe(probe).await?;
            }
            self.bar.inc(cost(&pass.settings));
            if self.hint_at.take_if(|at| *at < Instant::now()).is_some() && self.found.is_empty() {
                self.say(format!("Nothing yet; the scan goes on. {}", self.line.diagnosis()));
            }
        }
        Ok(())
    }

    async fn probe(&mut self, probe: Probe) -> Result<(), Error> {
        let began = Instant::now();
        match self.line.ask(probe, false).await? {
            Answer::Silence => self.recent.push_back((began, probe)),
            // Bytes that do not come again were no answer to this probe, but may be one to an earlier probe.
            Answer::Something if self.insist(probe, false).await? == Answer::Silence => {
                self.recent.push_back((began, probe));
                self.look_back(began).await?;
            }
            Answer::Reply => self.record(probe).await?,
            Answer::Something | Answer::Refusal => {}
        }
        self.recent.retain(|(at, _)| at.elapsed() < 2 * LATE);
        Ok(())
    }

    /// Asks until the answer is clear, and records a meter if there is one.
    async fn insist(&mut self, probe: Probe, patient: bool) -> Result<Answer, Error> {
        for _ in 0..RETRIES {
            match self.line.ask(probe, patient).await? {
                Answer::Something => {}
                Answer::Reply => return self.record(probe).await.map(|()| Answer::Reply),
                clear => return Ok(clear),
            }
        }
        Ok(Answer::Something)
    }

    /// Gives each probe that bytes heard since `time` could answer one more try, with patience.
    async fn look_back(&mut self, time: Instant) -> Result<(), Error> {
        for (at, probe) in std::mem::take(&mut self.recent) {
            if time.duration_since(at) < LATE && !self.exhausted.contains(&probe.dialect) {
                self.insist(probe, true).await?;
            }
        }
        Ok(())
    }

    async fn linger(&mut self, time: Duration) -> Result<(), Error> {
        let began = Instant::now();
        // A port that fails here has no late reply to give.
        if !self.recent.is_empty() && self.line.listen(time).await.is_ok_and(|bytes| !bytes.is_empty()) {
            self.look_back(began).await?;
        }
        self.recent.clear();
        Ok(())
    }

    async fn record(&mut self, mut probe: Probe) -> Result<(), Error> {
        // Where there is an address 0, a meter that has it answers every other too.
        let addresses = &probe.dialect.protocol.addresses;
        if addresses.contains(&0) {
            let other = Probe { address: if probe.address == 0 { *addresses.end() } else { 0 }, ..probe };
            if self.line.ask(other, true).await? == Answer::Reply {
                probe.address = 0;
                self.exhausted.push(probe.dialect);
            }
        }
        let (identity, problem) = match self.line.identify(probe).await {
            Ok(identity) => (identity, None),
            Err(error @ (Error::Invalid(_) | Error::Unsupported(_))) => {
                self.say(format!("Address {} answers, but: {}", probe.address, plain(&error)));
                self.line.refused(probe, &error);
                return Ok(());
            }
            Err(error) => {
                let model = probe.dialect.protocol.meter.to_owned();
                (Identity { model, ..Identity::default() }, Some(error.to_string()))
            }
        };
        let settings = self.line.settings().clone();
        // A meter with an Ethernet port of its own may answer any unit address.
        let is_known = |known: &Found| known.identity.serial_number == identity.serial_number;
        if settings.is_modbus_tcp() && !identity.serial_number.is_empty() && self.found.iter().any(is_known) {
            return Ok(());
        }
        self.say(format!("Found {} at address {}", plain(&identity.model), probe.address));
        self.found.push(Found { probe, settings, identity, problem });
        Ok(())
    }

    fn say(&self, text: String) {
        self.bar.suspend(|| remark(text));
    }
}
