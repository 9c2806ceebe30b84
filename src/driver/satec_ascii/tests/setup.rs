//! Setup sections, and that the driver reaches every message type.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use serde_json::{Value as Json, json};

use super::super::explain::{MESSAGES, explain};
use super::{PROTOCOL, rig};
use crate::driver::rig::{Collected, Rig, value};
use crate::driver::{DriverConfig, Error};
use crate::model::{Action, Reset};

/// A change to each kind of section, in an order that the meter accepts.
fn changes() -> Vec<(&'static str, Json)> {
    vec![
        (
            "basic",
            json!({"wiring": "4LL3", "pt_ratio": 120.5, "ct_primary_a": 600, "power_demand_period_min": "30"}),
        ),
        ("options", json!({"energy_roll": "1e8", "phase_energies": false})),
        (
            "setpoint-10",
            json!({"trigger": "high-current-b", "action": "increment-counter-2", "operate_delay_s": 1.5, "operate_limit": 700, "release_limit": 650}),
        ),
        ("setpoint-10", json!({"trigger": "none", "operate_limit": 0, "release_limit": 0})),
        ("register-map-6", json!({"register_20": "1700"})),
        ("analog-output-2", json!({"source": "kw", "zero_scale": -500, "full_scale": 500})),
        ("analog-expander-14", json!({"source": "average-current-a", "full_scale": 400})),
        ("pulse-inputs", json!({"inputs": "2"})),
        ("sync-inputs", json!({"inputs": "2"})),
        ("timer-2", json!({"interval_s": 300})),
        ("pulse-relay-2", json!({"source": "kvah", "units_per_pulse": 10})),
        ("counter-4", json!({"input": "2", "units_per_pulse": 25})),
        ("data-memory-8", json!({"records": 100, "parameters": 2, "wrap": true})),
        ("data-log-8", json!({"parameter_1": "1100", "parameter_2": "1700"})),
        ("data-memory-8", json!({"records": 0})),
        ("tariff-energy-8", json!({"source": "pulse-input-2", "units_per_pulse": 5})),
        ("tariff-kva-demand", json!({"source": "none"})),
        ("tariff-profile-16", json!({"tariff_1": "3", "hour_8": 22, "minute_8": "45", "tariff_8": "16"})),
        ("calendar-2", json!({"year": 41})),
        ("calendar-2-month-12", json!({"day_1": "2", "day_31": "16"})),
        ("communications", json!({"outgoing_flow": "dtr"})),
    ]
}

async fn change_everything(rig: &mut Rig) {
    for (name, fields) in changes() {
        let before = rig.get_setup(name).await;
        rig.set_setup(name, &fields).await.unwrap_or_else(|error| panic!("{name}: {error}"));
        let after = rig.get_setup(name).await;
        assert_ne!(before, after, "{name}");
        let turned_off = fields["trigger"] == "none" || name == "data-memory-8";
        for (field, now) in after.as_object().unwrap() {
            match fields.get(field) {
                Some(wanted) => assert_eq!(now, wanted, "{name}.{field}"),
                None => assert!(turned_off || *now == before[field], "{name}.{field}"),
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn every_section_of_both_models_is_read_without_a_write() {
    for (model, count) in [("PM171E", 122), ("PM171P", 42)] {
        let mut rig = rig(&format!("--set model={model} --pt-ratio 120")).await;
        let sections = rig.driver.setup_sections();
        assert_eq!(sections.len(), count);
        for section in sections {
            assert_eq!(rig.get_setup(&section.name).await.as_object().unwrap().len(), section.fields.len());
        }
        let basic = rig.get_setup("basic").await;
        assert_eq!((&basic["wiring"], &basic["pt_ratio"]), (&json!("4LN3"), &json!(120.0)));
        assert_eq!(basic.get("demand_periods").is_some(), model == "PM171E");
        assert_eq!(rig.link.traffic().writes, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn each_kind_of_section_is_written_and_the_metrics_follow() {
    let mut rig = rig("--echo").await;
    change_everything(&mut rig).await;
    assert_eq!(rig.sim.state().unwrap()["circuit"]["pt_ratio"], 120.5);
    assert!(rig.poll_all().await.recheck);
    rig.identify().await;
    let poll = rig.poll_all().await;
    for (name, offered) in
        [("Tariff/16/Pulse2", true), ("Tariff/1/PeakApparentPower", false), ("Energy/ApparentA", false)]
    {
        assert_eq!(value(&poll, name).is_some(), offered, "{name}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_log_is_not_erased_to_resize_it_and_a_bad_index_is_not_sent() {
    let mut rig = rig("").await;
    for (name, fields) in
        [("event-memory", json!({"records": 99})), ("data-log-1", json!({"parameter_1": "kW"}))]
    {
        assert!(matches!(rig.set_setup(name, &fields).await, Err(Error::Unsupported(_))));
    }
    assert_eq!(rig.link.traffic().writes, 0);
}

#[tokio::test(start_paused = true)]
async fn the_meter_answers_at_a_new_address() {
    let mut rig = rig("").await;
    rig.set_setup("communications", &json!({"address": 77})).await.unwrap();
    assert_eq!(rig.driver.ping(&mut rig.link).await, Err(Error::NoReply));
    rig.driver = (PROTOCOL.build)(&DriverConfig { address: 77, ..DriverConfig::default() }).unwrap();
    assert_eq!(rig.driver.ping(&mut rig.link).await, Ok(()));
}

#[tokio::test(start_paused = true)]
async fn every_message_type_is_sent_explained_and_in_the_docs() {
    let mut rig = rig("--log-records 3").await;
    let frames = Arc::new(Mutex::new(Vec::new()));
    let heard = frames.clone();
    rig.link.set_tracer(Box::new(move |_, bytes, _| heard.lock().unwrap().push(bytes.to_vec())));
    rig.identify().await;
    rig.poll_all().await;
    for log in ["events", "data-1"] {
        rig.collect(log, &mut Collected::default()).await;
    }
    for action in rig.driver.actions() {
        rig.driver.act(&mut rig.link, action).await.unwrap();
        rig.fence().await;
        rig.driver.verify(&mut rig.link, action).await.unwrap();
    }
    rig.driver.write_clock(&mut rig.link).await.unwrap();
    rig.driver.read_clock(&mut rig.link).await.unwrap();
    change_everything(&mut rig).await;
    rig.set_setup("basic", &json!({"resets_enabled": false})).await.unwrap();
    rig.command(Action::Reset(Reset::Demand)).await.unwrap_err();
    let settings = [("readings", "basic-data")].into();
    rig.driver = (PROTOCOL.build)(&DriverConfig { address: 2, settings, ..DriverConfig::default() }).unwrap();
    rig.poll_all().await;

    let frames = frames.lock().unwrap();
    for pair in frames.windows(2) {
        let explained = explain(&pair[1], Some(&pair[0])).unwrap();
        assert_eq!((explained.len, &explained.problem), (pair[1].len(), &None));
        let has_body = pair[1].len() > 10;
        assert_eq!(explained.notes.len() > 4, has_body, "{explained:?}");
        assert!(explained.notes.iter().all(|note| note.name != "body"), "{explained:?}");
    }
    let sent: BTreeSet<u8> = frames.iter().map(|frame| frame[6]).collect();
    assert_eq!(sent, MESSAGES.iter().map(|message| message.0).collect());
    assert_eq!(sent.len(), 42);
    let docs =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/meters/satec-ascii.md")).unwrap();
    for kind in sent {
        assert!(docs.contains(&format!("\n| `{}` |", char::from(kind))), "{}", char::from(kind));
    }
}
