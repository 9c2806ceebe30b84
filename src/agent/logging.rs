//! The log, on stderr, as text or JSON.

use std::io::{IsTerminal, stderr};
use std::sync::OnceLock;

use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Layer, Registry, fmt, reload};

use crate::config::Log;

type Output = Box<dyn Layer<Registry> + Send + Sync>;

/// Starts the log, or changes its level and format.
pub fn configure(log: &Log) {
    static HANDLE: OnceLock<reload::Handle<Output, Registry>> = OnceLock::new();
    let handle = HANDLE.get_or_init(|| {
        let (layer, handle) = reload::Layer::new(output(log));
        let _ = tracing::subscriber::set_global_default(Registry::default().with(layer));
        handle
    });
    let _ = handle.reload(output(log));
}

fn output(log: &Log) -> Output {
    let lines = fmt::layer().with_writer(stderr).with_target(false).log_internal_errors(false);
    let lines = match log.json {
        true => lines.json().flatten_event(true).boxed(),
        false => lines.with_ansi(stderr().is_terminal()).boxed(),
    };
    lines.and_then(Targets::new().with_target(env!("CARGO_CRATE_NAME"), log.level)).boxed()
}
