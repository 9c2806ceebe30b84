//! `/healthz` and `/readyz`.

use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;

use crate::status::{Board, BrokerState};

const MAX_HEARTBEAT_AGE: Duration = Duration::from_secs(30);

type Answer = Result<&'static str, (StatusCode, String)>;

fn unavailable(why: &str) -> Answer {
    Err((StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")))
}

/// Whether the process works. A restart cures neither a broker nor a meter, so they do not count.
pub async fn health(State(board): State<Board>) -> Answer {
    let node = board.node.lock();
    match node.heartbeat.or(node.started).map(|beat| beat.elapsed()) {
        Some(age) if age < MAX_HEARTBEAT_AGE => Ok("ok\n"),
        Some(age) => unavailable(&format!("the supervisor has been silent for {} s", age.as_secs())),
        None => unavailable("starting"),
    }
}

/// Whether readings reach the broker.
pub async fn readiness(State(board): State<Board>) -> Answer {
    let broker = board.broker.lock();
    match (broker.state, &broker.error) {
        (BrokerState::Online, _) => Ok("ready\n"),
        (BrokerState::WaitingForHost, _) => unavailable("waiting for the primary host"),
        (BrokerState::Connecting, Some(error)) => unavailable(&format!("connecting to the broker: {error}")),
        (BrokerState::Connecting, None) => unavailable("connecting to the broker"),
    }
}
