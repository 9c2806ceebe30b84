//! A subscriber to everything, which keeps what it hears in any format.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

use rumqttc::{Client, Event, MqttOptions, Packet, QoS};

use super::decode::Decoder;
use crate::harness::{wait_for, wait_until};

#[derive(Debug, Clone, Default)]
pub struct Reading {
    pub time: i64,
    pub historical: bool,
    /// The numbers.
    pub values: BTreeMap<String, f64>,
}

#[derive(Debug, Clone, Default)]
pub struct Message {
    /// `birth`, `death`, `data`, `event`, `result`, or the topic of anything else.
    pub kind: String,
    /// Empty for the node.
    pub meter: String,
    pub size: usize,
    /// When the agent sent it, in Sparkplug.
    pub sent: i64,
    pub arrived: i64,
    pub readings: Vec<Reading>,
    /// An event's.
    pub text: String,
}

impl Message {
    pub fn is(&self, kind: &str, meter: &str) -> bool {
        self.kind == kind && self.meter == meter
    }

    pub fn has_data(&self, historical: bool) -> bool {
        self.kind == "data" && self.readings.iter().any(|reading| reading.historical == historical)
    }
}

pub struct Consumer {
    client: Client,
    messages: Arc<Mutex<Vec<Message>>>,
}

impl Consumer {
    pub fn new(port: u16) -> Self {
        Self::continuing(port, Arc::default())
    }

    /// Goes on after a restart of the broker.
    pub fn reconnect(&mut self, port: u16) {
        *self = Self::continuing(port, self.messages.clone());
    }

    fn continuing(port: u16, messages: Arc<Mutex<Vec<Message>>>) -> Self {
        let mut options = MqttOptions::new("consumer", "127.0.0.1", port);
        options.set_max_packet_size(1 << 24, 1 << 24);
        let (client, mut connection) = Client::new(options, 64);
        let shared = messages.clone();
        std::thread::spawn(move || {
            let mut decoder = Decoder::default();
            for event in connection.iter().map_while(Result::ok) {
                if let Event::Incoming(Packet::Publish(publish)) = event {
                    let message = decoder.decode(&publish.topic, &publish.payload);
                    shared.lock().unwrap().push(message);
                }
            }
        });
        client.subscribe("#", QoS::AtMostOnce).unwrap();
        let this = Self { client, messages };
        this.catch_up();
        this
    }

    /// Waits until it has all that the broker had for it.
    pub fn catch_up(&self) {
        let mark = self.mark();
        self.publish("marker", "", false);
        wait_until("the marker", || self.messages()[mark..].iter().any(|message| message.kind == "marker"));
    }

    pub fn publish(&self, topic: &str, payload: &str, retain: bool) {
        self.client.publish(topic, QoS::AtLeastOnce, retain, payload).unwrap();
    }

    pub fn messages(&self) -> MutexGuard<'_, Vec<Message>> {
        self.messages.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    /// The place of the next message.
    pub fn mark(&self) -> usize {
        self.messages().len()
    }

    pub fn since(&self, mark: usize) -> Vec<Message> {
        self.messages()[mark..].to_vec()
    }

    /// The place of the first message from `mark` on that fits, once it has come.
    #[track_caller]
    pub fn wait(&self, mark: usize, what: &str, fits: impl Fn(&Message) -> bool) -> usize {
        mark + wait_for(what, || self.messages()[mark..].iter().position(&fits))
    }

    #[track_caller]
    pub fn wait_for(&self, mark: usize, kind: &str, meter: &str) -> usize {
        self.wait(mark, &format!("{kind} of {meter:?}"), |message| message.is(kind, meter))
    }

    #[track_caller]
    pub fn wait_for_event(&self, mark: usize, words: &str) -> usize {
        self.wait(mark, &format!("an event with {words:?}"), |message| message.text.contains(words))
    }

    /// A meter's readings from `mark` on, in births too.
    pub fn readings(&self, mark: usize, meter: &str) -> Vec<Reading> {
        let messages = self.messages();
        let own = messages[mark..].iter().filter(|message| message.meter == meter);
        own.flat_map(|message| message.readings.clone()).collect()
    }

    /// The agent's own numbers for the polls that were captured within `times`.
    pub fn polls(&self, meter: &str, times: Range<i64>) -> BTreeSet<u64> {
        let messages = self.messages();
        let readings =
            messages.iter().filter(|message| message.meter == meter).flat_map(|message| &message.readings);
        readings.filter(|reading| times.contains(&reading.time)).filter_map(Reading::poll).collect()
    }
}

impl Reading {
    /// Counts the good polls since the agent started.
    pub fn poll(&self) -> Option<u64> {
        self.values.get("Link/Polls").map(|count| *count as u64)
    }
}
