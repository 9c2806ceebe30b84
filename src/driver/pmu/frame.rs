//! The three Modbus framings, and how a reply is found among noise.
//!
//! A *body* is what all three share: the address, the function and its data.

use crate::driver::Step;

const CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS);

/// The transaction id, protocol id and length that come before a body on Modbus TCP.
pub const TCP_HEADER: usize = 6;
pub const READ: u8 = 3;
pub const READ_INPUT: u8 = 4;
pub const WRITE: u8 = 16;
/// Set in the function of a reply that says no.
pub const EXCEPTION: u8 = 0x80;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Framing {
    Rtu,
    Ascii,
    Tcp,
}

impl Framing {
    /// The most registers in one request.
    pub fn max_registers(self) -> u16 {
        if self == Self::Ascii { 60 } else { 120 }
    }

    /// The length of the frame around a body of `body` bytes.
    pub fn frame_len(self, body: usize) -> usize {
        match self {
            Self::Rtu => body + 2,
            Self::Ascii => 2 * body + 5,
            Self::Tcp => body + TCP_HEADER,
        }
    }

    /// The bytes of a read of `count` registers, in both directions.
    pub fn read_len(self, count: u16) -> usize {
        self.frame_len(6) + self.frame_len(3 + 2 * usize::from(count))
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

fn tcp_header(transaction: u16, body: usize) -> [u8; TCP_HEADER] {
    let ([a, b], [c, d]) = (transaction.to_be_bytes(), (body as u16).to_be_bytes());
    [a, b, 0, 0, c, d]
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
    /// The length of the body.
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

    fn candidate(&self, input: &[u8], head: &[u8], len: usize) -> Candidate {
        let starts = match self.framing {
            Framing::Rtu => input.starts_with(head),
            Framing::Tcp => input
                .strip_prefix(&tcp_header(self.transaction, len))
                .is_some_and(|body| body.starts_with(head)),
            Framing::Ascii => {
                let digits = input.strip_prefix(b":").and_then(|digits| digits.get(..2 * head.len()));
                digits.and_then(unhex).is_some_and(|start| start == head)
            }
        };
        if !starts {
            return Candidate::No;
        }
        let Some(frame) = input.get(..self.framing.frame_len(len)) else { return Candidate::Partial };
        let (body, problem) = match self.framing {
            Framing::Rtu => {
                let body = frame.split_last_chunk().filter(|(body, sum)| crc(body) == **sum);
                (body.map(|(body, _)| body.to_vec()), "the CRC is wrong")
            }
            Framing::Tcp => (frame.get(TCP_HEADER..).map(<[u8]>::to_vec), "it is cut short"),
            Framing::Ascii => {
                let bytes = frame.strip_suffix(b"\r\n").and_then(|line| unhex(line.get(1..)?));
                let body = bytes.and_then(|mut body| (body.pop()? == lrc(&body)).then_some(body));
                (body, "the LRC is wrong")
            }
        };
        body.map_or(Candidate::Bad(problem), Candidate::Whole)
    }
}
