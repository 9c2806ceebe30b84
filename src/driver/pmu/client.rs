//! Reads and writes registers over the link, and opens and closes the password lock.

use std::time::Duration;

use tokio_modbus::Request as Pdu;

use super::codec;
use super::frame::{Expected, Framing};
use super::registers::{self, AUTHORIZATION, MODEL_ID, split};
use crate::driver::{Aim, Error, Link, Request};

const READ_TURNAROUND: Duration = Duration::from_millis(150);
/// A write may go to flash before it is answered.
const WRITE_TURNAROUND: Duration = Duration::from_millis(600);
/// Modbus RTU's gap between frames is 3.5 characters, and no less than this.
const SHORTEST_GAP: Duration = Duration::from_micros(1750);
/// Address, function, first register, count and byte count.
pub const WRITE_HEAD: usize = 7;
/// How often the meter may refuse the zero that locks it before we stop asking.
const LOCK_TRIES: u8 = 5;

/// What a request does to the meter.
#[derive(Debug, Clone, Copy)]
pub enum Effect {
    /// It reads, unlocks, or chooses what a later read gives.
    Nothing,
    Change,
    /// A change that is held back until its time.
    ChangeAt(Aim),
}

/// It has no `Debug`, since it holds the password.
pub struct Client {
    pub framing: Framing,
    address: u8,
    transaction: u16,
    password: Option<u32>,
    /// Above zero while the password may have reached the meter, and no zero is known to have followed it.
    lock_tries: u8,
}

impl Client {
    pub fn new(framing: Framing, address: u8, password: Option<u32>) -> Self {
        Self { framing, address, transaction: 0, password, lock_tries: 0 }
    }

    /// The only use of function 04, so that no other reply is like its own.
    pub async fn ping(&mut self, link: &mut Link) -> Result<(), Error> {
        let body = codec::encode(self.framing, self.address, Pdu::ReadInputRegisters(MODEL_ID, 1))?;
        self.exchange(link, &body, Some(1), Effect::Nothing, false).await.map(drop)
    }

    /// Exactly `count` registers, in one request.
    pub async fn read(&mut self, link: &mut Link, first: u16, count: u16) -> Result<Vec<u16>, Error> {
        let body = codec::encode(self.framing, self.address, Pdu::ReadHoldingRegisters(first, count))?;
        self.exchange(link, &body, Some(count), Effect::Nothing, registers::is_secret(first, count.into()))
            .await
    }

    /// Exactly `count` registers, in as many requests as it takes.
    pub async fn read_all(&mut self, link: &mut Link, first: u16, count: u16) -> Result<Vec<u16>, Error> {
        let (mut words, most) = (Vec::new(), self.framing.max_registers());
        for done in (0..count).step_by(most.into()) {
            words.extend(self.read(link, first.saturating_add(done), most.min(count - done)).await?);
        }
        Ok(words)
    }

    pub async fn read_long(&mut self, link: &mut Link, first: u16) -> Result<u32, Error> {
        Ok(registers::long(&self.read(link, first, 2).await?, 0))
    }

    /// Always function 16: the reply to function 06 is its request, and so looks like an adapter's echo.
    pub async fn write(
        &mut self,
        link: &mut Link,
        first: u16,
        words: &[u16],
        effect: Effect,
    ) -> Result<(), Error> {
        // tokio-modbus logs each request, so it is never shown a password.
        let secret = registers::is_secret(first, words.len());
        let shown = if secret { vec![0; words.len()].into() } else { words.into() };
        let mut body = codec::encode(self.framing, self.address, Pdu::WriteMultipleRegisters(first, shown))?;
        if secret {
            body.truncate(WRITE_HEAD);
            body.extend(words.iter().flat_map(|word| word.to_be_bytes()));
        }
        self.exchange(link, &body, None, effect, secret).await.map(drop)
    }

    /// The next second boundary that a write of `count` registers can reach.
    pub fn aim(&self, link: &Link, count: usize) -> Aim {
        link.aim(self.framing.frame_len(WRITE_HEAD + 2 * count))
    }

    /// Makes changes in order, under the password, and stops at the first that fails.
    pub async fn change(&mut self, link: &mut Link, writes: &[(u16, Vec<u16>)]) -> Result<(), Error> {
        self.unlock(link).await?;
        let mut result = Ok(());
        for (first, words) in writes {
            result = self.write(link, *first, words, Effect::Change).await;
            if result.is_err() {
                break;
            }
        }
        self.lock(link).await;
        result
    }

    /// Gives the password, if there is one. `lock` must follow, whatever happens in between.
    pub async fn unlock(&mut self, link: &mut Link) -> Result<(), Error> {
        let Some(password) = self.password else { return Ok(()) };
        self.lock_tries = LOCK_TRIES;
        let result = self.write(link, AUTHORIZATION, &split(password), Effect::Nothing).await;
        if result.is_err() {
            self.lock(link).await;
        }
        result
    }

    /// Zeroes the password if it was given. A failure here must not hide the outcome of the write before it, so
    /// the zero stays owed, and the next ping or poll sends it.
    pub async fn lock(&mut self, link: &mut Link) {
        if self.lock_tries > 0 {
            match Box::pin(self.write(link, AUTHORIZATION, &[0, 0], Effect::Nothing)).await {
                Ok(()) => self.lock_tries = 0,
                Err(Error::Refused(_)) => self.lock_tries -= 1,
                Err(_) => {}
            }
        }
    }

    /// `count` is the length of a read, or nothing for a write.
    async fn exchange(
        &mut self,
        link: &mut Link,
        body: &[u8],
        count: Option<u16>,
        effect: Effect,
        secret: bool,
    ) -> Result<Vec<u16>, Error> {
        self.transaction = self.transaction.wrapping_add(1);
        let (framing, transaction) = (self.framing, self.transaction);
        let sent = framing.wrap(body, transaction);
        let mut echo = body.first_chunk::<6>().copied().unwrap_or_default();
        let (head, len, turnaround) = match count {
            Some(count) => {
                echo[2] = (2 * count) as u8;
                (&echo[..3], 3 + 2 * usize::from(count), READ_TURNAROUND)
            }
            None => (&echo[..], echo.len(), WRITE_TURNAROUND),
        };
        let reply_len = framing.frame_len(len);
        let mut request = match effect {
            Effect::Nothing => Request::read(&sent, reply_len, turnaround),
            Effect::Change => Request::write(&sent, reply_len, turnaround),
            Effect::ChangeAt(aim) => Request::write(&sent, reply_len, turnaround).aimed(aim),
        };
        if framing == Framing::Rtu {
            request = request.gap(SHORTEST_GAP.max(link.wire_time(7) / 2));
        }
        if secret {
            request = request.secret();
        }
        let expected = Expected { framing, transaction, sent: &sent, head, len };
        codec::decode(framing, &link.exchange(&request, |input| expected.find(input)).await?)
    }
}

/// Nothing, if the meter refuses a block that it need not have.
pub fn optional<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error::Refused(_)) => Ok(None),
        other => other.map(Some),
    }
}
