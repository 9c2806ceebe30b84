//! What every end-to-end test stands on. Nothing here uses the library under test.

mod agent;
#[path = "../../support/binary.rs"]
mod binary;
mod broker;
mod client;
mod consumer;
mod decode;
mod meters;
mod numbered;
mod process;
pub mod protobuf;
mod proxy;
mod rules;
#[path = "../../support/simulator.rs"]
mod simulator;
mod site;
mod sparkplug;

use std::time::{Duration, Instant, SystemTime};

pub use agent::{Agent, GROUP, NODE};
pub use binary::{Ran, metergate, program, run};
pub use broker::{Broker, ReservedPort};
pub use client::{Client, Message};
pub use consumer::Consumer;
pub use decode::{Decoded, Reading};
pub use meters::{ADDRESS, PROTOCOLS, PTY, bus, meter};
pub use numbered::Meters;
pub use process::Process;
pub use proxy::Proxy;
pub use rules::Stream;
pub use simulator::{Simulator, TCP};
pub use site::{JSON, Site};
pub use sparkplug::{Metric, MetricExt, Payload};

/// How long anything may take on a loaded machine. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(40);

/// Asks until there is an answer.
#[track_caller]
pub fn wait_for<T>(what: &str, mut ask: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(answer) = ask() {
            return answer;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// A number from the environment, by which a test can be made longer.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

/// Milliseconds since 1970.
pub fn now_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis().try_into().unwrap()
}

/// The same with a sign, as capture times have in a [`Reading`].
pub fn signed_now_ms() -> i64 {
    now_ms().cast_signed()
}
