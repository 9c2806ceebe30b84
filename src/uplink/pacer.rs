//! Spaces messages out to keep `max_rate` and `max_bandwidth`.

use std::time::Duration;

use tokio::time::Instant;

use crate::config::Mqtt;

/// A broker counts by its own clock, and after the network has bunched our messages a little.
const HEADROOM: f64 = 1.05;

#[derive(Debug)]
pub struct Pacer {
    per_message: f64,
    per_byte: f64,
    next: Option<Instant>,
}

impl Pacer {
    pub fn new(mqtt: &Mqtt) -> Self {
        let per_message = mqtt.max_rate.map_or(0.0, |rate| HEADROOM / f64::from(rate.max(1)));
        let per_byte = mqtt.max_bandwidth.map_or(0.0, |rate| HEADROOM / rate.max(1) as f64);
        Self { per_message, per_byte, next: None }
    }

    /// When the next message may go, unless that is now.
    pub fn held_until(&self) -> Option<Instant> {
        self.next.filter(|next| *next > Instant::now())
    }

    pub fn sent(&mut self, bytes: usize) {
        let pause = self.per_message.max(self.per_byte * bytes as f64);
        self.next = (pause > 0.0).then(|| Instant::now() + Duration::from_secs_f64(pause));
    }
}
