//! Has tokio-modbus build requests and decode replies, in memory.
//!
//! Its client has no timeout and, after one late reply, gives each read the data of the read before. So it never
//! sees the port, and each frame gets a fresh codec. That also frees its 16 KiB of buffers between frames.

use std::io::{self, Cursor};
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use futures_util::FutureExt;
use tokio::io::AsyncWrite;
use tokio_modbus::client::{Client, rtu, tcp};
use tokio_modbus::{Request, Response, Slave};

use super::frame::{EXCEPTION, Framing, READ, READ_INPUT, TCP_HEADER, WRITE};
use crate::driver::Error;

/// The body of `request`.
pub fn encode(framing: Framing, address: u8, request: Request<'_>) -> Result<Vec<u8>, Error> {
    let sent = Capture::default();
    // With nothing to read, the call ends as soon as it has written.
    call(framing, address, request, Vec::new(), sent.clone());
    let body = sent.0.get().and_then(|frame| match framing {
        Framing::Rtu => frame.split_last_chunk::<2>().map(|(body, _)| body),
        Framing::Ascii | Framing::Tcp => frame.get(TCP_HEADER..),
    });
    body.map(<[u8]>::to_vec)
        .ok_or_else(|| Error::Unsupported("the request does not fit a Modbus frame".into()))
}

/// The registers in the body of a checked reply: none for a write.
pub fn decode(framing: Framing, body: &[u8]) -> Result<Vec<u16>, Error> {
    let invalid = || Error::Invalid("it is not a Modbus reply".into());
    let &[address, function, ..] = body else { return Err(invalid()) };
    // The codec compares only the function, and the frame finder has compared the rest.
    let request = match function & !EXCEPTION {
        READ => Request::ReadHoldingRegisters(0, 1),
        READ_INPUT => Request::ReadInputRegisters(0, 1),
        WRITE => Request::WriteMultipleRegisters(0, [0].as_slice().into()),
        _ => return Err(invalid()),
    };
    let frame = if framing == Framing::Rtu { framing } else { Framing::Tcp }.wrap(body, 0);
    match call(framing, address, request, frame, Capture::default()).ok_or_else(invalid)? {
        Ok(Response::ReadHoldingRegisters(words) | Response::ReadInputRegisters(words)) => Ok(words),
        Ok(_) => Ok(Vec::new()),
        // A gateway says this for a meter that it did not hear, and which may have acted.
        Err(0x0A | 0x0B) => Err(Error::NoReply),
        Err(code) => Err(Error::Refused(exception(code))),
    }
}

/// What an exception code means.
pub fn exception(code: u8) -> String {
    let meaning = match code {
        1 => "not allowed, as when the password is missing or wrong",
        2 => "no such register",
        3 => "a value is not accepted",
        4 => "device failure",
        6 => "busy",
        0x0A | 0x0B => "a gateway cannot reach the meter",
        _ => "unknown reason",
    };
    format!("{meaning} (exception {code})")
}

/// One call on a fresh client. Modbus ASCII, which tokio-modbus lacks, borrows its TCP codec.
fn call(
    framing: Framing,
    address: u8,
    request: Request<'_>,
    reply: Vec<u8>,
    sent: Capture,
) -> Option<Result<Response, u8>> {
    let handle = tokio::io::join(Cursor::new(reply), sent);
    let mut client = match framing {
        Framing::Rtu => rtu::attach_slave(handle, Slave(address)),
        Framing::Ascii | Framing::Tcp => tcp::attach_slave(handle, Slave(address)),
    };
    Some(client.call(request).now_or_never()?.ok()?.map_err(u8::from))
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
