//! One binary for every target, since each would take minutes to link: `FUZZ_TARGET` names it.

#![no_main]

use std::sync::LazyLock;

static TARGET: LazyLock<String> =
    LazyLock::new(|| std::env::var("FUZZ_TARGET").expect("FUZZ_TARGET names a target: see fuzz/run"));

libfuzzer_sys::fuzz_target!(|input: &[u8]| metergate::fuzz::run(&TARGET, input));
