//! `metergate logs`: lists a meter's logs, and downloads one.

use std::collections::BTreeSet;
use std::process::ExitCode;

use anyhow::{Context, anyhow, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use super::meter::Meter;
use super::read::telemetry;
use super::target::Target;
use super::terminal::{self, csv_text, plain, print, remark};
use crate::driver::LogRecord;
use crate::model::{Metric, Value};
use crate::uplink::plain::json::time;

/// Records are held until the end, because a CSV heading needs the columns of them all.
const MAX_RECORDS: usize = 1_000_000;
/// A log that gives nothing this many times in a row, yet says that there is more, is going round in circles.
const MAX_EMPTY_BATCHES: usize = 10_000;

const EXAMPLES: &str = "\
Examples:
  metergate logs --protocol seabus --port /dev/ttyUSB0 --address 120
  metergate logs --protocol seabus --port /dev/ttyUSB0 --address 120 --log events > events.csv
  metergate logs --config metergate.toml --meter feeder-1 --log data-1 --json

Nothing is erased. Times are in UTC: give --timezone if the meter's clock is not.";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Download this log, oldest record first [default: list the logs]
    #[arg(long, value_name = "NAME")]
    log: Option<String>,
    /// Print JSON instead of CSV
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut meter = args.target.connect().await?;
    let logs = meter.driver.logs();
    let Some(wanted) = &args.log else {
        match logs.as_slice() {
            _ if args.json => drop(print(terminal::json(&json!(logs)))?),
            [] => remark(format!("{} keeps no logs", meter.name)),
            _ => drop(print(logs.join("\n"))?),
        }
        return Ok(ExitCode::SUCCESS);
    };
    ensure!(!logs.is_empty(), "{} keeps no logs", meter.name);
    let log = logs.iter().find(|log| log.eq_ignore_ascii_case(wanted));
    let log =
        log.with_context(|| format!("{} has no log {wanted:?}; it has {}", meter.name, logs.join(", ")))?;

    let style = ProgressStyle::with_template("{msg} {wide_bar} {pos}/{len} records, {eta} left")?;
    let bar = ProgressBar::no_length().with_style(ProgressStyle::with_template("{msg}: {pos} records")?);
    bar.set_message(log.clone());
    let mut records = Vec::new();
    let outcome = tokio::select! {
        outcome = download(&mut meter, log, &mut records, &bar, &style) => outcome,
        _ = tokio::signal::ctrl_c() => Err(anyhow!("interrupted")),
    };
    bar.finish_and_clear();
    // Half of a slow download is still worth having.
    if outcome.is_ok() || !records.is_empty() {
        print(if args.json { to_json(&meter.name, &records) } else { to_csv(&records) })?;
    }
    outcome.with_context(|| format!("{log} is incomplete after {} records", records.len()))?;
    remark(format!("{log}: {} records", records.len()));
    Ok(ExitCode::SUCCESS)
}

async fn download(
    meter: &mut Meter,
    log: &str,
    records: &mut Vec<LogRecord>,
    bar: &ProgressBar,
    with_total: &ProgressStyle,
) -> anyhow::Result<()> {
    let (mut cursor, mut empty) = (None, 0);
    while records.len() < MAX_RECORDS {
        let batch =
            meter.read(async |driver, link| driver.read_log(link, log, cursor.as_deref()).await).await?;
        if let Some(gap) = batch.gap {
            bar.suspend(|| remark(format!("gap after record {}: {}", records.len(), plain(gap))));
        }
        empty = if batch.records.is_empty() { empty + 1 } else { 0 };
        ensure!(empty < MAX_EMPTY_BATCHES, "the meter says that there is more, but gives nothing");
        records.extend(batch.records);
        cursor = batch.cursor.or(cursor);
        if let Some(remaining) = batch.remaining {
            bar.set_length(records.len() as u64 + u64::from(remaining));
            bar.set_style(with_total.clone());
        }
        bar.set_position(records.len() as u64);
        if !batch.more {
            return Ok(());
        }
    }
    bail!("a download holds at most {MAX_RECORDS} records")
}

/// A list of the documents that the agent would publish, one to a line.
fn to_json(meter: &str, records: &[LogRecord]) -> String {
    let document = |record: &LogRecord| match record {
        LogRecord::Reading(reading) => telemetry(meter, reading),
        LogRecord::Event(event) => {
            json!({"meter": meter, "time": format!("{:.3}", event.time), "code": event.code, "text": event.text})
        }
    };
    let lines: Vec<_> =
        records.iter().map(|record| format!("\n{}", terminal::json(&document(record)))).collect();
    format!("[{}\n]", lines.join(","))
}

fn to_csv(records: &[LogRecord]) -> String {
    let (mut metrics, mut has_events) = (BTreeSet::new(), false);
    for record in records {
        match record {
            LogRecord::Reading(reading) => metrics.extend(reading.samples.iter().map(|sample| sample.metric)),
            LogRecord::Event(_) => has_events = true,
        }
    }
    let title = |metric: &Metric| match metric.unit() {
        "" => format!(",{metric}"),
        unit => format!(",{metric} ({unit})"),
    };
    let cell = |value: Option<&Value>| match value {
        None | Some(Value::Unknown) => ",".to_owned(),
        Some(Value::Text(text)) => format!(",{}", csv_text(text)),
        Some(value) => format!(",{value}"),
    };
    let (event_titles, no_event) = if has_events { (",code,text", ",,") } else { ("", "") };
    let row = |record: &LogRecord| match record {
        LogRecord::Event(event) => {
            format!(
                "\n{:.3},{},{}{}",
                event.time,
                event.code,
                csv_text(&event.text),
                ",".repeat(metrics.len())
            )
        }
        LogRecord::Reading(reading) => {
            let cells: String = metrics.iter().map(|metric| cell(reading.get(*metric))).collect();
            format!("\n{}{no_event}{cells}", time(reading.time))
        }
    };
    let titles: String = metrics.iter().map(title).collect();
    format!("time{event_titles}{titles}{}", records.iter().map(row).collect::<String>())
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;

    use super::*;
    use crate::metric;
    use crate::model::{Event, Reading, Sample};

    #[test]
    fn every_row_has_every_column_and_only_text_is_guarded() {
        let time = Timestamp::UNIX_EPOCH;
        let reading =
            |metric, value| LogRecord::Reading(Reading { time, samples: vec![Sample::new(metric, value)] });
        let records = [
            reading(metric!("ActivePower/Total"), Value::decimal(-599, -1)),
            reading(metric!("PowerFactor/Total"), Value::Unknown),
            LogRecord::Event(Event { time, code: 7, text: "=A1,\n".into() }),
        ];
        let wanted = "time,code,text,ActivePower/Total (kW),PowerFactor/Total\n\
                      1970-01-01T00:00:00.000Z,,,-59.9,\n\
                      1970-01-01T00:00:00.000Z,,,,\n\
                      1970-01-01T00:00:00.000Z,7,\"'=A1,\\n\",,";
        assert_eq!(to_csv(&records), wanted);
    }
}
