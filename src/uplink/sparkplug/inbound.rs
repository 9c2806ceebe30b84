//! What a Sparkplug node subscribes to, and what comes of it: commands, STATE and its own echo.

use jiff::Timestamp;
use prost::Message;

use super::payload::{HASH, pb};
use super::{controls, topic};
use crate::config::{Config, Confirm, Format};
use crate::model::{Arrival, Command, Malformed, Order, Origin};
use crate::mqtt::{self, Delivery};
use crate::uplink::device::millis;
use crate::uplink::plain::command;

/// The most writes in one NCMD or DCMD.
const MAX_WRITES: usize = 16;

#[derive(Debug)]
pub enum Inbound<'a> {
    Commands {
        rebirth: bool,
        arrivals: Vec<Arrival>,
    },
    State(&'a [u8]),
    /// One of our own messages.
    Echo(&'a [u8]),
}

pub fn state_topic(config: &Config) -> Option<String> {
    config.sparkplug.primary_host.as_ref().map(|host| format!("spBv1.0/STATE/{host}"))
}

/// What to subscribe to, and whether at QoS 1. Meters' `commands` are heard only if some are allowed.
pub fn filters(config: &Config, commands: bool) -> Vec<(String, bool)> {
    if config.mqtt.format != Format::Sparkplug {
        return Vec::new();
    }
    let mut filters = vec![(topic(config, "NCMD", ""), true)];
    filters.extend(commands.then(|| (topic(config, "DCMD", "+"), true)));
    filters.extend(state_topic(config).map(|topic| (topic, true)));
    if config.spool.confirm == Confirm::Echo {
        let ours = [("NBIRTH", ""), ("NDATA", ""), ("DBIRTH", "+"), ("DDATA", "+"), ("DDEATH", "+")];
        filters.extend(ours.map(|(kind, device)| (topic(config, kind, device), false)));
    }
    filters
}

/// The DCMD, or for an empty `meter` the NCMD, that carries a command in JSON.
pub fn json_command(config: &Config, meter: &str, json: String) -> mqtt::Message {
    let (name, value) = (Some(controls::JSON_COMMAND.into()), Some(pb::metric::Value::StringValue(json)));
    let metric =
        pb::Metric { name, value, datatype: Some(pb::DataType::String as u32), ..Default::default() };
    let payload = pb::Payload {
        timestamp: Some(millis(Timestamp::now())),
        metrics: vec![metric],
        ..Default::default()
    };
    let topic = topic(config, if meter.is_empty() { "NCMD" } else { "DCMD" }, meter);
    mqtt::Message { acknowledged: false, ..mqtt::Message::acknowledged(topic, payload.encode_to_vec()) }
}

pub fn read<'a>(config: &Config, delivery: &'a Delivery) -> Inbound<'a> {
    let payload = delivery.payload.as_deref().unwrap_or_default();
    let to_device =
        delivery.topic.strip_prefix(&topic(config, "DCMD", "")).and_then(|rest| rest.strip_prefix('/'));
    let meter = match to_device.filter(|meter| !meter.is_empty()) {
        Some(meter) => meter,
        None if delivery.topic == topic(config, "NCMD", "") => "",
        None if state_topic(config).is_some_and(|topic| topic == delivery.topic) => {
            return Inbound::State(payload);
        }
        None => return Inbound::Echo(payload),
    };
    let (rebirth, commands) = match command::within_limit(delivery) {
        Ok(payload) => commands(meter, payload),
        Err(malformed) => (false, vec![Err(malformed)]),
    };
    let (origin, retained) = (Origin::Sparkplug, delivery.retained);
    let arrivals =
        commands.into_iter().map(|command| Arrival { meter: meter.into(), origin, retained, command });
    Inbound::Commands { rebirth, arrivals: arrivals.collect() }
}

/// Whether the payload asks for a rebirth, and a command for each other write. An empty `meter` is the node.
pub fn commands(meter: &str, bytes: &[u8]) -> (bool, Vec<Result<Command, Malformed>>) {
    let payload = match pb::Payload::decode(bytes) {
        Ok(payload) if payload.metrics.len() <= MAX_WRITES => payload,
        Ok(_) => {
            return (false, vec![Err(Malformed::new("", format!("it has more than {MAX_WRITES} metrics")))]);
        }
        Err(_) => return (false, vec![Err(Malformed::new("", "it is not a Sparkplug payload".into()))]),
    };
    // Sparkplug has no command ids. A second delivery has the same bytes, and so gets the same id.
    let id = payload.uuid.clone().filter(|uuid| !uuid.is_empty());
    let hash = HASH.checksum(&[meter.as_bytes(), bytes].concat());
    let id = id.map_or_else(|| format!("sp-{hash:016x}"), |uuid| format!("{uuid}-{hash:016x}"));
    let (mut rebirth, mut commands) = (false, Vec::new());
    for (place, metric) in payload.metrics.iter().enumerate() {
        if meter.is_empty() && metric.name.as_deref() == Some(controls::REBIRTH) {
            rebirth |= metric.value == Some(pb::metric::Value::BooleanValue(true));
            continue;
        }
        let id = if place == 0 { id.clone() } else { format!("{id}-{place}") };
        let millis = payload.timestamp.or(metric.timestamp).and_then(|millis| i64::try_from(millis).ok());
        let time = millis.and_then(|millis| Timestamp::from_millisecond(millis).ok());
        commands.extend(write(meter, metric, id, time).transpose());
    }
    (rebirth, all_or_none(one_for_each_relay(commands)))
}

/// A message with a bad write in it, such as a birth sent back, may not mean its other writes.
fn all_or_none(commands: Vec<Result<Command, Malformed>>) -> Vec<Result<Command, Malformed>> {
    let spoiled = commands.iter().any(Result::is_err);
    let check = |command: Command| match spoiled {
        true => Err(Malformed::new(&command.id, "another metric of its message is malformed".into())),
        false => Ok(command),
    };
    commands.into_iter().map(|command| command.and_then(check)).collect()
}

/// Two writes to one relay contradict each other, or put a select and its operate in a single message.
fn one_for_each_relay(commands: Vec<Result<Command, Malformed>>) -> Vec<Result<Command, Malformed>> {
    let relay = |command: &Command| match command.order {
        Order::Relay { number, .. } => Some(number),
        _ => None,
    };
    let relays: Vec<u8> = commands.iter().flatten().filter_map(relay).collect();
    let check = |command: Command| match relay(&command) {
        Some(number) if relays.iter().filter(|other| **other == number).count() > 1 => {
            Err(Malformed::new(&command.id, format!("it writes to relay {number} more than once")))
        }
        _ => Ok(command),
    };
    commands.into_iter().map(|command| command.and_then(check)).collect()
}

fn write(
    meter: &str,
    metric: &pb::Metric,
    id: String,
    time: Option<Timestamp>,
) -> Result<Option<Command>, Malformed> {
    let malformed = |why: String| Malformed::new(&id, why);
    let by_alias = metric.alias.and_then(|alias| controls::by_alias(meter, alias));
    let name = match (metric.name.clone().filter(|name| !name.is_empty()), by_alias) {
        (Some(name), Some(other)) if name != other => {
            return Err(malformed(format!("{name:?} has the alias of {other}")));
        }
        (Some(name), _) | (None, Some(name)) => name,
        (None, None) => {
            return Err(malformed("a metric has no name, and no alias of one that can be written".into()));
        }
    };
    let typed = |datatype: pb::DataType| metric.datatype.is_none_or(|given| given == datatype as u32);
    match &metric.value {
        _ if metric.is_null() || metric.is_historical() => {
            Err(malformed(format!("{name:?} is null or historical")))
        }
        Some(pb::metric::Value::StringValue(text)) if name == controls::JSON_COMMAND => {
            command::from_json(text.as_bytes())
                .map(|command| Some(Command { time: command.time.or(time), ..command }))
        }
        Some(pb::metric::Value::BooleanValue(value)) if typed(pb::DataType::Boolean) => {
            let order = controls::order(meter.is_empty(), &name, *value).map_err(malformed)?;
            order.map(|order| command::checked(Command { id: id.clone(), time, order })).transpose()
        }
        _ => Err(malformed(format!("{name:?} is not written with a Boolean"))),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::payload::fixed_alias;
    use super::*;
    use crate::model::{RelayAction, Step};

    fn written(
        name: Option<&str>,
        alias: Option<u64>,
        value: pb::metric::Value,
    ) -> Vec<Result<Order, String>> {
        let metric =
            pb::Metric { name: name.map(Into::into), alias, value: Some(value), ..Default::default() };
        let payload = pb::Payload { timestamp: Some(1), metrics: vec![metric], ..Default::default() };
        let (_, commands) = commands("m", &payload.encode_to_vec());
        commands
            .into_iter()
            .map(|command| command.map(|command| command.order).map_err(|bad| bad.why))
            .collect()
    }

    #[test]
    fn a_relay_is_written_by_name_or_by_its_own_alias_alone() {
        let off = || pb::metric::Value::BooleanValue(false);
        let release = [Ok(Order::Relay { number: 2, action: RelayAction::Release, step: Step::Execute })];
        assert_eq!(written(Some("Relay/2/State"), None, off()), release);
        assert_eq!(written(None, Some(fixed_alias("m", "Relay/2/State")), off()), release);
        assert!(written(None, Some(fixed_alias("other", "Relay/2/State")), off())[0].is_err());
        assert!(written(Some("Relay/1/State"), Some(fixed_alias("m", "Relay/2/State")), off())[0].is_err());
    }

    #[test]
    fn only_a_boolean_moves_a_relay_and_a_false_trigger_does_nothing() {
        assert!(written(Some("Relay/1/State"), None, pb::metric::Value::IntValue(1))[0].is_err());
        assert_eq!(written(Some("Relay/1/Auto"), None, pb::metric::Value::BooleanValue(false)), []);
        assert!(written(Some("Voltage/AN"), None, pb::metric::Value::BooleanValue(true))[0].is_err());
    }

    #[test]
    fn one_bad_write_spoils_its_whole_message() {
        let metric = |name: &str| pb::Metric {
            name: Some(name.into()),
            value: Some(pb::metric::Value::BooleanValue(false)),
            ..Default::default()
        };
        let metrics = ["Relay/1/State", "Input/1/State"].map(metric).into();
        let (_, commands) =
            commands("m", &pb::Payload { timestamp: Some(1), metrics, ..Default::default() }.encode_to_vec());
        assert!(matches!(commands[..], [Err(_), Err(_)]));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn noise_is_never_a_command(bytes: Vec<u8>) {
            prop_assert!(commands("m", &bytes).1.iter().all(Result::is_err));
        }
    }
}
