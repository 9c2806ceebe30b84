//! What a driver hands to the link, and what its parser hands back.

use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use super::Error;

/// A frame to send, and what to expect of its reply.
#[derive(Debug, Clone)]
pub struct Request<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) reply_len: usize,
    pub(super) turnaround: Duration,
    pub(super) gap: Duration,
    pub(super) writes: bool,
    pub(super) mirrored: bool,
    pub(super) secret: bool,
    pub(super) send_at: Option<Instant>,
}

impl<'a> Request<'a> {
    /// A request that changes nothing. The timeout follows from the longest reply and from `turnaround`, the
    /// longest that the meter may take to start it.
    pub fn read(bytes: &'a [u8], reply_len: usize, turnaround: Duration) -> Self {
        let gap = Duration::ZERO;
        Self {
            bytes,
            reply_len,
            turnaround,
            gap,
            writes: false,
            mirrored: false,
            secret: false,
            send_at: None,
        }
    }

    /// A request that changes the meter. Once one is on the wire, its command is no longer `refused` and no
    /// longer gives way.
    pub fn write(bytes: &'a [u8], reply_len: usize, turnaround: Duration) -> Self {
        Self { writes: true, ..Self::read(bytes, reply_len, turnaround) }
    }

    /// The line must then stay silent for `gap`.
    pub fn gap(self, gap: Duration) -> Self {
        Self { gap, ..self }
    }

    /// Its reply is the same bytes, and so looks like an adapter's echo.
    pub fn mirrored(self) -> Self {
        Self { mirrored: true, ..self }
    }

    /// It or its reply holds a password, so a trace hides whatever it cannot decode.
    pub fn secret(self) -> Self {
        Self { secret: true, ..self }
    }

    /// It is held back so that its last byte arrives at `aim`.
    pub fn aimed(self, aim: Aim) -> Self {
        Self { send_at: Some(aim.send_at), ..self }
    }
}

/// A second boundary for a clock write to arrive at.
#[derive(Debug, Clone, Copy)]
pub struct Aim {
    /// The time to put in the frame.
    pub time: Timestamp,
    pub(super) send_at: Instant,
}

/// What a parser makes of all that has been heard since the request, less our echo and what it has consumed.
/// The input may start with noise or another meter's frame, and may end anywhere.
#[derive(Debug)]
#[non_exhaustive]
pub enum Step<T> {
    /// No reply yet.
    Wait,
    /// No good reply yet, and a whole bad one, for this reason. The exchange fails if the line then goes quiet.
    Damaged(String),
    /// Drop this many bytes, send these (if any; the timeout starts again), and ask again.
    Consume(usize, Vec<u8>),
    /// The exchange is over.
    Done(Result<T, Error>),
    /// The exchange is over once these bytes, an acknowledgement, are sent.
    DoneWith(Result<T, Error>, Vec<u8>),
}
