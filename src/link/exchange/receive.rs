//! Finding a reply among what is heard: stale bytes, our own echo, noise and silence.

use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::{Instant, timeout, timeout_at};

use super::{Direction, Link, MAX_INPUT};
use crate::link::{Error, Port, Request, Step};

/// The most that a parser may send in one exchange: acknowledgements and repeats.
const MAX_SENDS: usize = 16;
/// Silence this long means that a frame is over, even through a USB adapter.
const QUIET: Duration = Duration::from_millis(40);
/// How much the time of a meter's replies varies.
const JITTER: Duration = Duration::from_millis(15);

impl Link {
    /// Drops what came since the last exchange, and lets a late reply that is under way finish.
    pub(super) async fn drain(&mut self, request: &Request<'_>) -> Result<(), Error> {
        self.input.clear();
        if self.read().now_or_never().transpose()?.is_none() {
            return Ok(());
        }
        // The echo of an acknowledgement is not worth waiting on.
        if !(self.echoes && self.input.len() <= 2) {
            let give_up = Instant::now() + self.wire_time(512) + QUIET;
            while self.input.len() < MAX_INPUT && Instant::now() < give_up {
                let Ok(read) = timeout(self.quiet(), self.read()).await else { break };
                read?;
            }
        }
        let stale = std::mem::take(&mut self.input);
        self.trace(Direction::Stale, &stale, request);
        Ok(())
    }

    pub(super) async fn receive<T>(
        &mut self,
        request: &Request<'_>,
        mut parse: impl FnMut(&[u8]) -> Step<T>,
    ) -> Result<T, Error> {
        let mut echo = (!request.mirrored || self.echoes).then(|| request.bytes.to_vec());
        let (mut echoed, mut sends, mut total) = (false, 0, 0);
        let (mut sent_at, mut damage) = (Instant::now(), None);
        self.input.clear();
        let result = 'exchange: loop {
            let deadline = self.deadline(request, sent_at, damage.is_some());
            match timeout_at(deadline, self.read()).await {
                Ok(Ok(count)) => total += count,
                Ok(Err(error)) => break Err(error),
                Err(_) if self.input.is_empty() && damage.is_none() => break Err(Error::NoReply),
                Err(_) => {
                    let vague =
                        || format!("{} bytes that are no whole frame for this request", self.input.len());
                    break Err(Error::Damaged(damage.unwrap_or_else(vague)));
                }
            }
            if total > MAX_INPUT {
                break Err(Error::Damaged("the line does not stop talking".into()));
            }
            if echo.take_if(|sent| self.strip_echo(sent, sends == 0, request)).is_some() {
                echoed = true;
            }
            while !self.input.is_empty() {
                match parse(&self.input) {
                    Step::Wait => break,
                    Step::Damaged(why) => {
                        damage = Some(why);
                        break;
                    }
                    Step::Consume(count, answer) => {
                        let used: Vec<u8> = self.input.drain(..count.max(1).min(self.input.len())).collect();
                        self.trace(Direction::Received, &used, request);
                        if answer.is_empty() {
                            continue;
                        }
                        sends += 1;
                        if sends > MAX_SENDS {
                            break 'exchange Err(Error::Damaged("too many repeats".into()));
                        }
                        self.transmit(&answer, request).await?;
                        (sent_at, damage, echo) = (Instant::now(), None, echoed.then_some(answer));
                    }
                    Step::Done(result) => break 'exchange result,
                    Step::DoneWith(result, answer) => {
                        self.trace_input(request);
                        // The reply stands, even if the far end has closed the connection behind it.
                        let _ = self.transmit(&answer, request).await;
                        self.quiet_until = Instant::now() + self.wire_time(answer.len());
                        break 'exchange result;
                    }
                }
            }
        };
        self.trace_input(request);
        if result.is_ok() && !request.mirrored {
            self.echoes = echoed;
        }
        result
    }

    /// Listens on after a reply, until the right one is `expected` at the latest. A far end that does not keep replies in
    /// order may have sent a late one just ahead of it. `before` is the count of bytes received before the request.
    pub(super) async fn hears_a_second_reply(
        &mut self,
        request: &Request<'_>,
        expected: Instant,
        before: u64,
    ) -> bool {
        self.input.clear();
        let mut until = expected.max(self.last_heard) + JITTER;
        let twice = loop {
            if self.traffic.bytes_received.saturating_sub(before) >= 2 * request.reply_len as u64 {
                break true;
            } else if !matches!(timeout_at(until, self.read()).await, Ok(Ok(_))) {
                break false;
            }
            until = until.max(self.last_heard + self.quiet());
        };
        let stale = std::mem::take(&mut self.input);
        self.trace(Direction::Stale, &stale, request);
        twice
    }

    fn deadline(&self, request: &Request<'_>, sent_at: Instant, damaged: bool) -> Instant {
        // A serial port shows a reply's first byte at once. A device server may hold it until the last.
        let under_way = !self.input.is_empty() || !matches!(self.settings.port, Port::Serial(_));
        let bytes = request.bytes.len() + if under_way { request.reply_len } else { 1 };
        let full = sent_at + self.wire_time(bytes) + request.turnaround + self.settings.timeout_margin;
        // Damage can make a reply unrecognisable, but seldom changes its length. There is no use in waiting on.
        if self.input.len() == request.reply_len && !self.input.is_empty() {
            full.min(self.last_heard + self.quiet())
        } else if damaged || self.input.len() > request.reply_len {
            full.min(self.last_heard + self.quiet() + self.settings.timeout_margin / 2)
        } else if let Some(haste) = self.haste.filter(|_| self.input.is_empty()) {
            full.min(sent_at + self.wire_time(request.bytes.len() + 1) + haste)
        } else {
            full
        }
    }

    fn quiet(&self) -> Duration {
        QUIET + self.wire_time(4)
    }

    /// Takes our own bytes out of the input. What came before the request's echo is older than the request.
    fn strip_echo(&mut self, sent: &[u8], is_request: bool, request: &Request<'_>) -> bool {
        let is_echo = |window: &[u8]| window.last() == sent.last() && window == sent;
        let Some(at) = self.input.windows(sent.len().max(1)).position(is_echo) else {
            return false;
        };
        self.input.drain(at..at + sent.len());
        if is_request && at > 0 {
            let stale: Vec<u8> = self.input.drain(..at).collect();
            self.trace(Direction::Stale, &stale, request);
        }
        self.traffic.bytes_received -= sent.len() as u64;
        self.traffic.echoes += 1;
        true
    }
}
