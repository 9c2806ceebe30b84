//! An edge agent that polls power meters and publishes their readings to MQTT.

#![allow(dead_code)]

mod cli;
mod sim;

pub use cli::main;
