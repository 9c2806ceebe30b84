//! One timed exchange on a bus.

mod connection;
mod receive;
mod retry;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use super::far_end::FarEnd;
use super::gap::{Gap, Hearing, Trial};
use super::owed::{LATEST, Owed};
use super::patience::{Patience, Turn};
use super::port::Io;
use super::request::Effect;
use super::timer::Timer;
use super::{Aim, Error, Interrupt, LinkSettings, Port, Request, Step};

/// The most that one exchange reads, noise included.
const MAX_INPUT: usize = 4096;
/// The most meters that a link remembers. A scan asks for more.
const MAX_METERS: usize = 1024;
/// A clock write that cannot leave within this of its aim is not sent.
const AIM_TOLERANCE: Duration = Duration::from_millis(50);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Sent,
    Received,
    /// Heard between exchanges, and dropped.
    Stale,
}

/// Sees the bytes of each direction. The flag says that they may hold a password, even outside a good frame.
pub type Tracer = Box<dyn FnMut(Direction, &[u8], bool) + Send + Sync>;

/// What has passed over a link.
#[derive(Debug, Clone, Copy, Default)]
pub struct Traffic {
    /// Goes up each time the port is opened after a break in which a meter may have changed.
    pub opens: u64,
    pub requests: u64,
    /// Good frames from meters, refusals included.
    pub replies: u64,
    /// Requests that change a meter.
    pub writes: u64,
    /// Writes that a meter said it had taken.
    pub acknowledged: u64,
    /// Exchanges that ended with their reply still owed.
    pub lost: u64,
    pub bytes_sent: u64,
    /// Without our own echo.
    pub bytes_received: u64,
    pub echoes: u64,
}

/// How the exchanges of one turn went.
#[derive(Debug, Default)]
pub struct Tally {
    pub requests: u64,
    failures: BTreeMap<&'static str, (u64, Error)>,
}

impl Tally {
    /// For each kind of error, how many exchanges failed with it, and the last of them.
    pub fn failures(&self) -> impl Iterator<Item = (u64, &Error)> {
        self.failures.values().map(|(count, error)| (*count, error))
    }
}

/// The terms on which a command was allowed to write.
#[derive(Debug, Clone, Copy)]
struct Permit {
    /// How many times the port had been opened when the meter was last identified.
    opens: u64,
    expires: Instant,
}

/// Who wants a request sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Sender {
    Driver,
    /// It is a probe, ahead of a driver's request.
    Link,
}

/// What the link knows of one meter.
#[derive(Debug, Default)]
struct Meter {
    /// What its requests give as [`Request::meter`].
    key: Vec<u8>,
    owed: Owed,
    hearing: Hearing,
    /// The length of the last reply of which nothing came, and when it was asked for.
    overdue: Option<(usize, Instant)>,
    /// About the longest that its recent replies took.
    slowest: Duration,
}

/// The way to one or more meters. It opens itself when first used, and again after a failure.
pub struct Link {
    settings: LinkSettings,
    io: Option<Box<dyn Io>>,
    /// False for a stream that a test lent, which cannot be opened again.
    reopens: bool,
    far_end: FarEnd,
    input: Vec<u8>,
    /// Whether the adapter gave our last plain request back to us.
    echoes: bool,
    quiet_until: Instant,
    /// In a scan, the longest wait for a reply to start.
    haste: Option<Duration>,
    gap: Gap,
    gap_reported: bool,
    timer: Timer,
    last_heard: Instant,
    meters: Vec<Meter>,
    turn: Turn,
    permit: Option<Permit>,
    /// A reply with a password in it may turn up until then.
    sensitive_until: Instant,
    /// When the last request had reached the meter, by the host's clock.
    asked_at: Timestamp,
    first_asked_at: Option<Timestamp>,
    traffic: Traffic,
    tally: Tally,
    tracer: Option<Tracer>,
    interrupt: Option<Arc<Interrupt>>,
}

impl Link {
    pub(crate) fn new(settings: LinkSettings) -> Self {
        let now = Instant::now();
        Self {
            gap: Gap::new(settings.gap, now),
            gap_reported: false,
            settings,
            io: None,
            reopens: true,
            far_end: FarEnd::default(),
            input: Vec::new(),
            echoes: false,
            quiet_until: now,
            haste: None,
            timer: Timer::default(),
            last_heard: now,
            meters: Vec::new(),
            turn: Turn::Endless,
            permit: None,
            sensitive_until: now,
            asked_at: Timestamp::UNIX_EPOCH,
            first_asked_at: None,
            traffic: Traffic::default(),
            tally: Tally::default(),
            tracer: None,
            interrupt: None,
        }
    }

    /// A 9600 baud link over any stream, for testing a driver. It repeats no read until
    /// [`set_retries`](Self::set_retries) says so.
    pub fn over(
        stream: impl tokio::io::AsyncRead + tokio::io::AsyncWrite + Send + Sync + Unpin + 'static,
    ) -> Self {
        Self::over_with(stream, LinkSettings { retries: 0, ..LinkSettings::new(Port::Serial("test".into())) })
    }

    pub(crate) fn over_with(stream: impl Io + 'static, settings: LinkSettings) -> Self {
        Self { io: Some(Box::new(stream)), reopens: false, ..Self::new(settings) }
    }

    /// How long `bytes` take on the wire.
    pub fn wire_time(&self, bytes: usize) -> Duration {
        self.settings.wire_time(bytes)
    }

    /// The next second boundary that a frame of `len` bytes can reach. Send the frame with
    /// [`Request::aimed`], as the next exchange.
    pub fn aim(&self, len: usize) -> Aim {
        let (now, wall, wire) = (Instant::now(), Timestamp::now(), self.wire_time(len));
        let free = self.quiet_until.max(self.last_heard + self.gap.widest());
        let soonest = free.saturating_duration_since(now) + wire + Duration::from_millis(10);
        let second = wall.checked_add(soonest).unwrap_or(wall).as_second() + 1;
        let time = Timestamp::from_second(second).unwrap_or(wall);
        Aim { time, send_at: now + time.duration_since(wall).unsigned_abs().saturating_sub(wire) }
    }

    /// Sends a request that has no reply. Whatever comes within its turnaround is dropped.
    pub async fn send(&mut self, request: &Request<'_>) -> Result<(), Error> {
        self.begin(request).await?;
        self.quiet_until = Instant::now()
            + self.wire_time(request.bytes.len() + request.reply_len)
            + request.turnaround
            + request.gap;
        Ok(())
    }

    /// Sends `request` once, and waits for its reply.
    async fn attempt<T>(
        &mut self,
        request: &Request<'_>,
        sender: Sender,
        parse: impl FnMut(&[u8]) -> Step<T>,
    ) -> Result<T, Error> {
        let silence = self.begin(request).await?;
        let (asked, before) = (Instant::now(), self.traffic.bytes_received);
        let mut result = self.receive(request, parse).await;
        if result.is_ok() && sender == Sender::Driver && self.may_be_a_late_one(request, asked, before).await
        {
            result = Err(Error::Damaged("two replies came, and either may be a late one".into()));
        }
        self.quiet_until = self.quiet_until.max(Instant::now()) + request.gap;
        let heard = self.traffic.bytes_received > before;
        let error = result.as_ref().err();
        if !matches!(error, Some(Error::Port(_))) {
            self.learn_gap(request, Trial { silence, heard, is_probe: sender == Sender::Link });
        }
        if error == Some(&Error::NoReply) && sender == Sender::Driver {
            self.meter(request).overdue = Some((request.reply_len, asked));
        }
        if error.is_none() && sender == Sender::Driver {
            self.first_asked_at.get_or_insert(self.asked_at);
        }
        self.count(request, asked, error);
        self.review_connection(heard, error);
        result
    }

    /// Whether the reply that has just come may be an overdue one of the same length.
    async fn may_be_a_late_one(&mut self, request: &Request<'_>, asked: Instant, before: u64) -> bool {
        let can_tell =
            request.is_repeatable() && !request.probes.is_empty() && !self.settings.is_modbus_tcp();
        let meter = self.meter(request);
        let expected = asked + meter.slowest;
        meter.slowest = asked.elapsed().max(meter.slowest.mul_f64(0.98));
        let has_twin =
            meter.overdue.is_some_and(|(len, at)| len == request.reply_len && at.elapsed() < LATEST);
        can_tell && has_twin && Box::pin(self.hears_a_second_reply(request, expected, before)).await
    }

    fn count(&mut self, request: &Request<'_>, asked: Instant, error: Option<&Error>) {
        self.tally.requests += 1;
        if error.is_some_and(Error::is_lost_reply) {
            self.meter(request).owed.miss(request.kind(), asked);
            self.traffic.lost += 1;
            if request.secret {
                self.sensitive_until = Instant::now() + Duration::from_secs(60);
            }
        } else {
            self.meter(request).owed.answer(request.kind(), asked);
            self.traffic.replies += 1;
            self.traffic.acknowledged += u64::from(request.effect == Effect::Writes && error.is_none());
            if self.turn == Turn::Running(Patience::Brief) {
                self.turn = Turn::Running(Patience::Full);
            }
        }
        if let Some(error) = error.filter(|error| error.is_lost_reply() || error.is_transient()) {
            let count = self.tally.failures.get(error.kind()).map_or(0, |(count, _)| *count);
            self.tally.failures.insert(error.kind(), (count + 1, error.clone()));
        }
    }

    fn learn_gap(&mut self, request: &Request<'_>, trial: Trial) {
        let Some(meter) = self.meters.iter_mut().find(|meter| meter.key == request.meter()) else { return };
        if let Some(gap) = self.gap.learn(&mut meter.hearing, trial, Instant::now())
            && !std::mem::replace(&mut self.gap_reported, true)
        {
            let millis = gap.as_micros().div_ceil(1000);
            tracing::warn!(
                port = %self.settings.port,
                "a meter misses requests that closely follow a reply, so a gap of {millis} ms is now left after each. \
                 To start with it, give the bus gap = \"{millis}ms\""
            );
        }
    }

    #[expect(clippy::indexing_slicing, reason = "it was found there, or has just been put there")]
    fn meter(&mut self, request: &Request<'_>) -> &mut Meter {
        if self.meters.len() > MAX_METERS {
            self.meters.retain(|meter| meter.owed.has_ever_answered());
        }
        let place = self.meters.iter().position(|meter| meter.key == request.meter()).unwrap_or_else(|| {
            self.meters.reserve_exact(1);
            self.meters.push(Meter { key: request.meter().to_vec(), ..Meter::default() });
            self.meters.len() - 1
        });
        &mut self.meters[place]
    }

    /// Waits for the wire, drops stale input and sends the request. Returns how long the wire had been silent.
    async fn begin(&mut self, request: &Request<'_>) -> Result<Duration, Error> {
        self.meter(request);
        let hearing =
            self.meters.iter().find(|meter| meter.key == request.meter()).map(|meter| &meter.hearing);
        let gap = hearing.map(|hearing| self.gap.before(hearing, request.is_repeatable()));
        let (gap, heard) = (gap.unwrap_or_default().max(request.after), self.last_heard);
        self.wait_until(request.send_at.unwrap_or(heard).max(self.quiet_until).max(heard + gap)).await?;
        self.make_ready(request).await?;
        if self.last_heard > heard {
            self.wait_until(self.last_heard + gap).await?;
        }
        if request.send_at.is_some_and(|at| at.elapsed() > AIM_TOLERANCE) {
            return Err(Error::Preempted);
        }
        if request.effect == Effect::Writes {
            self.use_permit()?;
            self.traffic.writes += 1;
            self.interrupt = None;
        }
        self.traffic.requests += 1;
        let (now, silence) = (Timestamp::now(), self.last_heard.elapsed());
        self.asked_at = now.checked_add(self.wire_time(request.bytes.len())).unwrap_or(now);
        self.transmit(request.bytes, request).await.map(|()| silence)
    }

    /// The reads before a command's first write can take long, and can open the port again.
    fn use_permit(&mut self) -> Result<(), Error> {
        match self.permit {
            Some(permit) if Instant::now() > permit.expires => {
                return Err(Error::Unsupported("it expired before it could be sent".into()));
            }
            // The command starts again, with a look at which meter is there now.
            Some(permit) if permit.opens != self.traffic.opens => return Err(Error::Preempted),
            _ => self.permit = None,
        }
        Ok(())
    }

    async fn wait_until(&mut self, until: Instant) -> Result<(), Error> {
        let pause = self.timer.wait_until(until);
        match &self.interrupt {
            Some(interrupt) => tokio::select! {
                biased;
                () = interrupt.wait() => return Err(Error::Preempted),
                () = pause => {}
            },
            None => pause.await,
        }
        Ok(())
    }

    fn trace_input(&mut self, request: &Request<'_>) {
        if self.tracer.is_some() {
            let input = std::mem::take(&mut self.input);
            self.trace(Direction::Received, &input, request);
        }
    }

    fn trace(&mut self, direction: Direction, bytes: &[u8], request: &Request<'_>) {
        if let Some(tracer) = self.tracer.as_mut().filter(|_| !bytes.is_empty()) {
            tracer(direction, bytes, request.secret || Instant::now() < self.sensitive_until);
        }
    }
}

/// What the owner of a link needs, and a driver does not.
impl Link {
    pub(crate) fn settings(&self) -> &LinkSettings {
        &self.settings
    }

    pub(crate) fn traffic(&self) -> Traffic {
        self.traffic
    }

    /// The exchanges since the last call.
    pub(crate) fn take_tally(&mut self) -> Tally {
        std::mem::take(&mut self.tally)
    }

    pub(crate) fn set_tracer(&mut self, tracer: Tracer) {
        self.tracer = Some(tracer);
    }

    /// Starts a scan's question to one address. It is sent at once and with no probe ahead of it, whatever went
    /// unanswered before. Its reply must start within `haste`, if that is given.
    pub(crate) fn begin_search(&mut self, timeout_margin: Duration, haste: Option<Duration>) {
        (self.settings.timeout_margin, self.haste, self.quiet_until) =
            (timeout_margin, haste, Instant::now());
        self.meters.clear();
    }

    /// Until a write is sent, requests give way when `interrupt` is raised.
    pub(crate) fn yield_to(&mut self, interrupt: Option<Arc<Interrupt>>) {
        self.interrupt = interrupt;
    }

    /// In this turn, the first write is sent only before `expires`, and only if the port has not been opened again.
    pub(crate) fn permit_write(&mut self, expires: Instant) {
        self.permit = Some(Permit { opens: self.traffic.opens, expires });
    }

    /// When the last request reached the meter.
    pub(crate) fn asked_at(&self) -> Timestamp {
        self.asked_at
    }

    /// When the first request since the last call that was answered reached the meter: the capture time of a poll, to the
    /// millisecond.
    pub(crate) fn take_first_asked_at(&mut self) -> Option<Timestamp> {
        self.first_asked_at.take().and_then(|time| Timestamp::from_millisecond(time.as_millisecond()).ok())
    }
}
