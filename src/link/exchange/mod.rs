//! One timed exchange on a line.

mod receive;

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, timeout, timeout_at};

use super::port::{self, Io};
use super::timer::Timer;
use super::{Aim, Error, Interrupt, LinkSettings, Port, Request, Step};

/// The most that one exchange reads, noise included.
const MAX_INPUT: usize = 4096;
/// A line that has been silent to three requests and for this long is reopened: it may be half-open.
const REOPEN_AFTER: Duration = Duration::from_secs(3);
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
    /// Goes up each time the port is opened.
    pub opens: u64,
    pub requests: u64,
    /// Requests that change a meter.
    pub writes: u64,
    /// Exchanges that ended with their reply still owed.
    pub lost: u64,
    pub bytes_sent: u64,
    /// Without our own echo.
    pub bytes_received: u64,
    pub echoes: u64,
}

/// A line to one or more meters. It opens itself when first used, and again after a failure.
pub struct Link {
    settings: LinkSettings,
    io: Option<Box<dyn Io>>,
    /// False for a stream that a test lent, which cannot be opened again.
    reopens: bool,
    input: Vec<u8>,
    /// Whether the adapter gave our last plain request back to us.
    echoes: bool,
    quiet_until: Instant,
    timer: Timer,
    last_heard: Instant,
    silent_exchanges: u32,
    /// A reply with a password in it may turn up until then.
    sensitive_until: Instant,
    /// When the last request had reached the meter, by the host's clock.
    asked_at: Timestamp,
    first_asked_at: Option<Timestamp>,
    traffic: Traffic,
    tracer: Option<Tracer>,
    interrupt: Option<Arc<Interrupt>>,
}

impl Link {
    pub(crate) fn new(settings: LinkSettings) -> Self {
        let now = Instant::now();
        Self {
            settings,
            io: None,
            reopens: true,
            input: Vec::new(),
            echoes: false,
            quiet_until: now,
            timer: Timer::default(),
            last_heard: now,
            silent_exchanges: 0,
            sensitive_until: now,
            asked_at: Timestamp::UNIX_EPOCH,
            first_asked_at: None,
            traffic: Traffic::default(),
            tracer: None,
            interrupt: None,
        }
    }

    /// A 9600 baud line over any stream, for testing a driver.
    pub fn over(
        stream: impl tokio::io::AsyncRead + tokio::io::AsyncWrite + Send + Sync + Unpin + 'static,
    ) -> Self {
        let settings = LinkSettings::new(Port::Serial("test".into()));
        Self { io: Some(Box::new(stream)), reopens: false, ..Self::new(settings) }
    }

    /// How long `bytes` take on this line.
    pub fn wire_time(&self, bytes: usize) -> Duration {
        self.settings.wire_time(bytes)
    }

    /// The next second boundary that a frame of `len` bytes can reach. Send the frame with
    /// [`Request::aimed`], as the next exchange.
    pub fn aim(&self, len: usize) -> Aim {
        let (now, wall, wire) = (Instant::now(), Timestamp::now(), self.wire_time(len));
        let soonest = self.quiet_until.saturating_duration_since(now) + wire + Duration::from_millis(10);
        let second = wall.checked_add(soonest).unwrap_or(wall).as_second() + 1;
        let time = Timestamp::from_second(second).unwrap_or(wall);
        Aim { time, send_at: now + time.duration_since(wall).unsigned_abs().saturating_sub(wire) }
    }

    /// Sends `request` once, and feeds `parse` until it has the reply or the time is up.
    pub async fn exchange<T>(
        &mut self,
        request: &Request<'_>,
        parse: impl FnMut(&[u8]) -> Step<T> + Send,
    ) -> Result<T, Error> {
        self.begin(request).await?;
        let heard = self.traffic.bytes_received;
        let result = self.receive(request, parse).await;
        self.quiet_until = self.quiet_until.max(Instant::now()) + request.gap;
        if result.as_ref().is_err_and(Error::is_lost_reply) {
            self.traffic.lost += 1;
            if request.secret {
                self.sensitive_until = Instant::now() + Duration::from_secs(60);
            }
        }
        self.silent_exchanges =
            if self.traffic.bytes_received > heard { 0 } else { self.silent_exchanges + 1 };
        let suspect = self.silent_exchanges >= 3 && self.last_heard.elapsed() > REOPEN_AFTER;
        // A Modbus TCP stream has no gaps to find the next frame by, and an unanswered write may be stuck in it.
        let broken = self.settings.is_modbus_tcp() && result.as_ref().is_err_and(Error::is_lost_reply);
        if suspect || broken {
            self.close();
        }
        result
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

    /// Waits for the line, drops stale input and sends the request.
    async fn begin(&mut self, request: &Request<'_>) -> Result<(), Error> {
        self.wait_until(request.send_at.unwrap_or(self.quiet_until).max(self.quiet_until)).await?;
        self.make_ready(request).await?;
        if request.send_at.is_some_and(|at| at.elapsed() > AIM_TOLERANCE) {
            return Err(Error::Preempted);
        }
        self.traffic.requests += 1;
        if request.writes {
            self.traffic.writes += 1;
            self.interrupt = None;
        }
        let now = Timestamp::now();
        self.asked_at = now.checked_add(self.wire_time(request.bytes.len())).unwrap_or(now);
        self.first_asked_at.get_or_insert(self.asked_at);
        self.transmit(request.bytes, request).await
    }

    /// Drops stale input, and opens the port if need be. A peer may have closed an idle socket: that shows here,
    /// before anything is sent, and costs nothing.
    async fn make_ready(&mut self, request: &Request<'_>) -> Result<(), Error> {
        if self.io.is_some() && self.drain(request).await.is_err() {
            self.close();
        }
        self.open().await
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

    async fn read(&mut self) -> Result<usize, Error> {
        let Some(io) = &mut self.io else { return Err(self.fail("it is closed")) };
        self.input.reserve(512);
        match io.read_buf(&mut self.input).await {
            Ok(0) => Err(self.fail("the other end closed it")),
            Ok(count) => {
                self.last_heard = Instant::now();
                self.traffic.bytes_received += count as u64;
                Ok(count)
            }
            Err(error) => Err(self.fail(error)),
        }
    }

    async fn transmit(&mut self, bytes: &[u8], request: &Request<'_>) -> Result<(), Error> {
        self.trace(Direction::Sent, bytes, request);
        self.traffic.bytes_sent += bytes.len() as u64;
        let Some(io) = &mut self.io else { return Err(self.fail("it is closed")) };
        match timeout(Duration::from_secs(2), io.write_all(bytes)).await {
            Ok(Ok(())) => Ok(()),
            Ok(Err(error)) => Err(self.fail(error)),
            Err(_) => Err(self.fail("it takes no more bytes")),
        }
    }

    fn fail(&mut self, why: impl std::fmt::Display) -> Error {
        self.close();
        Error::Port(format!("lost {}: {why}", self.settings.port))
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

/// What the owner of a line needs, and a driver does not.
impl Link {
    /// Opens the port unless it is open.
    pub(crate) async fn open(&mut self) -> Result<(), Error> {
        if self.io.is_none() {
            self.io = Some(Box::pin(port::open(&self.settings)).await?);
            self.traffic.opens += 1;
            if !self.settings.is_modbus_tcp() {
                self.timer = Timer::exact();
            }
            (self.last_heard, self.silent_exchanges) = (Instant::now(), 0);
        }
        Ok(())
    }

    /// Opens the port again if its other end has closed it, so that `opens` shows that before a write is sent.
    pub(crate) async fn refresh(&mut self) -> Result<(), Error> {
        self.make_ready(&Request::read(&[], 0, Duration::ZERO)).await
    }

    pub(crate) fn is_open(&self) -> bool {
        self.io.is_some()
    }

    pub(crate) fn close(&mut self) {
        if self.reopens {
            self.io = None;
        }
    }

    /// Sends nothing, and returns what is heard within `time`.
    pub(crate) async fn listen(&mut self, time: Duration) -> Result<Vec<u8>, Error> {
        self.open().await?;
        self.input.clear();
        let until = Instant::now() + time;
        while self.input.len() < MAX_INPUT {
            let Ok(read) = timeout_at(until, self.read()).await else { break };
            read?;
        }
        Ok(std::mem::take(&mut self.input))
    }

    pub(crate) fn settings(&self) -> &LinkSettings {
        &self.settings
    }

    pub(crate) fn traffic(&self) -> Traffic {
        self.traffic
    }

    pub(crate) fn set_tracer(&mut self, tracer: Tracer) {
        self.tracer = Some(tracer);
    }

    /// Until a write is sent, requests give way when `interrupt` is raised.
    pub(crate) fn yield_to(&mut self, interrupt: Option<Arc<Interrupt>>) {
        self.interrupt = interrupt;
    }

    /// When the last request reached the meter.
    pub(crate) fn asked_at(&self) -> Timestamp {
        self.asked_at
    }

    /// When the first request since the last call reached the meter: the capture time of a poll, to the
    /// millisecond.
    pub(crate) fn take_first_asked_at(&mut self) -> Option<Timestamp> {
        self.first_asked_at.take().and_then(|time| Timestamp::from_millisecond(time.as_millisecond()).ok())
    }
}
