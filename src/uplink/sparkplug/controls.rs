//! The metrics that a host writes, and the commands that they stand for.

use super::payload::fixed_alias;
use crate::model::{Action, Kind, Order, RelayAction, Reset, Step};
use crate::uplink::device::Device;

pub const REBIRTH: &str = "Node Control/Rebirth";
const SYNC_NODE: &str = "Node Control/Sync Time";
const SYNC_DEVICE: &str = "Device Control/Sync Time";
/// Takes any command as JSON text.
pub const JSON_COMMAND: &str = "Device Control/Command";

/// The last level of a relay's metrics, the step that each is, and its action if the value does not give it.
const RELAY: [(&str, Step, Option<RelayAction>); 5] = [
    ("State", Step::Execute, None),
    ("Auto", Step::Execute, Some(RelayAction::Auto)),
    ("Select", Step::Select, None),
    ("Select Auto", Step::Select, Some(RelayAction::Auto)),
    ("Cancel", Step::Cancel, Some(RelayAction::Release)),
];

/// `Device Control/Reset Min Max` and the like.
fn reset_name(what: Reset) -> String {
    let capital = |word: &str| -> String {
        word.char_indices()
            .map(|(at, letter)| if at == 0 { letter.to_ascii_uppercase() } else { letter })
            .collect()
    };
    let words = what.to_string().split('-').map(capital).collect::<Vec<_>>().join(" ");
    format!("Device Control/{}{words}", if what == Reset::Restart { "" } else { "Reset " })
}

/// The controls in a birth: what the meter has and its `allow` permits. `Relay/N/State` is a polled metric.
pub fn declared(device: &Device) -> Vec<(String, Kind)> {
    let Some(meter) = &device.config else {
        return device.name.is_empty().then(|| (SYNC_NODE.to_owned(), Kind::Bool)).into_iter().collect();
    };
    let mut names = Vec::new();
    for action in &device.actions {
        let selects = meter.select_before_operate;
        match *action {
            Action::Relay(number, action) if meter.allow.relay(number) => {
                let leaves: &[&str] = match action {
                    RelayAction::Auto if selects => &["Auto", "Select Auto"],
                    RelayAction::Auto => &["Auto"],
                    RelayAction::Operate if selects => &["Select", "Cancel"],
                    _ => &[],
                };
                names.extend(leaves.iter().map(|leaf| format!("Relay/{number}/{leaf}")));
            }
            Action::Reset(what) if meter.allow.reset => names.push(reset_name(what)),
            _ => {}
        }
    }
    names.extend(meter.allow.clock.then(|| SYNC_DEVICE.to_owned()));
    let json = meter.allow.any().then(|| (JSON_COMMAND.to_owned(), Kind::Text));
    names.into_iter().map(|name| (name, Kind::Bool)).chain(json).collect()
}

/// The control of `device` that has this alias.
pub fn by_alias(device: &str, alias: u64) -> Option<String> {
    let relays = (1..=32).flat_map(|number| RELAY.map(|(leaf, ..)| format!("Relay/{number}/{leaf}")));
    let others = [SYNC_NODE, SYNC_DEVICE, JSON_COMMAND]
        .map(str::to_owned)
        .into_iter()
        .chain(Reset::ALL.map(reset_name));
    relays.chain(others).find(|name| fixed_alias(device, name) == alias)
}

/// What writing `value` to `name` asks for. Writing false to a trigger, as a button does when it is let go, asks
/// for nothing.
pub fn order(to_node: bool, name: &str, value: bool) -> Result<Option<Order>, String> {
    let trigger = |order: Order| Ok(value.then_some(order));
    if name == if to_node { SYNC_NODE } else { SYNC_DEVICE } {
        return trigger(Order::SyncTime {});
    }
    if let Some(what) = Reset::ALL.into_iter().find(|what| !to_node && reset_name(*what) == name) {
        return trigger(Order::Reset { what });
    }
    let relay = || {
        let (digits, leaf) = name.strip_prefix("Relay/").filter(|_| !to_node)?.split_once('/')?;
        let number = digits.parse::<u8>().ok().filter(|number| number.to_string() == digits)?;
        Some((number, RELAY.into_iter().find(|(known, ..)| *known == leaf)?))
    };
    match relay() {
        Some((number, (_, step, Some(action)))) => trigger(Order::Relay { number, action, step }),
        Some((number, (_, step, None))) => {
            let action = if value { RelayAction::Operate } else { RelayAction::Release };
            Ok(Some(Order::Relay { number, action, step }))
        }
        None => Err(format!("{name:?} cannot be written")),
    }
}
