//! Commands and results as a client writes and reads them, from the schema and the docs.

use jiff::Timestamp;
use prost::Message;
use serde_json::{Value as Json, json};
use srad::types::payload::{self as sparkplug, Message as _, metric::Value};

pub fn relay(number: u32, action: &str) -> Json {
    json!({"relay": {"number": number, "action": action}})
}

pub fn step(number: u32, action: &str, step: &str) -> Json {
    json!({"relay": {"number": number, "action": action, "step": step}})
}

pub fn reset(what: &str) -> Json {
    json!({"reset": {"what": what}})
}

pub fn sync() -> Json {
    json!({"sync_time": {}})
}

/// `order`, dated this many seconds from now.
pub fn dated(mut order: Json, seconds: i64) -> Json {
    order["time"] = json!(Timestamp::now() + jiff::SignedDuration::from_secs(seconds));
    order
}

#[derive(Message)]
struct Command {
    #[prost(string, tag = "1")]
    id: String,
    #[prost(int64, tag = "2")]
    time_us: i64,
    #[prost(message, optional, tag = "3")]
    relay: Option<Relay>,
    #[prost(message, optional, tag = "4")]
    sync_time: Option<()>,
    /// `Reset` has one string, as the well-known wrapper does.
    #[prost(message, optional, tag = "5")]
    reset: Option<String>,
}

#[derive(Message)]
struct Relay {
    #[prost(uint32, tag = "1")]
    number: u32,
    #[prost(uint32, tag = "2")]
    action: u32,
    #[prost(uint32, tag = "3")]
    step: u32,
}

#[derive(Message)]
struct CommandResult {
    #[prost(string, tag = "1")]
    id: String,
    #[prost(uint32, tag = "2")]
    status: u32,
    #[prost(string, tag = "3")]
    detail: String,
}

#[derive(Message)]
struct Status {
    #[prost(bool, tag = "3")]
    online: bool,
}

fn time(command: &Json) -> Option<Timestamp> {
    command["time"].as_str().map(|time| time.parse().unwrap())
}

pub fn to_protobuf(command: &Json) -> Vec<u8> {
    let code = |words: &[&str], word: &Json| words.iter().position(|known| word == known).unwrap_or(0) as u32;
    let relay = command.get("relay").map(|relay| Relay {
        number: relay["number"].as_u64().unwrap() as u32,
        action: code(&["", "operate", "release", "auto"], &relay["action"]),
        step: code(&["execute", "select", "cancel"], &relay["step"]),
    });
    let (id, reset) =
        (command["id"].as_str().unwrap().into(), command["reset"]["what"].as_str().map(Into::into));
    let time_us = time(command).map_or(0, Timestamp::as_microsecond);
    Command { id, time_us, relay, sync_time: command.get("sync_time").map(drop), reset }.encode_to_vec()
}

/// A result or a status, as its JSON form would have it.
pub fn from_protobuf(leaf: &str, payload: &[u8]) -> Json {
    const STATUSES: [&str; 7] =
        ["", "confirmed", "unconfirmed", "refused", "failed", "selected", "cancelled"];
    match leaf {
        "result" => {
            let CommandResult { id, status, detail } = CommandResult::decode(payload).unwrap();
            json!({"id": id, "status": STATUSES[status as usize], "detail": detail})
        }
        "status" => json!({"online": Status::decode(payload).unwrap().online}),
        _ => Json::Null,
    }
}

/// The Sparkplug metric and value that stand for `command`.
pub fn control(meter: &str, command: &Json) -> (String, bool) {
    let relay = &command["relay"];
    if let Some(action) = relay["action"].as_str() {
        let leaf = match (relay["step"].as_str(), action) {
            (Some("cancel"), _) => "Cancel",
            (Some("select"), _) => "Select",
            (_, "auto") => "Auto",
            _ => "State",
        };
        return (format!("Relay/{}/{leaf}", relay["number"]), action != "release" || leaf == "Cancel");
    }
    let name = match command["reset"]["what"].as_str() {
        Some(what) => format!("Device Control/Reset {}{}", what[..1].to_uppercase(), &what[1..]),
        None if meter.is_empty() => "Node Control/Sync Time".into(),
        None => "Device Control/Sync Time".into(),
    };
    (name, true)
}

/// A DCMD or NCMD with the id and time of `command`. Each write is to an alias, or else to its name.
pub fn to_sparkplug(command: &Json, writes: &[(&str, Option<u64>, bool)]) -> Vec<u8> {
    let metric = |&(name, alias, value): &(&str, Option<u64>, bool)| sparkplug::Metric {
        name: alias.is_none().then(|| name.into()),
        alias,
        value: Some(Value::BooleanValue(value)),
        ..Default::default()
    };
    let payload = sparkplug::Payload {
        timestamp: time(command).map(|time| time.as_millisecond() as u64),
        uuid: command["id"].as_str().map(Into::into),
        metrics: writes.iter().map(metric).collect(),
        ..Default::default()
    };
    payload.encode_to_vec()
}

/// What a Sparkplug message says, as the leaves and documents of the JSON form. A birth also gives its aliases.
pub fn from_sparkplug(kind: &str, payload: &[u8]) -> Vec<(String, Json)> {
    let metrics = sparkplug::Payload::decode(payload).unwrap().metrics;
    let result = |metric: &sparkplug::Metric| match &metric.value {
        Some(Value::StringValue(text)) => {
            let result =
                serde_json::from_str::<Json>(text).ok().filter(|result| result["status"].is_string());
            result.map(|result| ("result".into(), result))
        }
        _ => None,
    };
    let aliases: Json =
        metrics.iter().map(|metric| (metric.name().to_owned(), json!(metric.alias))).collect();
    match kind {
        "NBIRTH" | "DBIRTH" => vec![("status".into(), json!({"online": true, "aliases": aliases}))],
        "NDEATH" | "DDEATH" => vec![("status".into(), json!({"online": false}))],
        _ => metrics.iter().filter_map(result).collect(),
    }
}
