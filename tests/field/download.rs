//! `metergate logs` and `metergate waveform`.

use serde_json::json;

use crate::bench::{Bench, METERS};

#[test]
fn every_log_that_is_listed_downloads_without_a_write() {
    for meter in METERS.iter().filter(|meter| !meter.starts_with("pml")) {
        let bench = Bench::new(meter, "--log-records 5");
        let names = bench.tool("logs").succeeds().out;
        assert!(names.lines().any(|name| name == "events"), "{meter}: {names}");
        for name in names.lines().take(2) {
            let records = bench.tool(&format!("logs --log {name} --json")).json();
            let times: Vec<_> =
                records.as_array().unwrap().iter().map(|r| r["time"].as_str().unwrap()).collect();
            assert!(times.len() >= 5 && times.is_sorted(), "{meter} {name}: {records}");
            let csv = bench.tool(&format!("logs --log {name}")).succeeds().out;
            let rows: Vec<_> = csv.lines().map(|row| row.split(',').next().unwrap()).collect();
            assert_eq!(rows, [["time"].as_slice(), &times].concat(), "{meter} {name}");
        }
        assert_eq!(bench.journal("write").len(), 0, "{meter}");
    }
}

#[test]
fn a_lost_reply_neither_drops_nor_repeats_a_record() {
    for meter in ["seabus:2", "satec-ascii:2", "pmu-modbus:2"] {
        let bench = Bench::new(meter, "--log-records 40");
        let whole = bench.tool("logs --log events").succeeds().out;
        let requests = bench.journal("read").len();
        bench.control(json!({"do": "fault", "fault": "drop-reply", "on": "read", "skip": requests - 2}));
        assert_eq!(bench.tool("logs --log events").succeeds().out, whole, "{meter}");
    }
}

#[test]
fn a_log_that_is_not_there_is_refused_with_those_that_are() {
    Bench::new("seabus:2", "").tool("logs --log diary").fails_with("it has events");
    Bench::new("pml-dte:2", "").tool("logs --log events").fails_with("keeps no logs");
}

#[test]
fn a_waveform_comes_as_csv_or_json() {
    let bench = Bench::new("seabus:120", "");
    let wave = bench.tool("waveform --channel V1 --json").json();
    let samples: Vec<_> = wave["samples"].as_array().unwrap().iter().map(|s| s.as_f64().unwrap()).collect();
    assert!(samples.len() >= 64 && samples.iter().any(|sample| *sample != samples[0]), "{wave}");
    let csv = bench.tool("waveform --channel V1").succeeds().out;
    assert!(csv.starts_with("sample,microseconds,V1 (") && csv.lines().count() == samples.len() + 1, "{csv}");
    assert!(wave["interval_us"] == 130 && csv.contains("\n2,260,"), "{csv}");
    bench.tool("waveform --channel Z9").fails_with("V1");
    Bench::new("pml-dte:2", "").tool("waveform --channel V1").fails_with("no waveform capture");
}
