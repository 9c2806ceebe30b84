//! Relays, clears, the restart and the clock.

use std::time::Duration;

use serde_json::json;

use super::super::frame;
use super::{rig, set};
use crate::driver::rig::value;
use crate::driver::{Error, Verdict};
use crate::model::{Action, MeterZone, RelayAction, Reset, Value};

const OPERATE: Action = Action::Relay(1, RelayAction::Operate);

#[tokio::test(start_paused = true)]
async fn a_relay_command_moves_that_relay_alone_with_or_without_an_echo() {
    for args in ["", "--echo"] {
        let mut rig = rig(args).await;
        let relays = rig.driver.metrics().filter(|metric| metric.name().starts_with("Relay"));
        for (number, mode, states) in [
            (2, RelayAction::Operate, [false, true]),
            (1, RelayAction::Operate, [true, true]),
            (2, RelayAction::Release, [true, false]),
            (1, RelayAction::Auto, [false, false]),
        ] {
            assert!(matches!(rig.command(Action::Relay(number, mode)).await, Ok(Verdict::Shown(_))));
            // The relays alone come in message 3, which inverts them.
            for poll in [rig.poll_all().await, rig.poll_at_cost(&relays).await] {
                let read = ["Relay/1/State", "Relay/2/State"].map(|name| value(&poll, name).cloned());
                assert_eq!(read, states.map(|state| Some(Value::Bool(state))));
            }
        }
        assert_eq!(
            rig.sim.writes(),
            ["relay operate 2", "relay operate 1", "relay release 2", "relay auto 1"]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn an_echo_is_not_taken_for_the_reply_and_a_lost_write_is_not_repeated() {
    for (fault, arrived) in [("drop-request", false), ("drop-reply", true)] {
        let mut rig = rig("--echo").await;
        rig.sim.inject(fault).unwrap();
        assert_eq!(rig.driver.act(&mut rig.link, OPERATE).await, Err(Error::NoReply));
        let verdict = rig.driver.verify(&mut rig.link, OPERATE).await.unwrap();
        assert_eq!(matches!(verdict, Verdict::Shown(_)), arrived);
        assert_eq!(rig.sim.state().unwrap()["relays"][0]["operations"], u8::from(arrived));
    }
}

#[tokio::test(start_paused = true)]
async fn a_refusal_says_why() {
    for (args, action, why) in [
        ("--echo --set programming=writes", OPERATE, frame::PROGRAMMING),
        ("--set pulsing=1", OPERATE, "pulses"),
        ("--set reset-enable=0", Action::Reset(Reset::Energy), "resets are disabled"),
    ] {
        let result = rig(args).await.command(action).await;
        assert!(matches!(&result, Err(Error::Refused(text)) if text.contains(why)), "{result:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn what_the_meter_lacks_is_never_sent() {
    let mut rig = rig("--set model=PM171P").await;
    for action in [
        Action::Relay(3, RelayAction::Operate),
        Action::Relay(0, RelayAction::Auto),
        Action::Reset(Reset::Energy),
    ] {
        assert!(matches!(rig.command(action).await, Err(Error::Unsupported(_))));
    }
    assert_eq!(rig.link.traffic().writes, 0);
}

#[tokio::test(start_paused = true)]
async fn every_clear_is_sent_once_and_shown_only_if_it_arrived() {
    for model in ["PM171E", "PM171P"] {
        let args = format!("--set model={model} --log-records 5 --set self-check=256");
        for action in rig(&args).await.driver.actions() {
            if matches!(action, Action::Relay(..) | Action::Reset(Reset::Restart)) {
                continue;
            }
            let mut rig = rig(&args).await;
            rig.control(json!({"do": "fault", "fault": "drop-request", "on": "write"}));
            assert_eq!(rig.driver.act(&mut rig.link, action).await, Err(Error::NoReply));
            let unsent = rig.driver.verify(&mut rig.link, action).await.unwrap();
            assert!(!matches!(unsent, Verdict::Shown(_)), "{action:?} {unsent:?}");
            let verdict = rig.command(action).await.unwrap();
            assert!(matches!(verdict, Verdict::Shown(_)), "{action:?} {verdict:?}");
            assert_eq!(rig.link.traffic().writes, 2);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_restart_is_shown_by_its_flag_unless_that_was_set_before() {
    let (mut rig, restart) = (rig("").await, Action::Reset(Reset::Restart));
    set(&rig, "self-check", "0");
    for first in [true, false] {
        rig.driver.act(&mut rig.link, restart).await.unwrap();
        rig.fence().await;
        let verdict = rig.driver.verify(&mut rig.link, restart).await.unwrap();
        assert!(
            matches!((first, &verdict), (true, Verdict::Shown(_)) | (false, Verdict::Unknowable(_))),
            "{verdict:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_clock_is_read_and_set() {
    let mut rig = rig("--clock 2031-12-31T23:59:40 --echo").await;
    let clock = rig.driver.read_clock(&mut rig.link).await.unwrap();
    assert!(clock.local.to_string().starts_with("2031-12-31T23:59:4"));
    assert_eq!(clock.resolution, Duration::from_secs(1));
    rig.driver.write_clock(&mut rig.link).await.unwrap();
    let local = rig.driver.read_clock(&mut rig.link).await.unwrap().local;
    let set = MeterZone::default().to_utc_after(local, None).unwrap();
    assert!(set.duration_since(rig.sim.now()).abs().as_secs() < 60);
    assert_eq!(rig.sim.writes(), ["set-clock"]);
}
