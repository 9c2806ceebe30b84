//! Reads a file as text, however an editor saved it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};

const MAX_MEBIBYTES: u64 = 4;

/// The file's text, or why it cannot be had.
pub fn read(path: &Path) -> Result<String, String> {
    let (limit, mut bytes) = (MAX_MEBIBYTES << 20, Vec::new());
    File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot be read: {error}"))?;
    if bytes.len() as u64 > limit {
        return Err(format!("is larger than the limit of {MAX_MEBIBYTES} MiB"));
    }
    Ok(decode(&bytes))
}

/// Text with plain line ends. Bytes of a legacy code page become U+FFFD, which is harmless in a comment and
/// refused in a value, so no code page is ever guessed.
pub fn decode(bytes: &[u8]) -> String {
    let unmarked = match bytes {
        [1..=255, 0, ..] => UTF_16LE,
        [0, 1..=255, ..] => UTF_16BE,
        _ => UTF_8,
    };
    let (text, ..) = unmarked.decode(bytes);
    let text = text.trim_start_matches('\u{feff}').trim_end_matches(['\u{1a}', '\0']);
    text.replace("\r\n", "\n").replace('\r', "\n")
}
