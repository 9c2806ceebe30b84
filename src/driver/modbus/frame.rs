//! The three Modbus framings, and how a reply is found among noise.
//!
//! A *body* is what all three share: the address, the function and its data.

use crate::driver::DriverConfig;
use crate::link::{Error, Step};

const CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS);

/// The transaction id, protocol id and length that come before a body on Modbus TCP.
pub const TCP_HEADER: usize = 6;
/// The most bytes that a reply may have beyond what was asked for.
const MOST_SURPLUS: usize = 16;
pub const LONGEST_BODY: usize = 254;
/// The address, function, first register, count and byte count of function 16.
pub const WRITE_HEAD: usize = 7;

// The functions, besides the four that read a `Table`.
pub const WRITE_COIL: u8 = 5;
pub const WRITE_ONE: u8 = 6;
pub const READ_STATUS: u8 = 7;
pub const LOOP_BACK: u8 = 8;
pub const WRITE: u8 = 16;
pub const SERVER_ID: u8 = 17;
pub const MASK_WRITE: u8 = 22;
pub const DEVICE_ID: u8 = 43;
/// Set in the function of a reply that says no.
pub const EXCEPTION: u8 = 0x80;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Framing {
    Rtu,
    Ascii,
    Tcp,
}

impl Framing {
    /// The framing that a meter's port and its `framing` setting ask for.
    pub fn of(config: &DriverConfig) -> Result<Self, String> {
        match (config.modbus_tcp, Self::is_text(config)) {
            (true, true) => Err("framing = \"ascii\" needs a serial or tcp:// port".into()),
            (true, false) => Ok(Self::Tcp),
            (false, true) => Ok(Self::Ascii),
            (false, false) => Ok(Self::Rtu),
        }
    }

    pub fn is_text(config: &DriverConfig) -> bool {
        config.is("framing", "ascii")
    }

    /// The length of the frame around a body of `body` bytes.
    pub fn frame_len(self, body: usize) -> usize {
        match self {
            Self::Rtu => body + 2,
            Self::Ascii => 2 * body + 5,
            Self::Tcp => body + TCP_HEADER,
        }
    }

    /// The bytes of a read of `bytes` of data, in both directions.
    pub fn read_len(self, bytes: usize) -> usize {
        self.frame_len(6) + self.frame_len(3 + bytes)
    }

    /// Frames a body. Only Modbus TCP uses `transaction`.
    pub fn wrap(self, body: &[u8], transaction: u16) -> Vec<u8> {
        match self {
            Self::Rtu => [body, &crc(body)].concat(),
            Self::Ascii => {
                let digits: String =
                    body.iter().chain(&[lrc(body)]).map(|byte| format!("{byte:02X}")).collect();
                format!(":{digits}\r\n").into_bytes()
            }
            Self::Tcp => [&tcp_header(transaction, body.len()), body].concat(),
        }
    }
}

/// The CRC of an RTU frame, as it goes on the wire.
pub fn crc(body: &[u8]) -> [u8; 2] {
    CRC.checksum(body).to_le_bytes()
}

pub fn lrc(body: &[u8]) -> u8 {
    body.iter().fold(0, |sum: u8, byte| sum.wrapping_sub(*byte))
}

/// The bytes that upper-case hex digits stand for.
pub fn unhex(digits: &[u8]) -> Option<Vec<u8>> {
    let digit = |digit: u8| b"0123456789ABCDEF".iter().zip(0..).find(|(d, _)| **d == digit).map(|(_, n)| n);
    let (pairs, []) = digits.as_chunks() else { return None };
    pairs.iter().map(|&[high, low]| Some(digit(high)? * 16_u8 + digit(low)?)).collect()
}

/// Registers from the bytes of a body.
pub fn registers(bytes: &[u8]) -> Vec<u16> {
    bytes.as_chunks().0.iter().map(|pair| u16::from_be_bytes(*pair)).collect()
}

pub fn tcp_header(transaction: u16, body: usize) -> [u8; TCP_HEADER] {
    let ([a, b], [c, d]) = (transaction.to_be_bytes(), (body as u16).to_be_bytes());
    [a, b, 0, 0, c, d]
}

/// The transaction id and body of each whole Modbus TCP frame, up to the first thing that is none.
pub fn tcp_frames(mut input: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let &[high, low, 0, 0, 0, len, ref rest @ ..] = input else { return None };
        let body;
        (body, input) = rest.split_at_checked(len.into())?;
        Some((u16::from_be_bytes([high, low]), body))
    })
}

/// The length of the reply whose body starts like this. While too little of it is there to tell, it is the least
/// that the length can be, which is more than is there.
pub fn reply_len(body: &[u8]) -> usize {
    let counted = |at: usize| at + 1 + usize::from(body.get(at).copied().unwrap_or(0));
    match body.get(1) {
        None | Some(&READ_STATUS | EXCEPTION..) => 3,
        Some(1..=4 | &SERVER_ID) => counted(2),
        Some(&MASK_WRITE) => 8,
        // Each object is an id, a length and that many bytes.
        Some(&DEVICE_ID) => (0..body.get(7).copied().unwrap_or(0)).fold(8, |at, _| counted(at + 1)),
        Some(_) => 6,
    }
}

/// What the reply to one request must look like.
#[derive(Debug)]
pub struct Expected<'a> {
    pub framing: Framing,
    pub transaction: u16,
    /// The request as sent.
    pub sent: &'a [u8],
    /// How the body starts: address, function, and a read's byte count or a write's echo.
    pub head: &'a [u8],
    /// The shortest that the body may be.
    pub len: usize,
}

enum Candidate {
    No,
    Partial,
    Bad(&'static str),
    Whole(Vec<u8>),
}

impl Expected<'_> {
    /// The body of the first whole, checked reply or exception in `input`.
    pub fn find(&self, input: &[u8]) -> Step<Vec<u8>> {
        let &[address, function, ..] = self.head else { return Step::Wait };
        let refusal = [address, function | EXCEPTION];
        let mut damage = None;
        for rest in (0..input.len()).filter_map(|at| input.get(at..)) {
            for (head, len) in [(self.head, self.len), (&refusal, 3)] {
                match self.candidate(rest, head, len) {
                    Candidate::No => {}
                    // The data of a reply that is under way must not be searched for a shorter frame.
                    Candidate::Partial => return Step::Wait,
                    // A write's echo starts like its reply.
                    Candidate::Bad(_) if self.sent.starts_with(rest) => return Step::Wait,
                    Candidate::Bad(why) => damage = Some(why),
                    Candidate::Whole(body) => return Step::Done(Ok(body)),
                }
            }
        }
        damage.map_or(Step::Wait, |why| Step::Damaged(why.into()))
    }

    /// The same for a read, where `head` is the address and the function.
    ///
    /// A reply with more data than was asked for may answer another request: another master's, or an earlier one
    /// to which a gateway has given this transaction id. It is taken only if the one before it had the same
    /// `surplus` of bytes, as the replies of some firmware always have.
    pub fn find_read(&self, input: &[u8], surplus: &mut usize) -> Step<Vec<u8>> {
        let &[address, function] = self.head else { return Step::Wait };
        let exact = Expected { head: &[address, function, (self.len - 3) as u8], ..*self }.find(input);
        match exact {
            Step::Done(Ok(ref body)) if body.len() == self.len => *surplus = 0,
            Step::Done(_) => {}
            _ => match self.find(input) {
                Step::Done(Ok(body)) if body.len() == self.len + *surplus => return Step::Done(Ok(body)),
                Step::Done(Ok(body)) if (self.len + 1..=self.len + MOST_SURPLUS).contains(&body.len()) => {
                    *surplus = body.len() - self.len;
                    return Step::Done(Err(Error::Damaged("it has more data than was asked for".into())));
                }
                _ => {}
            },
        }
        exact
    }

    fn candidate(&self, input: &[u8], head: &[u8], shortest: usize) -> Candidate {
        let candidate = match self.framing {
            Framing::Rtu => rtu_candidate(input, head),
            Framing::Ascii => ascii_candidate(input, head),
            Framing::Tcp => tcp_candidate(input, head, self.transaction),
        };
        match candidate {
            Candidate::Whole(body) if body.len() < shortest => Candidate::Bad("it is too short"),
            other => other,
        }
    }
}

fn rtu_candidate(input: &[u8], head: &[u8]) -> Candidate {
    if !input.starts_with(head) {
        return Candidate::No;
    }
    match input.get(..reply_len(input) + 2).and_then(<[u8]>::split_last_chunk) {
        Some((body, sum)) if crc(body) == *sum => Candidate::Whole(body.to_vec()),
        Some(_) => Candidate::Bad("the CRC is wrong"),
        None => Candidate::Partial,
    }
}

fn ascii_candidate(input: &[u8], head: &[u8]) -> Candidate {
    let Some(text) = input.strip_prefix(b":") else { return Candidate::No };
    if text.get(..2 * head.len()).and_then(unhex).is_none_or(|start| start != head) {
        return Candidate::No;
    }
    // A colon starts the next frame, so this one has lost its end.
    let Some(line) = text.iter().position(|byte| b"\n:".contains(byte)).and_then(|end| text.get(..=end))
    else {
        return Candidate::Partial;
    };
    let bytes = line.strip_suffix(b"\r\n").and_then(unhex);
    match bytes.as_deref().and_then(<[u8]>::split_last) {
        Some((sum, body)) if *sum == lrc(body) => stated_part(body),
        _ => Candidate::Bad("the LRC is wrong"),
    }
}

fn tcp_candidate(input: &[u8], head: &[u8], transaction: u16) -> Candidate {
    let starts = input.starts_with(&tcp_header(transaction, 0)[..TCP_HEADER - 1])
        && input.get(TCP_HEADER..).is_some_and(|body| body.starts_with(head));
    match starts {
        true => tcp_frames(input).next().map_or(Candidate::Partial, |(_, body)| stated_part(body)),
        false => Candidate::No,
    }
}

/// A body without any bytes that follow its data.
fn stated_part(body: &[u8]) -> Candidate {
    body.get(..reply_len(body))
        .map_or(Candidate::Bad("it is cut short"), |body| Candidate::Whole(body.to_vec()))
}
