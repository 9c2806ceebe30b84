//! `--trace` and `metergate decode`.

use serde_json::json;

use crate::bench::{Bench, METERS, Ran, run, run_with_input};

/// The 4700's reply in its manual.
const REAL_REPLY: &str = "
27 FE 03 6B 78 C4 01 00 C4 01 00 C4 01 00 C4 01 00 0F 03 00 0F 03 00 0F 03 00 0F 03 00 67 0A 8B 0A 68 0A 73 0A
64 00 A6 04 00 B7 04 00 A8 04 00 06 0E 00 B3 04 00 C4 04 00 B4 04 00 2C 0E 00 AA 00 00 AD 00 00 AB 00 00 03 02
00 00 00 00 63 58 02 78 00 00 00 00 85 7A 53 00 0E 21 00 00 ED 52 20 00 07 00 00 04 D8 00 00 00 00 C3 64 00 00 AA";

fn has_line(text: &str, words: &[&str]) -> bool {
    text.lines().any(|line| words.iter().all(|word| line.contains(word)))
}

#[test]
fn a_real_reply_is_explained_field_by_field() {
    let text = run_with_input("decode", REAL_REPLY).succeeds().out;
    assert!(
        text.starts_with("seabus: ") && has_line(&text, &["06 0E 00", "ActivePower/Total", "3590"]),
        "{text}"
    );
}

#[test]
fn a_bad_frame_says_why_and_fails() {
    let text = run("decode 0x14,0xFE,0x03,0x01,0x78,0x86").fails_with("bad frames: 1 of 1").out;
    assert!(has_line(&text, &["BAD", "85"]), "{text}");
    run("decode --protocol df1-3710 14FE03017885").fails_with("bad frames");
    run("decode hello").fails_with("not hex");
    run("decode").fails_with("nothing to decode");
}

#[test]
fn a_text_frame_is_taken_as_it_is() {
    assert!(run("decode !006019*").succeeds().out.starts_with("satec-ascii: "));
}

#[test]
fn every_trace_decodes_again_to_the_same_values() {
    let others = [
        ("pmu-modbus:2", "--port modbus-tcp://127.0.0.1:0", ""),
        ("pmu-modbus:2", "--modbus-ascii", "--set framing=ascii"),
    ];
    for (meter, line, flags) in METERS.map(|meter| (meter, "--echo", "")).into_iter().chain(others) {
        let bench = Bench::new(meter, line);
        let trace = bench.tool(&format!("read --trace {flags}")).succeeds().err;
        let named = format!("  # {}: ", meter.trim_end_matches(":2"));
        let odd = trace.lines().find(|line| !line.contains(&named) || line.contains("BAD"));
        assert_eq!(odd, None, "{meter} {line}");
        bench.save("trace.txt", &trace);
        let text = bench.run("decode trace.txt").succeeds().out;
        assert!(has_line(&text, &["Current/B"]), "{text}");
    }
}

#[test]
fn a_password_in_a_reply_stays_hidden_however_the_reply_comes() {
    // 7391 is 1CDFh, and 391 and 7 in the 3710's thousands.
    for (meter, bytes) in [("seabus:2", ["DF 1C"].as_slice()), ("df1-3710:2", &["DF 1C", "87 01"])] {
        for fault in ["split", "flip", "noise", "late", "foreign"] {
            let bench = Bench::new(meter, "--set password=7391");
            bench.control(json!({"do": "fault", "fault": fault, "what": "setup", "ms": 800}));
            let trace = bench.tool("read --trace").succeeds().err;
            assert!(
                trace.contains("**") && !bytes.iter().any(|bytes| trace.contains(bytes)),
                "{fault}: {trace}"
            );
        }
    }
}

#[test]
fn a_password_that_we_send_is_masked_with_its_checksum() {
    let bench = Bench::new("pmu-modbus:1", "--set password=12345678");
    let args = format!(
        "setup set basic.pt_ratio=2 --yes --trace --protocol pmu-modbus --address 1 --port {}",
        bench.port
    );
    let mut command = bench.command(&args);
    let trace = Ran::of(command.env("METERGATE_METER_PASSWORD", "12345678").spawn().unwrap()).succeeds().err;
    assert!(has_line(&trace, &[" > ", "** ** ** ** ** **  #"]), "{trace}");
    assert!(!trace.contains("61 4E") && !trace.contains("12345678"), "{trace}");
}
