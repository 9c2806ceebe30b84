//! The field tools, run as a technician runs them, against `metergate simulate`.
#![allow(clippy::expect_used, clippy::indexing_slicing, clippy::panic, clippy::unwrap_used)]

mod bench;
mod download;
mod read;
mod scan;
mod setup;
mod trace;
