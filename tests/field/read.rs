//! `metergate read`.

use serde_json::json;

use crate::bench::{Bench, METERS, Ran, TCP, run};

const FAULT: &str = "Check the wiring";

#[test]
fn every_meter_gives_one_telemetry_document_with_its_true_values() {
    let lines = METERS.iter().flat_map(|meter| [(*meter, ""), (*meter, TCP)]);
    for (meter, port) in lines.chain([("pmu-modbus:2", "--port modbus-tcp://127.0.0.1:0")]) {
        let document = Bench::new(meter, port).tool("read --json").json();
        assert_eq!(document.as_object().unwrap().keys().collect::<Vec<_>>(), ["meter", "time", "values"]);
        assert_eq!(document["meter"], meter.replace(':', "-"));
        let (time, values) = (document["time"].as_str().unwrap(), &document["values"]);
        assert!(time.len() == 24 && time.ends_with('Z') && time.parse::<jiff::Timestamp>().is_ok(), "{time}");
        for (name, value) in [("Voltage/AN", 277.0), ("Current/B", 452.0), ("Frequency", 59.9)] {
            assert_eq!(values[name].as_f64(), Some(value), "{meter} {name}");
        }
        assert!(values.as_object().unwrap().iter().all(|(name, v)| !v.is_null() && !name.starts_with("Max")));
        assert_eq!(values["Phasor/VA/Magnitude"].is_number(), meter.starts_with("pmu"), "{meter}");
    }
}

#[test]
fn a_streaming_meter_still_gives_a_phasor_frame() {
    let document = Bench::new("pmu-modbus:1", TCP).tool("read --json --set phasors=stream").json();
    assert!(document["values"]["Phasor/VA/Angle"].is_number(), "{document}");
}

#[test]
fn the_table_has_the_identity_and_units() {
    let table = Bench::new("seabus:120", "").tool("read").succeeds().out;
    let words = table.split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(words.starts_with("Model Siemens 4700") && words.contains("Frequency 59.9 Hz"), "{table}");
}

#[test]
fn a_group_is_read_alone_and_one_that_the_meter_lacks_is_refused() {
    let bench = Bench::new("seabus:120", "");
    let document = bench.tool("read --json --group min-max").json();
    assert!(document["values"]["Maximum/Current/A"].is_number() && document["values"]["Frequency"].is_null());
    bench.tool("read --group phasor").fails_with("no phasor values");
}

#[test]
fn healthy_sites_raise_no_wiring_fault() {
    for meter in METERS {
        let single =
            (!meter.starts_with("pml") && !meter.starts_with("satec")).then_some("--wiring single-phase");
        for site in
            ["--reverse", "--leading", "--wiring delta", "--wiring delta --reverse"].into_iter().chain(single)
        {
            let ran = Bench::new(meter, site).tool("read --json").succeeds();
            assert!(!ran.err.contains(FAULT), "{meter} {site}: {}", ran.err);
        }
    }
}

#[test]
fn wiring_faults_are_named_on_stderr_beside_json() {
    for meter in METERS {
        for (site, words) in [
            ("--reversed-ct b", "CT of phase B is likely reversed"),
            ("--missing-phase c", "phase C is missing"),
            ("--wiring delta --reversed-ct a", "reversed"),
        ] {
            let ran = Bench::new(meter, site).tool("read --json");
            assert!(ran.err.contains(FAULT) && ran.err.contains(words), "{meter} {site}: {}", ran.err);
            assert!(ran.json()["values"].is_object());
        }
    }
}

#[test]
fn a_lost_or_damaged_reply_costs_only_time() {
    for meter in METERS {
        let bench = Bench::new(meter, "--echo");
        bench.control(json!({"do": "fault", "fault": "drop-reply", "on": "read"}));
        bench.control(json!({"do": "fault", "fault": "flip", "on": "read", "skip": 2}));
        assert_eq!(bench.tool("read --json").json()["values"]["Frequency"], 59.9, "{meter}");
    }
}

#[test]
fn a_failure_says_what_to_check() {
    let bench = Bench::new("seabus:120", "");
    let read = |flags: &str| run(&format!("read --port {} {flags}", bench.port));
    assert_eq!(read("--protocol seabus --address 7").fails_with("no reply\nCheck the protocol").out, "");
    read("--protocol df1-3710 --address 7").fails_with("even");
    read("--protocol seabus --address 120 --set colour=red").fails_with("no setting");
    bench.run("read --port absent --protocol seabus --address 1").fails_with("no such device");
}

#[test]
fn a_closed_stdout_is_no_failure() {
    let bench = Bench::new("seabus:120", "--baud 9600");
    let mut child = bench.start("read");
    drop(child.stdout.take());
    assert_eq!(Ran::of(child).succeeds().err, "");
}

#[test]
fn a_configuration_serves_without_the_broker_s_secrets() {
    let bench = Bench::new("seabus:120", "");
    let mqtt =
        "mqtt = {url = 'mqtts://127.0.0.1', username = 'u', password_file = 'absent', ca_file = 'absent'}";
    let meter = "meters.m = {bus = 'b', protocol = 'seabus', address = 120}";
    bench.save(
        "site.toml",
        &format!("node = {{group = 'g', id = 'n'}}\n{mqtt}\nbuses.b.port = '{}'\n{meter}", bench.port),
    );
    assert_eq!(bench.run("read --config site.toml --json").json()["meter"], "m");
}
