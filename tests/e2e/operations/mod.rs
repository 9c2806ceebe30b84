//! Running the agent for years: reloads, probes and its log.

mod monitoring;
mod reload;
