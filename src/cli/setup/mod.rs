//! `metergate setup`: a meter's own configuration.

mod get;
mod registers;
mod set;
mod wanted;

use std::process::ExitCode;

use anyhow::ensure;

use super::meter::Meter;
use crate::driver::setup::Section;

const EXAMPLES: &str = "\
Examples:
  metergate setup get --protocol seabus --port /dev/ttyUSB0 --address 120 > feeder-1.toml
  metergate setup set feeder-1.toml --protocol seabus --port /dev/ttyUSB0 --address 120
  metergate setup set basic.pt_ratio=120 --config metergate.toml --meter incomer
  metergate setup registers 46208 --count 4 --config metergate.toml --meter incomer";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Print the setup as TOML
    #[command(after_help = EXAMPLES)]
    Get(get::Args),
    /// Show what would change, ask, write it and read it back
    #[command(after_help = EXAMPLES)]
    Set(set::Args),
    /// Read or write raw registers
    #[command(after_help = EXAMPLES)]
    Registers(registers::Args),
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    match args.action {
        Action::Get(args) => get::run(args).await,
        Action::Set(args) => set::run(args).await,
        Action::Registers(args) => registers::run(args).await,
    }?;
    Ok(ExitCode::SUCCESS)
}

fn sections(meter: &Meter) -> anyhow::Result<Vec<Section>> {
    let sections = meter.driver.setup_sections();
    ensure!(!sections.is_empty(), "{} has no setup that can be read", meter.name);
    Ok(sections)
}

/// Says that there is no section `name`, and which there are. Numbered ones are listed as `setpoint-N`.
fn no_such_section(name: &str, sections: &[Section]) -> String {
    let mut names: Vec<String> = Vec::new();
    for Section { name, .. } in sections {
        let stem = name.trim_end_matches(|c: char| c.is_ascii_digit());
        let name = if stem.ends_with('-') { format!("{stem}N") } else { name.clone() };
        if !names.contains(&name) {
            names.push(name);
        }
    }
    format!("there is no section {name:?}; this meter has {}", names.join(", "))
}
