//! Several Modbus TCP reads in flight at once, and whether a meter takes that.
//!
//! A serial gateway may drop some of them, or put one request's transaction id on another's reply. So the replies
//! count only if every request got exactly one that fits it.

use std::time::Duration;

use tokio::time::Instant;

use super::codec::{self, Reply};
use super::frame::{Framing, tcp_frames, tcp_header};
use super::span::Span;
use crate::link::{Error, Link, Request, Step};

/// The longest replies to this many requests stay within what the link reads in one exchange.
pub const MOST_IN_FLIGHT: usize = 15;
/// After a failure, a meter that has taken several requests before gets single ones for this long.
const REST: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Support {
    Untried,
    Works,
    Off,
}

/// Whether requests are sent together.
#[derive(Debug)]
pub struct Pipeline {
    support: Support,
    /// Nothing until a poll has been answered, so that a dead meter costs no extra wait.
    ready_at: Option<Instant>,
    /// Why it failed in this poll.
    failure: Option<String>,
}

impl Pipeline {
    pub fn new(allowed: bool) -> Self {
        Self { support: if allowed { Support::Untried } else { Support::Off }, ready_at: None, failure: None }
    }

    pub fn is_ready(&self) -> bool {
        self.support != Support::Off && self.ready_at.is_some_and(|at| at <= Instant::now())
    }

    pub fn worked(&mut self) {
        self.support = Support::Works;
    }

    pub fn failed(&mut self, error: &Error) {
        self.failure = Some(error.to_string());
    }

    /// A failure counts against the meter only if it then answered single requests.
    pub fn poll_ended(&mut self, answered: bool) {
        match self.failure.take() {
            _ if !answered => self.ready_at = None,
            None => self.ready_at = self.ready_at.or_else(|| Some(Instant::now())),
            Some(_) if self.support == Support::Works => self.ready_at = Some(Instant::now() + REST),
            Some(why) => {
                tracing::info!(
                    "a Modbus TCP meter gets one request at a time, since several at once failed: {why}"
                );
                self.support = Support::Off;
            }
        }
    }
}

/// Sends `reads` in one segment, with transaction ids that count up from `first`.
pub async fn exchange(
    link: &mut Link,
    address: u8,
    first: u16,
    reads: &[Span],
    turnaround: Duration,
) -> Result<Vec<Reply>, Error> {
    let mut sent = Vec::with_capacity(reads.len() * Framing::Tcp.frame_len(6));
    for (read, n) in reads.iter().zip(0..) {
        let body = codec::encode_read(address, *read)?;
        sent.extend(tcp_header(first.wrapping_add(n), body.len()));
        sent.extend(body);
    }
    let reply_len = reads.iter().map(|read| Framing::Tcp.frame_len(3 + read.bytes())).sum();
    let mut request = Request::read(&sent, reply_len, turnaround).once();
    if reads.iter().any(|read| read.is_secret()) {
        request = request.secret();
    }
    let parse = |input: &[u8]| match tcp_frames(input).count() < reads.len() {
        true => Step::Wait,
        false => Step::Done(match_up(input, address, first, reads)),
    };
    link.exchange(&request, parse).await
}

/// The reply to each read. They may have come in any order.
fn match_up(input: &[u8], address: u8, first: u16, reads: &[Span]) -> Result<Vec<Reply>, Error> {
    let mixed_up = || Error::Damaged("the replies do not match the requests".into());
    let mut replies: Vec<Option<Reply>> = vec![None; reads.len()];
    for (transaction, body) in tcp_frames(input) {
        let place = usize::from(transaction.wrapping_sub(first));
        let (Some(read), Some(slot @ None)) = (reads.get(place), replies.get_mut(place)) else {
            return Err(mixed_up());
        };
        let reply = codec::decode_read(*read, body).map_err(|_| mixed_up())?;
        match reply {
            _ if body.first() != Some(&address) => return Err(mixed_up()),
            Ok(_) if body.len() != 3 + read.bytes() => return Err(mixed_up()),
            Err(exception) if !exception.is_refusal() => return Err(exception.into()),
            reply => *slot = Some(reply),
        }
    }
    replies.into_iter().map(|reply| reply.ok_or_else(mixed_up)).collect()
}
