//! The five meters, simulated from their manuals.
//!
//! The simulators are the independent check on the drivers, so they use nothing else in the crate.

mod acm3710;
mod clock;
mod control;
mod meter;
mod options;
mod plant;
mod pm171;
mod pm172;
mod pmu;
mod registry;
mod relay;
mod s4700;
mod sample;
mod site;
