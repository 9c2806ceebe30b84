//! PML-DTE frames for people.

use super::packets::{CLOCK_AT, DTE_DEMAND, DTE_REAL_TIME, LONG, MODEL_E, SHORT, STATUS};
use super::wire::{self, FAMILY, MODE_AT};
use super::{infer, setup};
use crate::driver::Explained;
use crate::driver::pml::layout::{Packet, Scene};
use crate::driver::pml::lrc;
use crate::driver::pml::setup::Wide;
use crate::driver::pml::sheet::Sheet;
use crate::model::MeterZone;

const NAMES: &[(u8, &str)] = &[
    (0x03, "long real-time"),
    (0x04, "short real-time"),
    (0x07, "set time"),
    (0x0A, "read setup"),
    (0x0C, "status"),
    (0x0D, "read time"),
    (0x16, "clear energies"),
    (0x1A, "control relays"),
    (0x1E, "12-bit real-time"),
    (0x1F, "12-bit demand"),
];

pub fn explain(bytes: &[u8], request: Option<&[u8]>) -> Option<Explained> {
    let mut sheet = Sheet::lrc(bytes, FAMILY, lrc::HEADER, NAMES)?;
    let [sync, _, kind, len] = *bytes.first_chunk()?;
    let reply = sync == lrc::REPLY;
    sheet.address(if reply { 4 } else { 6 }, 2, reply);
    sheet.number(if reply { 6 } else { 4 }, 2, "master");
    let good = sheet.out.problem.is_none();
    match kind {
        _ if !good => {}
        _ if reply => explain_reply(&mut sheet, kind),
        wire::SET_TIME => {
            sheet.clock(10);
            sheet.number(16, 4, "seconds since 1970");
        }
        wire::CONTROL_RELAYS => sheet.relay_command(8),
        _ => {}
    }
    // A damaged frame may be a setup reply whatever its type says.
    let asked = request.is_some_and(|request| request.get(2) == Some(&wire::READ_SETUP));
    if (reply && kind == wire::READ_SETUP) || (!good && (asked || usize::from(len) == wire::SETUP_LEN)) {
        sheet.hide(wire::PASSWORD_AT, 2);
    }
    Some(sheet.finish())
}

fn explain_reply(sheet: &mut Sheet, kind: u8) {
    if NAMES.iter().any(|(known, _)| *known == kind) {
        sheet.device(8);
        sheet.number(MODE_AT, 1, "input mode");
    }
    match kind {
        wire::READ_SETUP if sheet.fits(&[wire::SETUP_LEN]) => sheet.fields(setup::BASIC, 0, "", Wide::Binary),
        wire::READ_TIME if sheet.fits(&[wire::TIME_LEN]) => sheet.clock(CLOCK_AT),
        wire::SET_TIME | wire::CLEAR_ENERGIES | wire::CONTROL_RELAYS if sheet.fits(&[wire::ACK_LEN]) => {
            let answer = if sheet.view.unsigned(14, 2) == Some(0) { "NAK" } else { "ACK" };
            sheet.add(14, 2, "acknowledgement", answer);
        }
        _ => {
            let packets = [&LONG, &SHORT, &STATUS, &DTE_REAL_TIME, &DTE_DEMAND];
            if let Some(packet) = packets.into_iter().find(|p| p.kind == kind && sheet.fits(&[p.len])) {
                metrics(sheet, packet);
            }
        }
    }
}

fn metrics(sheet: &mut Sheet, packet: &Packet) {
    if packet.kind != STATUS.kind {
        sheet.clock(CLOCK_AT);
    }
    if [DTE_REAL_TIME.kind, DTE_DEMAND.kind].contains(&packet.kind) {
        sheet.out.summary += ", in secondary units";
    }
    let has =
        if packet.kind == LONG.kind { infer::from_long(sheet.view, 0) } else { infer::from_mode(sheet.view) };
    let zone = MeterZone::default();
    sheet.packet(packet, 0, &Scene { ratios: Some((1.0, 1.0)), ..Scene::new(has | MODEL_E, &zone) });
}
