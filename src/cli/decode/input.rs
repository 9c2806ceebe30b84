//! Reads what people paste: hex in its usual spellings, text frames, dumps and saved traces.

use anyhow::{Context, bail};
use jiff::Timestamp;

use crate::driver::trace::{MASK, arrow};
use crate::link::Direction;

/// Bytes that belong together.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Chunk {
    /// From a trace: the time.
    pub time: String,
    /// From a trace: the line's name.
    pub bus: String,
    pub direction: Option<Direction>,
    /// `None` where a trace has a mask.
    pub bytes: Vec<Option<u8>>,
}

pub fn parse(text: &str) -> anyhow::Result<Vec<Chunk>> {
    // A saved trace has log lines and results between its own.
    let traced: Vec<Chunk> = text.lines().filter_map(trace_line).collect();
    if !traced.is_empty() {
        return Ok(traced);
    }
    let mut chunks = vec![Chunk::default()];
    for (number, line) in (1_usize..).zip(text.lines()) {
        let (direction, line) = label(line.trim());
        let bytes = if line.starts_with(['!', ':']) {
            text_frame(line)
        } else {
            hex(without_dump_columns(line)).with_context(|| format!("line {number}"))?
        };
        // A long frame is often wrapped, so only a label or an empty line starts afresh.
        match chunks.last_mut() {
            Some(chunk) if direction.is_none() && !line.is_empty() => chunk.bytes.extend(bytes),
            _ => chunks.push(Chunk { direction, bytes, ..Chunk::default() }),
        }
    }
    chunks.retain(|chunk| !chunk.bytes.is_empty());
    Ok(chunks)
}

/// `TIME BUS > HEX  # meaning`, after whatever a journal has put before it.
fn trace_line(line: &str) -> Option<Chunk> {
    let words: Vec<&str> = line.split_whitespace().take_while(|word| *word != "#").collect();
    let ways = [Direction::Sent, Direction::Received, Direction::Stale];
    let way = |(at, word): (usize, &&str)| Some((at, ways.into_iter().find(|way| arrow(*way) == *word)?));
    let (at, direction) = words.iter().enumerate().rev().find_map(way)?;
    let (head, tail) = (words.get(..at)?, words.get(at + 1..)?);
    let (time, bus) = head.split_at(head.iter().rposition(|word| word.parse::<Timestamp>().is_ok())? + 1);
    let bytes = hex(&tail.join(" ")).ok().filter(|bytes| !bytes.is_empty())?;
    Some(Chunk { time: (*time.last()?).to_owned(), bus: bus.join(" "), direction: Some(direction), bytes })
}

/// Takes off a `TX:` or the like.
fn label(line: &str) -> (Option<Direction>, &str) {
    let (word, rest) = line.split_once([' ', '\t', ':']).unwrap_or((line, ""));
    match word.to_ascii_lowercase().as_str() {
        "tx" | ">" | "->" | ">>" => (Some(Direction::Sent), rest.trim()),
        "rx" | "<" | "<-" | "<<" => (Some(Direction::Received), rest.trim()),
        _ => (None, line),
    }
}

/// A frame of a text protocol. Its line end may be spelled out, or lost in the paste.
fn text_frame(line: &str) -> Vec<Option<u8>> {
    let ends = ["\\r\\n", "<CR><LF>", "<cr><lf>", "^M"];
    let line = ends.iter().fold(line.to_owned(), |line, end| line.replace(end, "\n"));
    line.lines().flat_map(|frame| frame.bytes().chain(*b"\r\n")).map(Some).collect()
}

/// The hex of a line from `xxd` or `hexdump -C`, which have an offset before it and text after it.
fn without_dump_columns(line: &str) -> &str {
    let is_offset = |word: &str| word.starts_with("0000") && word.bytes().all(|b| b.is_ascii_hexdigit());
    let Some((_, rest)) = line.split_at_checked(8).filter(|(offset, _)| is_offset(offset)) else {
        return line;
    };
    match (rest.strip_prefix(": "), rest.strip_prefix("  ")) {
        (Some(columns), _) => columns.split("  ").next().unwrap_or(columns),
        (_, Some(columns)) => columns.split('|').next().unwrap_or(columns),
        _ if rest.is_empty() => rest,
        _ => line,
    }
}

fn hex(line: &str) -> anyhow::Result<Vec<Option<u8>>> {
    let line = line.split('#').next().and_then(|line| line.split("//").next()).unwrap_or(line);
    let line = line.to_ascii_lowercase().replace("\\x", " ").replace("0x", " ");
    let mut bytes = Vec::new();
    let separates = |c: char| c.is_whitespace() || ",;:-._$[](){}<>\"'".contains(c);
    for word in line.split(separates).filter(|word| !word.is_empty()) {
        let digits = word.strip_suffix('h').unwrap_or(word);
        let values: Option<Vec<u8>> = digits.chars().map(|c| u8::try_from(c.to_digit(16)?).ok()).collect();
        match values.as_deref() {
            _ if word == MASK => bytes.push(None),
            Some([low]) => bytes.push(Some(*low)),
            // Assemblers write FEh as 0FEh.
            Some([0, high, low]) if digits != word => bytes.push(Some(high << 4 | low)),
            Some(values) if !values.is_empty() && values.len().is_multiple_of(2) => {
                bytes.extend(values.as_chunks().0.iter().map(|[high, low]| Some(high << 4 | low)));
            }
            Some([_, ..]) => bail!("{word:.40} has an odd number of hex digits"),
            _ => bail!("{:.40} is not hex; expected bytes such as 14 FE 03", word.escape_debug().to_string()),
        }
    }
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn bytes(text: &str) -> Vec<u8> {
        parse(text).unwrap().into_iter().flat_map(|chunk| chunk.bytes).flatten().collect()
    }

    #[test]
    fn dumps_labels_and_comments_give_only_their_bytes() {
        for text in [
            "00000000: 14fe 0301 7885                           ....x.",
            "00000000  14 fe 03 01 78 85     |....x.|\n00000006",
            "TX: 14 FE 03 # a request\r\n01 78 85 // its end",
            "{0x14, 0xFE, 0x3, 0x1, 0x78, 0x85};",
            "14h 0FEh 03h 01h 78h 85h",
        ] {
            assert_eq!(bytes(text), [0x14, 0xFE, 3, 1, 0x78, 0x85], "{text}");
        }
    }

    #[test]
    fn a_text_frame_gets_its_line_end_however_that_was_spelled() {
        for text in ["!006019#", "!006019#\r\n", "!006019#\\r\\n", "RX !006019#<CR><LF>"] {
            assert_eq!(bytes(text), b"!006019#\r\n", "{text}");
        }
    }

    #[test]
    fn a_trace_is_picked_out_of_a_log() {
        let text =
            "INFO started\nMar 1 host metergate[7]: 2026-03-01T12:00:00.250Z line 1 < 27 ** 0A  # a > b\n";
        let (time, bus) = ("2026-03-01T12:00:00.250Z".into(), "line 1".into());
        let bytes = vec![Some(0x27), None, Some(10)];
        assert_eq!(parse(text).unwrap(), [Chunk { time, bus, direction: Some(Direction::Received), bytes }]);
    }

    #[test]
    fn what_is_not_hex_is_named_with_its_line() {
        assert!(format!("{:#}", parse("14\n14 FG").unwrap_err()).starts_with("line 2: fg is not hex"));
        assert!(format!("{:#}", parse("14FE0").unwrap_err()).contains("odd number"));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn every_spelling_gives_the_same_bytes(
            wanted: Vec<u8>,
            (before, after) in prop::sample::select(vec![("", " "), ("", ""), ("0x", ", "), ("\\x", ""), ("", "h "),
                ("", ":"), ("", "-"), ("[", "]"), ("<", ">"), ("$", "\n")]),
        ) {
            let text: String = wanted.iter().map(|byte| format!("{before}{byte:02X}{after}")).collect();
            prop_assert_eq!(bytes(&text), wanted);
        }

        #[test]
        fn no_text_gives_more_bytes_than_it_could_hold(text in "[0-9a-fxh*!:<>#|é \\\\\n]{0,60}") {
            let chunks = parse(&text).unwrap_or_default();
            prop_assert!(chunks.iter().map(|chunk| chunk.bytes.len()).sum::<usize>() <= 3 * text.len());
        }
    }
}
