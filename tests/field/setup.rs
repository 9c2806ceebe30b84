//! `metergate setup`.

use serde_json::json;

use crate::bench::{Bench, METERS};

const CT: &str = "basic.ct_primary_a";

#[test]
fn what_get_prints_is_toml_that_set_leaves_alone() {
    for meter in METERS {
        let bench = Bench::new(meter, "");
        let ran = bench.tool("setup get").succeeds();
        assert!(!ran.out.parse::<toml_edit::DocumentMut>().unwrap().is_empty(), "{meter}");
        assert!(!ran.out.contains("\npassword ="), "{meter}");
        bench.save("setup.toml", &ran.out);
        assert_eq!(bench.tool("setup set setup.toml").succeeds().out, "Nothing to change.\n", "{meter}");
        assert_eq!(bench.journal("write").len(), 0, "{meter}");
    }
}

#[test]
fn a_change_is_shown_written_once_and_read_back() {
    let scale = "basic.amp_scale_a";
    for (meter, field) in
        [("df1-3710:2", scale), ("seabus:2", scale), ("satec-ascii:2", CT), ("pmu-modbus:2", CT)]
    {
        let bench = Bench::new(meter, "");
        let text = bench.tool(&format!("setup set {field}=600 --yes")).succeeds().out;
        assert_eq!(text, format!("{field}: 1000 -> 600\nbasic: written and read back\n"), "{meter}");
        assert_eq!(bench.journal("write").len(), 1, "{meter}");
        assert_eq!(bench.control(json!({"do": "state"}))["circuit"]["ct_primary"], 600.0, "{meter}");
    }
}

#[test]
fn nothing_is_written_without_a_yes_or_with_any_mistake() {
    let bench = Bench::new("satec-ascii:2", "");
    assert!(bench.tool(&format!("setup set {CT}=600")).fails_with("--yes").out.contains("1000 -> 600"));
    bench.tool(&format!("setup set {CT}=600 --yes --dry-run")).succeeds();
    let mistakes = bench.tool(&format!("setup set {CT}=600 basic.pt_ratio=0 basic.colour=1 attic.x=1 --yes"));
    mistakes.fails_with("pt_ratio is").fails_with("no field \"colour\"").fails_with("no section \"attic\"");
    bench.tool("setup get --section attic").fails_with("this meter has basic");
    assert_eq!(bench.journal("write").len(), 0);
}

#[test]
fn a_write_is_never_repeated_and_reading_back_tells_what_became_of_it() {
    for (fault, arrives) in [("drop-reply", true), ("drop-request", false)] {
        let bench = Bench::new("satec-ascii:2", "");
        bench.control(json!({"do": "fault", "fault": fault, "on": "write"}));
        let ran = bench.tool(&format!("setup set {CT}=600 --yes"));
        assert_eq!((ran.ok, ran.err.contains("reads 1000")), (arrives, !arrives), "{ran:?}");
        assert_eq!(bench.journal("write").len(), usize::from(arrives));
    }
}

#[test]
fn a_new_address_needs_its_flag_goes_last_and_is_followed() {
    let bench = Bench::new("satec-ascii:2", "");
    let set = format!("setup set communications.address=9 {CT}=600 --yes");
    bench.tool(&set).fails_with("--change-comms");
    assert_eq!(bench.journal("write").len(), 0);
    let ran = bench.tool(&format!("{set} --change-comms")).succeeds();
    assert!(
        ran.out.ends_with("basic: written and read back\ncommunications: written and read back\n"),
        "{ran:?}"
    );
    assert!(ran.err.contains("now answers at address 9"), "{ran:?}");
}

#[test]
fn raw_registers_are_read_and_written_only_after_a_yes() {
    let bench = Bench::new("pmu-modbus:1", "");
    assert_eq!(bench.tool("setup registers 46209").succeeds().out, "46209  10  0x000A\n");
    bench.tool("setup registers 46209 --write 1200").fails_with("--yes");
    bench.tool("setup registers 65535 --count 2").fails_with("last register");
    assert_eq!(bench.journal("write").len(), 0);
    bench.tool("setup registers 0xB481 --write 1200 --yes").succeeds();
    assert!(bench.tool("setup get --section basic").succeeds().out.contains("pt_ratio = 120.0"));
}

#[test]
fn an_address_that_is_in_use_is_refused() {
    let bench = Bench::new("seabus:2 seabus:3", "");
    bench.tool("setup set --yes --change-comms basic.address=3").fails_with("another meter answers");
    assert!(bench.journal("write").is_empty());
}
