//! One MQTT connection, on rumqttc's packet codec. Nothing outside this module names rumqttc.
//!
//! Its event loop is not used, because confirming Sparkplug data needs a ping on demand, an oversized command
//! must not cost the connection, and many publishes should share one write.

mod connection;
mod packet;
mod tls;
mod transport;
mod websocket;

use std::sync::Arc;

use bytes::Bytes;
pub use connection::Connection;
pub use transport::{Stream, dial};

/// A message to publish.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Message {
    pub topic: Arc<str>,
    pub payload: Bytes,
    /// QoS 1 instead of 0.
    pub acknowledged: bool,
    pub retain: bool,
}

impl Message {
    /// At QoS 1, not retained.
    pub fn acknowledged(topic: impl Into<Arc<str>>, payload: impl Into<Bytes>) -> Self {
        Self { topic: topic.into(), payload: payload.into(), acknowledged: true, retain: false }
    }

    /// The most that its packet takes.
    pub fn size(&self) -> usize {
        10 + self.topic.len() + self.payload.len()
    }
}

/// A message from the broker.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Delivery {
    pub topic: String,
    /// Its size instead, if it was over the limit and was skipped.
    pub payload: Result<Bytes, usize>,
    pub retained: bool,
}

/// What happened on a connection.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Incoming {
    Delivery(Delivery),
    /// The broker has the publish with this packet id.
    Acknowledged(u16),
    /// An MQTT 5 broker did not take the message with this packet id, for this reason.
    Refused(u16, String),
    /// The answer to a subscription: the filter, and why it was refused.
    Subscribed(String, Option<String>),
    /// This many pings have now been answered.
    Pong(u64),
    /// All that was queued is written.
    Drained,
}
