//! What the unit tests share.

use proptest::test_runner::{Config, RngSeed};

/// Property tests that run the same quick cases every time.
pub fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(61850), failure_persistence: None, ..Config::default() }
}

/// Bytes from hex pairs with spaces between them.
pub fn hex(text: &str) -> Vec<u8> {
    text.split_whitespace().map(|pair| u8::from_str_radix(pair, 16).unwrap()).collect()
}
