//! The estimate of a line's load, and the warnings.

use super::*;

fn share(rest: &str) -> f64 {
    line_loads(&valid(rest))[0].share()
}

#[test]
fn load_is_the_time_of_a_poll_over_its_interval() {
    let config = valid(&[SITE, "interval = '2s'"].concat());
    let line = &line_loads(&config)[0];
    let cost = line.meters[0].fullest;
    let seconds = (cost.bytes + cost.idle_characters) as f64 / 960.0 + cost.waiting.as_secs_f64();
    assert!(cost.bytes > 0 && (line.share() - seconds / 2.0).abs() < 1e-6, "{line:?}");
    assert_eq!(warnings(&config), [""; 0]);
}

#[test]
fn a_group_that_is_due_with_a_faster_one_shares_its_poll() {
    let energy_every = |interval| share(&format!("{SITE}groups.energy = '{interval}'"));
    assert!(energy_every("2s") <= energy_every("1s"));
    assert!(energy_every("2001ms") > energy_every("2s"));
}

#[test]
fn a_line_asked_for_too_much_is_valid_and_told_what_would_help() {
    let warnings = warnings(&valid(&[SITE, "interval = '50ms'"].concat())).join("\n");
    assert_says(&warnings, "bus line-1 would be");
    assert_says(&warnings, "raise the baud rate");
}

#[test]
fn a_pattern_that_brings_nothing_is_pointed_out() {
    let warnings = warnings(&valid(&[SITE, "include = ['Phasor/*', 'Maximum/*', 'Frequency']"].concat()));
    assert_eq!(warnings.len(), 2, "{warnings:?}");
    assert_says(&warnings[0], "\"phasor/*\" matches nothing that a");
    assert_says(&warnings[1], "needs an interval for groups.min-max");
}

#[test]
fn seven_data_bits_are_pointed_out_for_a_binary_protocol() {
    let site = SITE.replace("[buses.line-1]", "[buses.line-1]\ndata_bits = 7");
    assert_says(&warnings(&valid(&site)).join("\n"), "need 8 data bits");
}
