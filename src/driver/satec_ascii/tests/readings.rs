//! Identity and polls.

use serde_json::json;

use super::super::frame;
use super::{PROTOCOL, rig, rig_with, set};
use crate::driver::rig::{Rig, value};
use crate::driver::{DriverConfig, Error, Poll};
use crate::model::{Group, Metric, MetricSet, Value};

fn named(names: &[&str]) -> MetricSet {
    names.iter().map(|name| Metric::named(name).unwrap()).collect()
}

fn unknowns(poll: &Poll) -> Vec<Metric> {
    poll.samples.iter().filter(|sample| sample.value == Value::Unknown).map(|sample| sample.metric).collect()
}

#[tokio::test(start_paused = true)]
async fn every_wiring_mode_ratio_and_power_direction_reads_true() {
    let plants = [
        "",
        "--reverse",
        "--leading --pt-ratio 120",
        "--reverse --leading --pt-ratio 1150 --ct-primary 5000",
    ];
    let modes =
        [("4LN3", 26), ("3LN3", 26), ("4LL3", 26), ("3LL3", 26), ("3OP2", 16), ("3OP3", 16), ("3DIR2", 16)];
    for (mode, least) in modes {
        for plant in plants {
            let wiring = if least == 16 { "delta" } else { "wye" };
            let mut rig = rig(&format!("--wiring {wiring} --set wiring-mode={mode} {plant}")).await;
            assert_eq!(rig.identify().await.wiring, format!("{wiring} ({mode})"));
            let all = rig.driver.metrics();
            let poll = rig.poll_at_cost(&all).await;
            assert!(rig.assert_true(&poll, 0.0) >= least, "{mode} {plant}");
            assert_eq!((unknowns(&poll), poll.recheck), (vec![], false), "{mode} {plant}");
            assert_eq!(poll.samples.iter().map(|sample| sample.metric).collect::<MetricSet>(), all);
            assert_eq!(poll.samples.len(), all.iter().len());
            assert_eq!(value(&poll, "Voltage/AN").is_some(), mode.contains("LN"));
            assert_eq!(value(&poll, "Voltage/CA").is_some(), !mode.contains("LN"));
            assert_eq!(value(&poll, "THD/Voltage/AN").is_some(), wiring == "wye");
            assert_eq!(value(&poll, "THD/Voltage/AB").is_some(), mode.contains("OP"));
            for name in ["ActivePower/A", "PowerFactor/C", "Current/N", "Energy/ApparentA"] {
                assert_eq!(value(&poll, name).is_some(), wiring == "wye", "{name} in {mode}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn frequency_is_right_in_tenths_and_in_hundredths() {
    for (unit, shown) in [("tenths", "59.9"), ("hundredths", "59.90")] {
        let poll = rig(&format!("--set frequency={unit}")).await.poll_all().await;
        assert_eq!(value(&poll, "Frequency").unwrap().to_string(), shown);
        assert!((59.9..61.0).contains(&value(&poll, "Maximum/Frequency").unwrap().as_f64().unwrap()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_pm171p_offers_nothing_marked_e_whether_it_refuses_it_or_reads_zero() {
    for lacking in ["refuse", "zero"] {
        let mut rig = rig(&format!("--set model=PM171P --set firmware=300 --set lacking={lacking}")).await;
        let identity = rig.identify().await;
        assert_eq!((identity.model.as_str(), identity.firmware.as_str()), ("SATEC PM171P", "300"));
        let all = rig.driver.metrics();
        let poll = rig.poll_at_cost(&all).await;
        assert_eq!((poll.samples.len(), rig.assert_true(&poll, 0.0)), (all.iter().len(), 24));
        for name in [
            "Energy/ActiveImport",
            "Counter/1",
            "Demand/ActivePower",
            "MinimumTime/Current/A",
            "Tariff/Active",
        ] {
            assert_eq!(value(&poll, name), None);
        }
        assert!(value(&poll, "Minimum/Current/A").is_some() && rig.driver.logs().is_empty());
        assert!(matches!(rig.driver.read_clock(&mut rig.link).await, Err(Error::Unsupported(_))));
    }
}

#[tokio::test(start_paused = true)]
async fn polls_cost_what_the_docs_say() {
    let mut rig = rig("").await;
    let basic = rig.driver.metrics().filter(|metric| metric.group() == Group::Basic);
    let cases = [
        (rig.defaults(), (9, 880)),
        (basic, (3, 256)),
        (named(&["Voltage/AN"]), (1, 36)),
        (named(&["Relay/1/State"]), (1, 30)),
        // A gap of three long registers is read through, and one of four is not.
        (named(&["Voltage/AN", "Current/B"]), (1, 68)),
        (named(&["Voltage/AN", "Current/C"]), (2, 72)),
    ];
    for (wanted, price) in cases {
        let cost = rig.driver.cost(&wanted);
        assert_eq!((cost.requests, cost.bytes), price);
        assert_eq!(rig.poll_at_cost(&wanted).await.samples.len(), wanted.iter().len());
    }
}

#[tokio::test(start_paused = true)]
async fn each_metric_read_alone_is_what_it_is_among_the_rest() {
    let mut rig = rig("").await;
    rig.control(json!({"do": "input", "number": 2, "on": true}));
    rig.control(json!({"do": "setpoint", "number": 11, "active": true}));
    let all = rig.poll_all().await;
    for (name, on) in [("Input/1/State", false), ("Input/2/State", true), ("Setpoint/11/Active", true)] {
        assert_eq!(value(&all, name), Some(&Value::Bool(on)));
    }
    for sample in &all.samples {
        let alone = rig.poll_at_cost(&[sample.metric].into_iter().collect()).await;
        assert!(alone.samples.contains(sample), "{sample:?} in {alone:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_optional_groups_agree_with_the_live_values() {
    let mut rig = rig("--timezone America/Chicago").await;
    let zone = crate::model::MeterZone::named("America/Chicago").unwrap();
    rig.driver = (PROTOCOL.build)(&DriverConfig { address: 2, zone, ..DriverConfig::default() }).unwrap();
    rig.identify().await;
    let poll = rig.poll_all().await;
    let number = |name: &str| value(&poll, name).unwrap_or_else(|| panic!("no {name}")).as_f64().unwrap();
    for name in ["Voltage/BN", "Current/C", "ActivePower/Total"] {
        assert!(
            (number(&format!("Minimum/{name}"))..=number(&format!("Maximum/{name}"))).contains(&number(name))
        );
        assert!((number(&format!("Fundamental/{name}")) / number(name) - 1.0).abs() < 0.05);
    }
    let Some(&Value::Time(time)) = value(&poll, "MaximumTime/Current/A") else { panic!("no time") };
    assert!(time <= rig.sim.now().as_millisecond());
    assert_eq!(number("Maximum/Demand/ActivePower"), number("Demand/Peak/ActivePower"));
    let phases: f64 =
        ["A", "B", "C"].map(|phase| number(&format!("Energy/ActiveImport{phase}"))).iter().sum();
    assert!((phases / number("Energy/ActiveImport") - 1.0).abs() < 0.01);
    assert!((1.0..=16.0).contains(&number("Tariff/Active")));
    assert!((1..=16).map(|n| number(&format!("Tariff/{n}/ActiveImport"))).sum::<f64>() > 0.0);
}

#[tokio::test(start_paused = true)]
async fn averaged_values_and_basic_data_read_true() {
    for (readings, tolerance) in [("averaged", 0.0), ("basic-data", 0.02)] {
        for args in ["", "--reverse --leading --pt-ratio 1150", "--wiring delta", "--set model=PM171P"] {
            let mut rig = rig_with("readings", readings, args).await;
            let poll = rig.poll_at_cost(&rig.defaults()).await;
            assert!(rig.assert_true(&poll, tolerance) >= 14, "{readings} {args}");
            assert_eq!((unknowns(&poll), poll.samples.len()), (vec![], rig.defaults().iter().len()));
        }
    }
    let rig = rig_with("readings", "basic-data", "").await;
    let cost = rig.driver.cost(&rig.defaults());
    assert_eq!((cost.requests, cost.bytes), (2, 287));
}

#[tokio::test(start_paused = true)]
async fn a_refused_block_costs_that_block_alone() {
    let mut rig = rig("").await;
    rig.control(json!({"do": "swap", "with": "--steady --set model=PM171P"}));
    let (first, second) = (rig.poll_all().await, rig.poll_all().await);
    assert_eq!((rig.assert_true(&second, 0.0), value(&second, "Energy/ActiveImport")), (24, None));
    assert!(first.recheck);
    let energy = rig.driver.poll(&mut rig.link, &named(&["Energy/Apparent"])).await;
    assert!(matches!(energy, Err(Error::Refused(_))));
}

#[tokio::test(start_paused = true)]
async fn programming_mode_is_named_and_the_setup_is_read_again_after_it() {
    let mut rig = rig("").await;
    let (wanted, refusal) = (rig.defaults(), Error::Refused(frame::PROGRAMMING.into()));
    set(&rig, "programming", "true");
    assert_eq!(rig.driver.ping(&mut rig.link).await, Ok(()));
    assert_eq!(rig.driver.poll(&mut rig.link, &wanted).await, Err(refusal.clone()));
    assert_eq!(rig.driver.identify(&mut rig.link).await, Err(refusal));
    set(&rig, "programming", "false");
    assert!(rig.poll_all().await.recheck);
}

async fn rechecks_once(rig: &mut Rig) {
    assert!(rig.poll_all().await.recheck);
    rig.identify().await;
    let poll = rig.poll_all().await;
    assert!(!poll.recheck && rig.assert_true(&poll, 0.0) > 0);
}

#[tokio::test(start_paused = true)]
async fn rewiring_and_a_new_ratio_ask_for_one_recheck() {
    let changes = [
        ("", json!({"do": "setup", "wiring": "delta"})),
        ("", json!({"do": "set", "key": "wiring-mode", "value": "4LL3"})),
        ("", json!({"do": "setup", "pt_ratio": 120})),
        ("--wiring delta", json!({"do": "setup", "wiring": "wye"})),
        ("--set wiring-mode=4LL3 --set meaningless=zero", json!({"do": "setup", "wiring": "delta"})),
    ];
    for (args, change) in changes {
        let mut rig = rig(args).await;
        assert!(!rig.poll_all().await.recheck);
        rig.control(change);
        rechecks_once(&mut rig).await;
    }
}

#[tokio::test(start_paused = true)]
async fn checking_on_every_poll_sees_a_change_that_no_value_hints_at() {
    let mut rig = rig_with("wiring_check", "every-poll", "--wiring delta").await;
    assert!(!rig.poll_at_cost(&rig.defaults()).await.recheck);
    set(&rig, "wiring-mode", "3DIR2");
    rechecks_once(&mut rig).await;
}

#[tokio::test(start_paused = true)]
async fn a_bad_line_gives_right_values_or_none() {
    let faults =
        "echo=0.3,split=0.3,noise=0.3,flip=0.02,drop-reply=0.02,late=0.02,foreign=0.02,other-master=0.05";
    let mut rig = Rig::new(&PROTOCOL, DriverConfig { address: 2, ..DriverConfig::default() }, "--baud 9600");
    rig.identify().await;
    for (fault, chance) in faults.split(',').filter_map(|fault| fault.split_once('=')) {
        rig.control(json!({"do": "chance", "fault": fault, "chance": chance.parse::<f64>().unwrap()}));
    }
    let (wanted, mut good) = (rig.driver.metrics().filter(|metric| metric.group() == Group::Basic), 0);
    for _ in 0..100 {
        match rig.driver.poll(&mut rig.link, &wanted).await {
            Ok(poll) => good += rig.assert_true(&poll, 0.0) / 24,
            Err(_) => rig.fence().await,
        }
    }
    assert!((50..100).contains(&good), "{good}");
}
