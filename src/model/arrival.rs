//! What comes on a command topic, before it is judged.

use super::{Command, Name, Origin};

/// The most bytes in a command's id.
pub const MAX_ID: usize = 128;

/// A payload that is no command.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Malformed {
    /// Its id, if one could be made out.
    pub id: String,
    pub why: String,
}

impl Malformed {
    pub fn new(id: &str, why: String) -> Self {
        Self { id: clip(id, MAX_ID), why: clip(&why, 400) }
    }
}

/// At most `limit` bytes of `text`.
pub fn clip(text: &str, limit: usize) -> String {
    text.get(..text.floor_char_boundary(limit)).unwrap_or_default().to_owned()
}

/// Something that came on a command topic.
#[derive(Debug, Clone)]
pub struct Arrival {
    /// From the topic. Empty for the node.
    pub meter: Name,
    pub origin: Origin,
    pub retained: bool,
    pub command: Result<Command, Malformed>,
}
