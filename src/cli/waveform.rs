//! `metergate waveform`: one cycle of one input.

use std::process::ExitCode;

use serde_json::json;

use super::target::Target;
use super::terminal::{self, csv_text, print};

const EXAMPLES: &str = "\
Examples:
  metergate waveform --protocol seabus --port /dev/ttyUSB0 --address 120 --channel V1 > v1.csv
  metergate waveform --config metergate.toml --meter feeder-1 --channel I2 --json";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The input to capture, such as V1 or I2
    #[arg(long)]
    channel: String,
    /// Print JSON instead of CSV
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut meter = args.target.connect().await?;
    let wave = meter.read(async |driver, link| driver.waveform(link, &args.channel).await).await?;
    if args.json {
        print(terminal::json(&json!({
            "meter": meter.name,
            "time": format!("{:.3}", wave.time),
            "channel": wave.channel,
            "unit": wave.unit,
            "interval_us": wave.interval_us,
            "samples": wave.samples,
        })))?;
    } else {
        let row = |(n, sample): (u32, &f64)| format!("\n{n},{},{sample}", n * wave.interval_us);
        let rows: String = (0..).zip(&wave.samples).map(row).collect();
        print(format!(
            "sample,microseconds,{}{rows}",
            csv_text(&format!("{} ({})", wave.channel, wave.unit))
        ))?;
    }
    Ok(ExitCode::SUCCESS)
}
