//! Relays, clears, clocks and setup, judged by what reached the simulated meter.

use std::time::Duration;

use serde_json::json;

use super::{ALL, FULL, config, shown};
use crate::driver::rig::Rig;
use crate::driver::{DriverConfig, Error, Verdict};
use crate::model::{Action, MeterZone, RelayAction, Reset};

#[tokio::test(start_paused = true)]
async fn a_relay_command_moves_that_relay_alone_and_is_read_back() {
    for protocol in ALL {
        let mut rig = Rig::ready(protocol, "").await;
        let operate = Action::Relay(2, RelayAction::Operate);
        assert!(matches!(rig.driver.verify(&mut rig.link, operate).await, Ok(Verdict::NotShown(_))));
        assert_eq!(rig.command(operate).await, Ok(Verdict::Shown("relay 2 reads operated".into())));
        let poll = rig.poll_all().await;
        assert_eq!([shown(&poll, "Relay/1/State"), shown(&poll, "Relay/2/State")], ["false", "true"]);
        assert!(matches!(rig.command(Action::Relay(2, RelayAction::Release)).await, Ok(Verdict::Shown(_))));
        match rig.command(Action::Relay(2, RelayAction::Auto)).await.unwrap() {
            Verdict::Unknowable(_) => assert_eq!(protocol.name, "seabus"),
            verdict => assert!(matches!(verdict, Verdict::Shown(_)) && protocol.name != "seabus"),
        }
        for number in [0, 4] {
            let result = rig.command(Action::Relay(number, RelayAction::Operate)).await;
            assert!(matches!(result, Err(Error::Unsupported(_))));
        }
        assert_eq!(rig.sim.writes(), ["relay operate 2", "relay release 2", "relay auto 2"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_whose_reply_is_lost_is_not_sent_again() {
    for protocol in ALL {
        let mut rig = Rig::ready(protocol, "").await;
        rig.control(json!({"do": "fault", "fault": "drop-reply", "on": "write"}));
        let action = Action::Relay(1, RelayAction::Operate);
        let sent = rig.driver.act(&mut rig.link, action).await;
        assert!(sent.err().is_none_or(|error| error.is_lost_reply()));
        assert!(matches!(rig.driver.verify(&mut rig.link, action).await, Ok(Verdict::Shown(_))));
        assert_eq!(rig.sim.writes(), ["relay operate 1"]);
    }
}

#[tokio::test(start_paused = true)]
async fn each_clear_shows_after_it_is_sent_and_not_before() {
    for protocol in ALL {
        let mut rig = Rig::ready(protocol, "").await;
        rig.control(json!({"do": "input", "number": 1, "on": true}));
        tokio::time::sleep(Duration::from_secs(60)).await;
        let clears = rig.driver.actions().into_iter().filter(|action| matches!(action, Action::Reset(_)));
        for action in clears {
            let before = rig.driver.verify(&mut rig.link, action).await;
            assert!(matches!(before, Ok(Verdict::NotShown(_))), "{} {action:?} {before:?}", protocol.name);
            let after = rig.command(action).await;
            assert!(matches!(after, Ok(Verdict::Shown(_))), "{} {action:?} {after:?}", protocol.name);
        }
        assert_eq!(shown(&rig.poll_all().await, "Energy/ActiveExport"), "0");
        assert!(matches!(rig.command(Action::Reset(Reset::Restart)).await, Err(Error::Unsupported(_))));
    }
}

#[tokio::test(start_paused = true)]
async fn the_clock_is_set_in_the_meters_zone() {
    for protocol in ALL {
        let zone = MeterZone::named("Asia/Tokyo").unwrap();
        let config = DriverConfig { zone: zone.clone(), ..config(2, &[]) };
        let mut rig = Rig::new(protocol, config, "--timezone Asia/Tokyo --clock 1999-12-31T12:00:00");
        assert_eq!(
            rig.driver.read_clock(&mut rig.link).await.unwrap().local.date().to_string(),
            "1999-12-31"
        );
        let before = jiff::Timestamp::now();
        rig.driver.write_clock(&mut rig.link).await.unwrap();
        let local = rig.driver.read_clock(&mut rig.link).await.unwrap().local;
        let (set, after) = (zone.to_utc_after(local, None).unwrap(), jiff::Timestamp::now());
        assert!(set >= before && set.duration_since(after).as_secs() <= 3, "{} {set}", protocol.name);
        assert_eq!(rig.sim.writes(), ["set-clock"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_setup_write_changes_the_named_fields_and_no_other() {
    for protocol in FULL {
        for firmware in ["2.1.0.0", "2.3.0.4"] {
            let mut rig =
                Rig::ready(protocol, &format!("--set firmware={firmware} --set password=7391")).await;
            let basic = json!({"amp_scale_a": 2500, "demand_periods": 3, "output_scale": 123_456,
                "output_range": "4-20mA", "phase_sequence": "ACB", "logged_inputs": "1", "i4_scale_a": 1200});
            let setpoint = json!({"type": "over-current", "high_limit": 9500, "low_limit": 9001,
                "operate_delay_s": 5, "release_delay_s": 7, "relay": 2});
            for (name, fields) in [("basic", &basic), ("setpoint-8", &setpoint), ("setpoint-17", &setpoint)] {
                let mut expected = everything(&mut rig).await;
                expected[name].as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
                rig.set_setup(name, fields).await.unwrap();
                assert_eq!(everything(&mut rig).await, expected, "{} {firmware} {name}", protocol.name);
            }
            assert_eq!(rig.identify().await.ct_primary.unwrap().digits, 2500);
        }
    }
}

async fn everything(rig: &mut Rig) -> serde_json::Value {
    let mut all = json!({});
    for section in rig.driver.setup_sections() {
        all[&section.name] = rig.get_setup(&section.name).await;
    }
    all
}

#[tokio::test(start_paused = true)]
async fn a_meter_given_a_new_address_answers_there() {
    for protocol in FULL {
        let mut rig = Rig::ready(protocol, "").await;
        rig.set_setup("basic", &json!({"address": 16})).await.unwrap();
        assert!(rig.driver.ping(&mut rig.link).await.is_err());
        (protocol.build)(&config(16, &[])).unwrap().identify(&mut rig.link).await.unwrap();
    }
}
