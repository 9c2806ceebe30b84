//! DF1 frames for people.

use super::frame::{self, DLE, STX, Symbol};
use super::logs::{DIALECT, PAGES};
use super::packets::{FIRST_EXTREMES, LAST_EXTREMES, LONG, SHORT, STATUS};
use super::receiver::{ILLEGAL_COMMAND, NO_SUCH_UNIT};
use super::setup::{BASIC, SETPOINT, SETPOINT_PACKETS, WRITTEN};
use super::traits;
use super::wire::{self, HEADER, MODE_AT, READ, RECORDS_AT, REPLY, WRITE, view};
use crate::driver::Explained;
use crate::driver::pml::layout::Scene;
use crate::driver::pml::name_of;
use crate::driver::pml::setup::Wide;
use crate::driver::pml::sheet::Sheet;
use crate::driver::pml::view::View;
use crate::model::MeterZone;

/// Each message type, the bytes that a read of it returns, and its name.
pub const MESSAGES: &[(u8, usize, &str)] = &[
    (0x01, 0x38, "setup"),
    (0x02, 0x0E, "time"),
    (0x03, 0x3C, "short real-time"),
    (0x04, 0xB4, "long real-time"),
    (0x05, 0xE0, "events 1 to 18"),
    (0x06, 0xE0, "events 19 to 36"),
    (0x07, 0xB0, "events 37 to 50"),
    (0x08, 0x88, "setpoints 1 to 8"),
    (0x09, 0x98, "setpoints 9 to 17"),
    (0x0A, 0x20, "status"),
    (0x0C, 0xE8, "first max/min"),
    (0x0D, 0x78, "last max/min"),
    (0x0E, 0xE8, "first max/min with reset"),
    (0x0F, 0x78, "last max/min with reset"),
    (0x10, 0, "clear kWh"),
    (0x11, 0, "clear kvarh"),
    (0x12, 0, "control relays"),
    (0x13, 0, "clear input counter"),
];

fn name(kind: u8) -> &'static str {
    MESSAGES.iter().find(|(listed, ..)| *listed == kind).map_or("unknown", |(.., name)| name)
}

pub fn explain(bytes: &[u8], request: Option<&[u8]>) -> Option<Explained> {
    if !bytes.starts_with(&[DLE, STX]) {
        let names = [(Symbol::Ack, "ACK"), (Symbol::Nak, "NAK"), (Symbol::Enquiry, "ENQ")];
        let (symbol, len) = frame::next(bytes)?;
        return Some(Explained { len, summary: name_of(&names, symbol)?.into(), ..Explained::default() });
    }
    let (mut places, mut message) = (Vec::new(), Vec::new());
    let end = frame::walk(bytes, |place, byte| {
        places.push(place);
        message.push(byte);
    });
    let right = frame::bcc(&message);
    let problem = match end {
        Some((Some(bcc), _)) if bcc != right => {
            Some(format!("the BCC is {bcc:02X}h and should be {right:02X}h"))
        }
        Some((Some(_), _)) => (message.len() < HEADER).then(|| "it has no whole header".into()),
        _ => Some("it ends before its DLE ETX and BCC".into()),
    };
    let len = end.map_or(bytes.len(), |(_, len)| len);
    let out = Explained { len, summary: "DF1 frame".into(), problem, ..Explained::default() };
    // The manual counts from the DLE, which makes DST byte 3.
    let mut sheet = Sheet { out, view: View { data: &message, first: 3 }, places };
    for (at, width, name) in [(3, 1, "DST"), (4, 1, "SRC"), (5, 1, "CMD"), (6, 1, "STS"), (7, 2, "TNS")] {
        if let Some(number) = sheet.view.unsigned(at, width) {
            sheet.add(at, width, name, format!("{number:02X}h"));
        }
    }
    match message.split_first_chunk::<HEADER>() {
        Some((&[_, _, command, status, tns @ ..], data)) if sheet.out.problem.is_none() => match command {
            _ if command & REPLY != 0 => explain_reply(&mut sheet, status, asked(request, tns), data),
            READ | WRITE => explain_command(&mut sheet, command, data),
            _ => sheet.out.summary = format!("DF1 command {command:02X}h, which the 3710 does not have"),
        },
        // A damaged frame may be any message, with its bytes a little out of place.
        _ => sheet.hide(17, 16),
    }
    Some(sheet.finish())
}

/// The message type of `request`, if it has this TNS.
fn asked(request: Option<&[u8]>, tns: [u8; 2]) -> Option<u8> {
    let (Symbol::Frame(message, _), _) = frame::next(request?)? else { return None };
    message.get(7).copied().filter(|_| message.get(4..HEADER) == Some(&tns))
}

fn explain_command(sheet: &mut Sheet, command: u8, data: &[u8]) {
    let Some(&[_, kind]) = data.first_chunk() else { return };
    sheet.out.summary = format!("{} {}", name(kind), if command == READ { "read" } else { "write" });
    sheet.address(9, 1, false);
    sheet.add(10, 1, "message type", format!("{kind:02X}h"));
    match kind {
        _ if command == READ => sheet.number(11, 1, "size"),
        wire::SETUP => {
            sheet.written(BASIC, WRITTEN, 11, Wide::Thousands);
            sheet.hide(21, 2);
            sheet.hide(27, 2);
        }
        wire::TIME => sheet.clock(11),
        wire::CONTROL_RELAYS => sheet.relay_command(11),
        _ => setpoints(sheet, kind, 13),
    }
}

fn explain_reply(sheet: &mut Sheet, status: u8, asked: Option<u8>, data: &[u8]) {
    if data.len() == wire::SETUP_LEN || (status != 0 && !data.is_empty()) {
        sheet.hide(wire::PASSWORD_AT, 2);
    }
    if status != 0 {
        let why = name_of(&[(ILLEGAL_COMMAND, "illegal command"), (NO_SUCH_UNIT, "no such unit")], status);
        sheet.out.summary =
            format!("error reply: {}; any data is an old packet", why.unwrap_or("unknown STS"));
        return;
    }
    if data.is_empty() {
        sheet.out.summary = format!("{} reply", asked.map_or("write", name));
        return;
    }
    // A reply does not name its message type, but its length all but does.
    let fitting = || MESSAGES.iter().filter(|(_, len, _)| *len == data.len()).map(|(kind, ..)| *kind);
    let Some(kind) = fitting().find(|kind| Some(*kind) == asked).or_else(|| fitting().next()) else {
        sheet.out.summary = "read reply of a length that the 3710 does not send".into();
        return sheet.hide(17, 16);
    };
    sheet.out.summary = format!("{} reply", name(kind));
    sheet.device(9);
    sheet.address(wire::UNIT_AT, 1, true);
    sheet.number(MODE_AT, 2, "voltage mode");
    let zone = MeterZone::default();
    let scene = Scene::new(traits(view(data)), &zone);
    let packets = [&LONG, &SHORT, &STATUS, &FIRST_EXTREMES, &LAST_EXTREMES];
    match (kind, packets.into_iter().find(|packet| packet.len == data.len())) {
        (_, Some(packet)) => sheet.packet(packet, 0, &scene),
        (wire::SETUP, _) => sheet.fields(BASIC.get(1..).unwrap_or_default(), 0, "", Wide::Thousands),
        (wire::TIME, _) => sheet.clock(17),
        _ if PAGES.iter().any(|(page, _)| *page == kind) => sheet.events(RECORDS_AT, &DIALECT),
        _ => setpoints(sheet, kind, RECORDS_AT),
    }
}

fn setpoints(sheet: &mut Sheet, kind: u8, at: usize) {
    if let Some((.., first)) = SETPOINT_PACKETS.into_iter().find(|(listed, ..)| *listed == kind) {
        sheet.setpoints(SETPOINT, at, first.into(), Wide::Thousands);
    }
}
