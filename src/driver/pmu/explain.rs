//! Takes a Modbus frame apart for people.

use std::ops::Range;

use super::client::WRITE_HEAD;
use super::codec::exception;
use super::frame::{self, EXCEPTION, Framing, READ, READ_INPUT, TCP_HEADER, WRITE};
use super::points::{self, Point};
use super::profile::Profile;
use super::registers::{self as at, is_secret, long, word};
use super::scale::Unit;
use super::setup;
use crate::driver::Explained;
use crate::model::Value;

const WRITE_ONE: u8 = 6;
const LOOP_BACK: u8 = 8;
const MASK_WRITE: u8 = 22;
const LONGEST_BODY: usize = 254;

/// Registers that are in no table of values or setup.
const NAMES: &[(u16, &str)] = &[
    (at::SYNCHROPHASOR, "frame number"),
    (at::SYNCHROPHASOR + 2, "frame time, UTC seconds"),
    (at::SYNCHROPHASOR + 4, "frame time, microseconds"),
    (at::SYNCHROPHASOR + 6, "time quality"),
    (at::SYNCHROPHASOR + 10, "frame status"),
    (at::SYNCHROPHASOR + 12, "frequency or deviation, mHz"),
    (at::CLEAR_EVENT_FLAGS, "event flags to keep"),
    (at::OPERATE_RELAYS, "relays to operate"),
    (at::RELEASE_RELAYS, "relays to release"),
    (at::LOCAL_RELAYS, "relays without direct control"),
    (at::PULSE_RELAYS, "relays in pulse mode"),
    (at::NEW_RECORDS, "logs with new records"),
    (at::IDENTIFICATION, "serial number"),
    (at::MODEL_ID, "model"),
    (at::CLOCK, "clock, local seconds"),
];

/// A frame with its framing taken off.
struct Opened {
    framing: Framing,
    body: Vec<u8>,
    len: usize,
    problem: Option<String>,
}

pub fn explain(input: &[u8], request: Option<&[u8]>) -> Option<Explained> {
    let frame = open(input)?;
    let &[address, function, ref data @ ..] = frame.body.as_slice() else { return None };
    let mut out = Explained { len: frame.len, problem: frame.problem.clone(), ..Explained::default() };
    out.note(frame.span(0..1), "address", address);
    out.note(frame.span(1..2), "function", function);
    let heading = frame::registers(data);
    let (first, count) = (word(&heading, 0), word(&heading, 1));
    // Where registers start in the body, and the first one's address if it is known.
    let mut registers = None;
    let what = match (function, data) {
        (EXCEPTION.., [code, ..]) => format!("refusal from {address}: {}", exception(*code)),
        (READ | READ_INPUT, [_, _, _, _]) => format!("read of {count} registers at {first}, to {address}"),
        (READ | READ_INPUT, [bytes, ..]) => {
            registers = Some((3, request.and_then(|request| asked(request, address, function, *bytes))));
            format!("{} registers from {address}", bytes / 2)
        }
        (WRITE, [_, _, _, _]) if frame.problem.is_none() => {
            format!("{count} registers written at {first}, from {address}")
        }
        (WRITE, _) => {
            registers = Some((WRITE_HEAD, Some(first)));
            format!("write of {count} registers at {first}, to {address}")
        }
        (WRITE_ONE | MASK_WRITE, _) => {
            registers = Some((4, Some(first)));
            format!("write of register {first}, to or from {address}")
        }
        (LOOP_BACK, _) => format!("loop-back test, to or from {address}"),
        _ => format!("frame, to or from {address}"),
    };
    let framing = match frame.framing {
        Framing::Rtu => "RTU",
        Framing::Ascii => "ASCII",
        Framing::Tcp => "TCP",
    };
    out.summary = format!("Modbus {framing} {what}");
    if let Some((start, first)) = registers {
        let words = frame::registers(frame.body.get(start..).unwrap_or_default());
        // Damage may have moved a password to another address, so a bad write shows none of its data.
        let bad_write = frame.problem.is_some() && !matches!(function, READ | READ_INPUT);
        if bad_write || first.is_some_and(|first| is_secret(first, words.len())) {
            let hidden = frame.span(start..start).start..frame.len;
            out.note(hidden.clone(), if bad_write { "data" } else { "password" }, "hidden");
            out.secrets.push(hidden);
        } else {
            for (offsets, name, value) in fields(first, &words) {
                out.note(frame.span(start + 2 * offsets.start..start + 2 * offsets.end), name, value);
            }
        }
    }
    Some(out)
}

/// The first register that `request` reads, if a reply of `bytes` answers it.
fn asked(request: &[u8], address: u8, function: u8, bytes: u8) -> Option<u16> {
    let body = open(request)?.body;
    let &[first, count] = frame::registers(body.strip_prefix(&[address, function])?).as_slice() else {
        return None;
    };
    (count == u16::from(bytes / 2)).then_some(first)
}

/// Each field among `words`: its offsets, name and value. A register that no table names is given by its number.
fn fields(first: Option<u16>, words: &[u16]) -> Vec<(Range<usize>, String, String)> {
    let Some(first) = first else {
        return words
            .iter()
            .enumerate()
            .map(|(n, word)| (n..n + 1, format!("register +{n}"), word.to_string()))
            .collect();
    };
    let mut found = Vec::new();
    let mut add = |register: u32, width: usize, name: &dyn Fn() -> String, value: &dyn Fn(u16) -> String| {
        let offset = register.checked_sub(first.into()).map(|offset| offset as usize);
        if let Some(offset) = offset.filter(|offset| offset + width <= words.len()) {
            found.push((offset..offset + width, name(), value(offset as u16)));
        }
    };
    for block in points::blocks() {
        for point in block.points() {
            let value = |offset| match block.width {
                1 => format!("{}, a share of its scale", word(words, offset)),
                _ => show(&point, long(words, offset)),
            };
            add(point.register.into(), block.width.into(), &|| point.metric.to_string(), &value);
        }
    }
    for (register, name) in NAMES {
        add((*register).into(), 2, &|| (*name).into(), &|offset| long(words, offset).to_string());
    }
    for section in setup::sections(&Profile::default()) {
        for field in section.fields {
            let value = |offset| field.show(&setup::get(&section, field, words, offset)).to_string();
            let name = || format!("{}.{}", section.name, field.name);
            add(section.at + u32::from(field.at), field.width.into(), &name, &value);
        }
    }
    for (n, word) in words.iter().enumerate() {
        if !found.iter().any(|(offsets, ..)| offsets.contains(&n)) {
            found.push((n..n + 1, format!("register {}", usize::from(first) + n), word.to_string()));
        }
    }
    found.sort_by_key(|(offsets, ..)| offsets.start);
    found
}

/// A frame does not carry the PT ratio or the register format, so each reading that fits is given.
fn show(point: &Point, raw: u32) -> String {
    let (unit, float) = (point.metric.unit(), f32::from_bits(raw));
    let scaled = |direct| Value::decimal(raw.cast_signed(), point.unit.exponent(direct));
    let text = match point.unit {
        Unit::Bit => (raw >> point.bit & 1 == 1).to_string(),
        Unit::Bitmap => format!("{raw:08X}h"),
        _ if (0.01..1e9).contains(&float.abs()) => format!("{float}, as a float"),
        kind if kind.follows_pt() => {
            format!("{} {unit}, or with a PT {} {unit}", scaled(true), scaled(false))
        }
        _ => format!("{} {unit}", scaled(true)),
    };
    text.trim_end().into()
}

impl Opened {
    /// Where bytes of the body are in the frame.
    fn span(&self, body: Range<usize>) -> Range<usize> {
        let place = |n: usize| match self.framing {
            Framing::Rtu => n,
            Framing::Ascii => 1 + 2 * n,
            Framing::Tcp => TCP_HEADER + n,
        };
        place(body.start).min(self.len)..place(body.end).min(self.len)
    }
}

/// The first framing in which the input is good, or else the first that it starts like.
fn open(input: &[u8]) -> Option<Opened> {
    let frames = [open_ascii(input), open_tcp(input), open_rtu(input)].into_iter().flatten();
    frames.min_by_key(|frame| frame.problem.is_some())
}

/// The lengths that a body which starts like this can have, as a request and as a reply.
fn lengths(body: &[u8]) -> Option<[usize; 2]> {
    let counted = |at: usize| at + 1 + usize::from(body.get(at).copied().unwrap_or(0));
    let function = *body.get(1)?;
    let lengths = match function & !EXCEPTION {
        READ | READ_INPUT => [6, counted(2)],
        WRITE => [counted(WRITE_HEAD - 1), 6],
        WRITE_ONE | LOOP_BACK => [6; 2],
        MASK_WRITE => [8; 2],
        _ => return None,
    };
    Some(if function & EXCEPTION == 0 { lengths } else { [3; 2] })
}

fn cut_short(has: usize, needs: usize) -> Option<String> {
    (has < needs).then(|| format!("it is cut short: {has} of {needs} bytes"))
}

fn open_rtu(input: &[u8]) -> Option<Opened> {
    let lengths = lengths(input).filter(|_| matches!(input.first(), Some(1..=247)))?;
    let sums = |len: usize| Some((input.get(len..len + 2)?, frame::crc(input.get(..len)?)));
    let good = lengths.into_iter().find(|len| sums(*len).is_some_and(|(found, right)| found == right));
    let nearest = lengths.into_iter().min_by_key(|len| (len + 2).abs_diff(input.len()))?;
    // Only the longer form of a write holds data, which must not be left over for the next frame.
    let len =
        good.unwrap_or(if input.get(1) == Some(&WRITE) && input.len() > 8 { lengths[0] } else { nearest });
    let problem = match sums(len) {
        Some((found, right)) if found == right => None,
        // The right CRC of a write would tell of its data.
        Some(_) if !matches!(input.get(1), Some(&(READ | READ_INPUT))) => Some("the CRC is wrong".into()),
        Some((found, right)) => Some(format!("the CRC is {found:02X?} and should be {right:02X?}")),
        None => cut_short(input.len(), len + 2),
    };
    let body = input.iter().take(len).copied().collect();
    Some(Opened { framing: Framing::Rtu, body, len: input.len().min(len + 2), problem })
}

fn open_tcp(input: &[u8]) -> Option<Opened> {
    let &[_, _, 0, 0, 0, len, ref rest @ ..] = input else { return None };
    let (len, fits) = (usize::from(len), lengths(rest)?);
    let body: Vec<u8> = rest.iter().take(len).copied().collect();
    let misfit = || (!fits.contains(&len)).then(|| format!("a length of {len} does not fit its function"));
    let problem = cut_short(input.len(), TCP_HEADER + len).or_else(misfit);
    (3..=LONGEST_BODY).contains(&len).then(|| Opened {
        framing: Framing::Tcp,
        len: TCP_HEADER + body.len(),
        body,
        problem,
    })
}

fn open_ascii(input: &[u8]) -> Option<Opened> {
    let text = input.strip_prefix(b":")?;
    let pairs = text.chunks_exact(2).take(LONGEST_BODY + 1);
    let mut body: Vec<u8> = pairs.map_while(frame::unhex).flatten().collect();
    lengths(&body)?;
    let whole = text.get(2 * body.len()..).is_some_and(|end| end.starts_with(b"\r\n"));
    let problem = if !whole {
        Some("it is not pairs of hex digits up to CR LF".into())
    } else {
        (body.pop()? != frame::lrc(&body)).then(|| "the LRC is wrong".into())
    };
    let len = input.iter().position(|byte| *byte == b'\n').map_or(input.len(), |end| end + 1);
    Some(Opened { framing: Framing::Ascii, body, len, problem })
}
