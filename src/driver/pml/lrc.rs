//! The frame of the 4700 and the PM172: sync, family, message type, length, data and LRC.
//!
//! Only the family byte tells the two apart, and some message types are a read on one and a write on the other.

use crate::driver::Step;

pub const REQUEST: u8 = 0x14;
pub const REPLY: u8 = 0x27;
/// The bytes before the data.
pub const HEADER: usize = 4;
/// The bytes around the data.
pub const FRAMING: usize = HEADER + 1;

/// The inverted sum of the bytes after the sync byte.
pub fn lrc(bytes: &[u8]) -> u8 {
    !bytes.iter().skip(1).fold(0, |sum: u8, byte| sum.wrapping_add(*byte))
}

/// A request whose data is `address` and then `body`. No request comes near the limit of 255 bytes.
pub fn request(family: u8, kind: u8, address: &[u8], body: &[u8]) -> Vec<u8> {
    let mut frame = Vec::with_capacity(FRAMING + address.len() + body.len());
    frame.extend([REQUEST, family, kind, (address.len() + body.len()) as u8]);
    frame.extend(address.iter().chain(body));
    frame.push(lrc(&frame));
    frame
}

/// A whole frame, good or bad.
#[derive(Debug, Clone, Copy)]
pub struct Frame<'a> {
    pub kind: u8,
    pub data: &'a [u8],
    /// The LRC as sent, and as it should be.
    pub lrc: (u8, u8),
}

impl<'a> Frame<'a> {
    /// The frame at the start of `bytes`, once all of it is there.
    pub fn at_start(bytes: &'a [u8]) -> Option<Self> {
        let [_, _, kind, len] = *bytes.first_chunk()?;
        let (sent, summed) = bytes.get(..FRAMING + usize::from(len))?.split_last()?;
        Some(Self { kind, data: summed.get(HEADER..)?, lrc: (*sent, lrc(summed)) })
    }

    pub fn problem(&self) -> Option<String> {
        let (sent, right) = self.lrc;
        (sent != right).then(|| format!("the LRC is {sent:02X}h and should be {right:02X}h"))
    }
}

/// The data of the reply of this family and type that starts with `address` and has a length that `fits`.
pub fn reply(
    input: &[u8],
    family: u8,
    kind: u8,
    address: &[u8],
    fits: impl Fn(usize) -> bool,
) -> Step<Vec<u8>> {
    let (mut rest, mut damage, mut under_way) = (input, None, false);
    while let Some((_, after)) = rest.split_first() {
        let candidate = std::mem::replace(&mut rest, after);
        if !candidate.starts_with(&[REPLY, family]) {
            continue;
        }
        let Some(frame) = Frame::at_start(candidate) else {
            under_way = true;
            continue;
        };
        let (ours, len) = (frame.kind == kind && frame.data.starts_with(address), frame.data.len());
        if frame.lrc.0 != frame.lrc.1 {
            // Noise can look like a header, so the true frame may start inside this one. The text leaves out
            // the LRC, which would give away part of a password.
            damage = damage.or(ours.then(|| "the LRC is wrong".to_owned()));
        } else if ours && fits(len) {
            return Step::Done(Ok(frame.data.to_vec()));
        } else {
            damage = damage.or(ours.then(|| format!("{len} bytes of data do not fit message {kind:02X}h")));
            rest = candidate.get(FRAMING + len..).unwrap_or_default();
        }
    }
    damage.filter(|_| !under_way).map_or(Step::Wait, Step::Damaged)
}
