//! Commands over MQTT, judged by what reached the simulated meters.

mod acl;
mod faults;
mod forms;
mod queries;
mod refusals;
mod relays;
mod site;
mod time;
mod tools;
