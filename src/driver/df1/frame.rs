//! Full-duplex DF1 on the wire: DLE STX, a message with each DLE doubled, DLE ETX and the BCC.

pub const DLE: u8 = 0x10;
pub const STX: u8 = 0x02;
const ETX: u8 = 0x03;
const ENQ: u8 = 0x05;
pub const ACK: u8 = 0x06;
pub const NAK: u8 = 0x15;
/// NAK as some Allen-Bradley documents print it.
const OTHER_NAK: u8 = 0x0F;

/// The two's complement of the message's sum.
pub fn bcc(message: &[u8]) -> u8 {
    message.iter().fold(0, |sum: u8, byte| sum.wrapping_sub(*byte))
}

pub fn encode(message: &[u8]) -> Vec<u8> {
    let mut frame = Vec::with_capacity(message.len() + 8);
    frame.extend([DLE, STX]);
    for byte in message {
        frame.extend(std::iter::repeat_n(*byte, if *byte == DLE { 2 } else { 1 }));
    }
    frame.extend([DLE, ETX, bcc(message)]);
    frame
}

/// What the bytes at the start of the input are.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Symbol {
    Ack,
    Nak,
    Enquiry,
    /// A whole frame's message, and its BCC as sent.
    Frame(Vec<u8>, u8),
    /// A frame that another control code cuts off.
    Broken,
    Noise,
}

/// The first symbol and its length, or `None` until it is whole.
pub fn next(input: &[u8]) -> Option<(Symbol, usize)> {
    match input {
        [] | [DLE] => None,
        [DLE, STX, ..] => {
            let mut message = Vec::with_capacity(input.len());
            let (bcc, len) = walk(input, |_, byte| message.push(byte))?;
            Some((bcc.map_or(Symbol::Broken, |bcc| Symbol::Frame(message, bcc)), len))
        }
        [DLE, ACK, ..] => Some((Symbol::Ack, 2)),
        [DLE, NAK | OTHER_NAK, ..] => Some((Symbol::Nak, 2)),
        [DLE, ENQ, ..] => Some((Symbol::Enquiry, 2)),
        _ => Some((Symbol::Noise, 1)),
    }
}

/// Gives `take` the position and value of each message byte of the frame that starts the input. Returns its BCC,
/// unless it is cut off, and its length.
pub fn walk(input: &[u8], mut take: impl FnMut(usize, u8)) -> Option<(Option<u8>, usize)> {
    let mut at = 2;
    loop {
        match *input.get(at..)? {
            [] | [DLE] | [DLE, ETX] => return None,
            [DLE, ETX, bcc, ..] => return Some((Some(bcc), at + 3)),
            [DLE, DLE, ..] => {
                take(at, DLE);
                at += 2;
            }
            // The other direction's acknowledgements may come inside a frame.
            [DLE, ACK | NAK | OTHER_NAK, ..] => at += 2,
            [DLE, ..] => return Some((None, at)),
            [byte, ..] => {
                take(at, byte);
                at += 1;
            }
        }
    }
}
