//! What a Sparkplug node subscribes to, and what comes of it: commands, STATE and its own echo.

use jiff::Timestamp;
use prost::Message;

use super::controls;
use super::payload::HASH;
use super::published::{MARK, Published};
use super::topics::topic;
use super::wire::pb;
use crate::config::{Config, Confirm, Format};
use crate::model::{Arrival, Command, Content, Malformed, Order, Origin, RelayAction, Subject};
use crate::mqtt::{self, Delivery};
use crate::uplink::device::millis;
use crate::uplink::plain::command;

/// The most writes in one NCMD or DCMD.
const MAX_WRITES: usize = 16;
const OUR_OWN: &str = "it is data that this agent published, sent back as a command";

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

/// The DCMD, or for an empty `meter` the NCMD, that carries a command in JSON, or a token.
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

pub fn read<'a>(config: &Config, delivery: &'a Delivery, published: &Published) -> Inbound<'a> {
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
    let (rebirth, contents) = match command::within_limit(delivery) {
        Ok(payload) => commands(meter, payload, published),
        Err(malformed) => (false, vec![Content::Unsigned(Err(malformed))]),
    };
    let (origin, retained) = (Origin::Sparkplug, delivery.retained);
    let arrival = |content: Content| Arrival { subject: Subject::named(meter), origin, retained, content };
    Inbound::Commands { rebirth, arrivals: contents.into_iter().map(arrival).collect() }
}

/// Whether the payload asks for a rebirth, and a command for each other write. An empty `meter` is the node.
pub fn commands(meter: &str, bytes: &[u8], published: &Published) -> (bool, Vec<Content>) {
    let malformed =
        |id: &str, why: &str| (false, vec![Content::Unsigned(Err(Malformed::new(id, why.into())))]);
    let Ok(mut payload) = pb::Payload::decode(bytes) else {
        return malformed("", "it is not a Sparkplug payload");
    };
    // Some hosts put their session's number into every message.
    payload.metrics.retain(|metric| metric.name() != "bdSeq");
    if payload.metrics.len() > MAX_WRITES {
        return malformed("", &format!("it has more than {MAX_WRITES} metrics"));
    }
    // Sparkplug has no command ids. A second delivery has the same bytes, and so gets the same id.
    let hash = HASH.checksum(&[meter.as_bytes(), bytes].concat());
    let id = format!("{}-{hash:016x}", Some(payload.uuid()).filter(|uuid| !uuid.is_empty()).unwrap_or("sp"));
    match payload.uuid() {
        MARK => return malformed(&id, OUR_OWN),
        "SPBV1.0_COMPRESSED" => return malformed(&id, "it is compressed: turn that off in the host"),
        _ => {}
    }
    if let [metric] = &payload.metrics[..]
        && let Some(pb::metric::Value::StringValue(text)) = &metric.value
        && name_of(meter, metric).is_ok_and(|name| name == controls::JSON_COMMAND)
        && let Some(token) = Content::token(text.as_bytes())
    {
        return (false, vec![token]);
    }
    let (mut rebirth, mut commands) = (false, Vec::new());
    for (place, metric) in payload.metrics.iter().enumerate() {
        if meter.is_empty() && metric.name.as_deref() == Some(controls::REBIRTH) {
            rebirth |= metric.value == Some(pb::metric::Value::BooleanValue(true));
            continue;
        }
        let id = if place == 0 { id.clone() } else { format!("{id}-{place}") };
        // Some encoders write 0 for a field that is not set.
        let millis = [payload.timestamp(), metric.timestamp()].into_iter().find(|millis| *millis > 0);
        let time = millis.and_then(|millis| Timestamp::from_millisecond(millis.try_into().ok()?).ok());
        let command = write(meter, metric, id, time).transpose();
        commands.extend(
            command.map(|command| command.and_then(|command| not_our_own(command, metric, published))),
        );
    }
    (rebirth, all_or_none(one_for_each_relay(commands)).into_iter().map(Content::Unsigned).collect())
}

fn not_our_own(command: Command, metric: &pb::Metric, published: &Published) -> Result<Command, Malformed> {
    match command.order {
        Order::Relay { number, action, .. }
            if published.contains((number, action == RelayAction::Operate, metric.timestamp())) =>
        {
            Err(Malformed::new(&command.id, OUR_OWN.into()))
        }
        _ => Ok(command),
    }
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

/// The name that a metric has, or that its alias stands for.
fn name_of(meter: &str, metric: &pb::Metric) -> Result<String, String> {
    let by_alias = metric.alias.and_then(|alias| controls::by_alias(meter, alias));
    match (metric.name.clone().filter(|name| !name.is_empty()), by_alias) {
        (Some(name), Some(other)) if name != other => Err(format!("{name:?} has the alias of {other}")),
        (Some(name), _) | (None, Some(name)) => Ok(name),
        (None, None) => Err("a metric has no name, and no alias of one that can be written".into()),
    }
}

fn write(
    meter: &str,
    metric: &pb::Metric,
    id: String,
    time: Option<Timestamp>,
) -> Result<Option<Command>, Malformed> {
    let malformed = |why: String| Malformed::new(&id, why);
    let name = name_of(meter, metric).map_err(malformed)?;
    let typed = [pb::DataType::Unknown as u32, pb::DataType::Boolean as u32].contains(&metric.datatype());
    match &metric.value {
        _ if metric.is_null() || metric.is_historical() => {
            Err(malformed(format!("{name:?} is null or historical")))
        }
        Some(pb::metric::Value::StringValue(text)) if name == controls::JSON_COMMAND => {
            Command::from_json(text.as_bytes())
                .map(|command| Some(Command { time: command.time.or(time), ..command }))
        }
        Some(pb::metric::Value::BooleanValue(value)) if typed => {
            let order = controls::order(meter.is_empty(), &name, *value).map_err(malformed)?;
            order.map(|order| Command { id: id.clone(), time, order }.checked()).transpose()
        }
        _ => Err(malformed(format!("{name:?} is not written with a Boolean"))),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::payload::fixed_alias;
    use super::*;
    use crate::model::Step;

    fn commands(meter: &str, bytes: &[u8]) -> (bool, Vec<Result<Command, Malformed>>) {
        let (rebirth, contents) = super::commands(meter, bytes, &Published::default());
        let unsigned = |content| match content {
            Content::Unsigned(command) => command,
            Content::Token(_) => panic!("it has a token"),
        };
        (rebirth, contents.into_iter().map(unsigned).collect())
    }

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

    #[test]
    fn what_real_hosts_add_to_a_write_changes_nothing() {
        let value = Some(pb::metric::Value::BooleanValue(true));
        let relay = pb::Metric { name: Some("Relay/1/State".into()), value, ..Default::default() };
        let value = Some(pb::metric::Value::LongValue(3));
        let session =
            pb::Metric { name: Some("bdSeq".into()), datatype: Some(4), value, ..Default::default() };
        let with =
            |metrics: Vec<pb::Metric>| pb::Payload { timestamp: Some(7), metrics, ..Default::default() };
        let (no, alias) = (Some(false), Some(fixed_alias("m", "Relay/1/State")));
        let forms = [
            with(vec![session.clone(), relay.clone()]),
            with(vec![relay.clone(), session.clone()]),
            pb::Payload { seq: Some(200), uuid: Some(String::new()), ..with(vec![relay.clone()]) },
            with(vec![pb::Metric { datatype: Some(11), alias, timestamp: Some(5), ..relay.clone() }]),
            with(vec![pb::Metric { name: Some(String::new()), alias, ..relay.clone() }]),
            with(vec![pb::Metric { properties: Some(pb::PropertySet::default()), ..relay.clone() }]),
            with(vec![pb::Metric {
                datatype: Some(0),
                alias: Some(0),
                is_null: no,
                is_historical: no,
                ..relay.clone()
            }]),
            pb::Payload { timestamp: Some(0), ..with(vec![pb::Metric { timestamp: Some(7), ..relay }]) },
        ];
        let operate = Order::Relay { number: 1, action: RelayAction::Operate, step: Step::Execute };
        for form in forms {
            let (_, commands) = commands("m", &form.encode_to_vec());
            let [Ok(command)] = &commands[..] else { panic!("{form:?}: {commands:?}") };
            assert_eq!((&command.order, command.time), (&operate, Timestamp::from_millisecond(7).ok()));
        }
        let value = Some(pb::metric::Value::BooleanValue(true));
        let rebirth = pb::Metric { name: Some(controls::REBIRTH.into()), value, ..Default::default() };
        assert_eq!(commands("", &with(vec![session, rebirth]).encode_to_vec()), (true, Vec::new()));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn noise_is_never_a_command(bytes: Vec<u8>) {
            prop_assert!(commands("m", &bytes).1.iter().all(Result::is_err));
        }
    }
}
