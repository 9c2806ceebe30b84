//! The usual set-up: a broker, a subscriber, one simulated meter named `m`, and the agent.

use super::{Agent, Broker, Client, Simulator, Stream};

pub const JSON: &str = "[mqtt]\nformat = \"json\"\n";

pub struct Site {
    pub agent: Agent,
    pub client: Client,
    pub meter: Simulator,
    pub broker: Broker,
}

impl Site {
    /// `options` are the simulator's. `more` are the meter's further keys, then any other sections.
    pub fn start(protocol: &str, options: &str, more: &str) -> Self {
        let (broker, meter) = (Broker::start(), Simulator::one(protocol, options));
        let client = Client::on(&broker);
        let agent = Agent::start(&broker.url(), &meter.config("m", protocol, more));
        Self { agent, client, meter, broker }
    }

    /// All the Sparkplug so far, which must keep the rules.
    pub fn stream(&self) -> Stream {
        Stream::check(&self.client.all())
    }
}
