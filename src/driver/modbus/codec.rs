//! Has tokio-modbus build requests and decode replies, in memory.
//!
//! Its client has no timeout and, after one late reply, gives each read the data of the read before. So it never
//! sees the port, and each frame gets a fresh codec. That also frees its 16 KiB of buffers between frames.
//!
//! Reads do without it, because fresh codecs would take a sixth of a poll's instructions. A test compares the two.

use std::io::{self, Cursor};
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use futures_util::FutureExt;
use tokio::io::AsyncWrite;
use tokio_modbus::client::{Client, tcp};
use tokio_modbus::{Request, Response, Slave};

use super::exception::Exception;
use super::frame::{Framing, SERVER_ID, TCP_HEADER, WRITE, WRITE_COIL, WRITE_ONE, registers};
use super::span::Span;
use crate::link::Error;

/// The most bytes of data in the reply to a read.
const MOST_DATA: usize = 250;

/// The registers of a read, or the meter's reason for not giving them.
pub type Reply = Result<Vec<u16>, Exception>;

/// The body of `request`.
pub fn encode(address: u8, request: Request<'_>) -> Result<Vec<u8>, Error> {
    let sent = Capture::default();
    // With nothing to read, the call ends as soon as it has written.
    call(address, request, Vec::new(), sent.clone());
    sent.0.get().and_then(|frame| frame.get(TCP_HEADER..)).map(<[u8]>::to_vec).ok_or_else(too_long)
}

/// The body of a read.
pub fn encode_read(address: u8, span: Span) -> Result<[u8; 6], Error> {
    if !(1..=MOST_DATA).contains(&span.bytes()) || span.end() > 1 << 16 {
        return Err(too_long());
    }
    let ([a, b], [c, d]) = (span.first.to_be_bytes(), span.count.to_be_bytes());
    Ok([address, span.table as u8, a, b, c, d])
}

/// What the body of a checked reply says, unless it is to a read.
pub fn decode(body: &[u8]) -> Result<Result<Response, Exception>, Error> {
    if let Some(exception) = Exception::of(body) {
        return Ok(Err(exception));
    }
    let &[address, function, ..] = body else { return Err(not_modbus()) };
    // The codec compares only the function, and the frame finder has compared the rest.
    let request = match function {
        WRITE_COIL => Request::WriteSingleCoil(0, false),
        WRITE_ONE => Request::WriteSingleRegister(0, 0),
        WRITE => Request::WriteMultipleRegisters(0, [0].as_slice().into()),
        SERVER_ID => Request::ReportServerId,
        _ => return Err(not_modbus()),
    };
    call(address, request, Framing::Tcp.wrap(body, 0), Capture::default()).ok_or_else(not_modbus)
}

/// The values of `span` in the body of a checked reply. Any that follow them are dropped.
pub fn decode_read(span: Span, body: &[u8]) -> Result<Reply, Error> {
    if let Some(exception) = Exception::of(body) {
        return Ok(Err(exception));
    }
    let &[_, function, stated, ref data @ ..] = body else { return Err(not_modbus()) };
    let is_whole =
        function == span.table as u8 && (usize::from(stated) == data.len() || data.len() > span.bytes());
    let data = data.get(..span.bytes()).filter(|_| is_whole).ok_or_else(not_modbus)?;
    let bits = data.iter().flat_map(|byte| (0..8).map(move |bit| u16::from(byte >> bit & 1)));
    Ok(Ok(if span.table.holds_bits() { bits.take(span.count.into()).collect() } else { registers(data) }))
}

pub fn not_modbus() -> Error {
    Error::Invalid("it is not a Modbus reply to this request".into())
}

fn too_long() -> Error {
    Error::Unsupported("the request does not fit a Modbus frame".into())
}

/// One call on a fresh client. Every framing borrows the TCP codec, which leaves the checksum to us.
fn call(
    address: u8,
    request: Request<'_>,
    reply: Vec<u8>,
    sent: Capture,
) -> Option<Result<Response, Exception>> {
    let mut client = tcp::attach_slave(tokio::io::join(Cursor::new(reply), sent), Slave(address));
    Some(client.call(request).now_or_never()?.ok()?.map_err(Exception))
}

/// Keeps the one frame that is written to it.
#[derive(Debug, Clone, Default)]
struct Capture(Arc<OnceLock<Vec<u8>>>);

impl AsyncWrite for Capture {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, frame: &[u8]) -> Poll<io::Result<usize>> {
        Poll::Ready(
            self.0.set(frame.to_vec()).map(|()| frame.len()).map_err(|_| io::ErrorKind::WriteZero.into()),
        )
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::driver::modbus::Table;

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn reads_agree_with_tokio_modbus(
            address: u8, function in 1_u8..=4, first in 0_u16..65_000, count in 1_u16..=125, data: [u8; 250],
            (lacking, misstated, answered) in (0_usize..3, 0_u8..3, 1_u8..=4),
        ) {
            let span = Span::new(Table::read_by(function).unwrap(), first, count);
            let request = match span.table {
                Table::Coils => Request::ReadCoils(first, count),
                Table::Discrete => Request::ReadDiscreteInputs(first, count),
                Table::Holding => Request::ReadHoldingRegisters(first, count),
                Table::Input => Request::ReadInputRegisters(first, count),
            };
            prop_assert_eq!(&encode_read(address, span).unwrap()[..], encode(address, request.clone()).unwrap());

            let whole = [&[address, function, span.bytes() as u8], &data[..span.bytes()]].concat();
            let theirs = match call(address, request, Framing::Tcp.wrap(&whole, 0), Capture::default()) {
                Some(Ok(Response::ReadHoldingRegisters(words) | Response::ReadInputRegisters(words))) => words,
                Some(Ok(Response::ReadCoils(bits) | Response::ReadDiscreteInputs(bits))) => {
                    bits.into_iter().take(count.into()).map(u16::from).collect()
                }
                other => panic!("{other:?}"),
            };
            prop_assert_eq!(decode_read(span, &whole), Ok(Ok(theirs)));

            let mut other = whole[..whole.len() - lacking].to_vec();
            other[1] = answered;
            other.iter_mut().skip(2).take(1).for_each(|stated| *stated ^= misstated);
            prop_assert_eq!(decode_read(span, &other).is_ok(), other == whole);
        }
    }
}
