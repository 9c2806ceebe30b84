//! An agent between simulated meters and a broker, with a proxy to break its link and a consumer to watch.

mod agent;
mod consumer;
mod decode;
mod meters;
mod proxy;

pub use agent::Agent;
pub use consumer::{Consumer, Message, Reading};
pub use meters::Meters;
pub use proxy::Proxy;
use tempfile::TempDir;

use crate::harness::{Broker, wait_until};

/// Signed, as capture times are here.
pub fn now_ms() -> i64 {
    crate::harness::now_ms().cast_signed()
}

pub struct Site {
    pub consumer: Consumer,
    pub proxy: Proxy,
    pub broker: Broker,
    pub folder: TempDir,
}

impl Site {
    pub fn new() -> Self {
        Self::on(Broker::start())
    }

    pub fn on(broker: Broker) -> Self {
        let (consumer, proxy) = (Consumer::new(broker.port()), Proxy::to(broker.port()));
        Self { consumer, proxy, broker, folder: tempfile::tempdir().unwrap() }
    }

    /// The agent, through the proxy. `settings` are lines of TOML with dotted keys.
    pub fn config(&self, settings: &str) -> String {
        format!("mqtt.url = '{}'\n{settings}", self.proxy.url())
    }

    pub fn agent(&self, settings: &str) -> Agent {
        Agent::start(self.folder.path(), &self.config(settings))
    }

    /// Waits for polls 1 to `polls` of a meter, from the agent that was started at `since`.
    #[track_caller]
    pub fn has_every_poll(&self, meter: &str, since: i64, polls: u64) {
        wait_until(&format!("{polls} polls of {meter}"), || {
            let seen = self.consumer.polls(meter, since..i64::MAX);
            (1..=polls).all(|poll| seen.contains(&poll))
        });
    }
}
