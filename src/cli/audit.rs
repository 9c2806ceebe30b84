//! `metergate audit`: lists the commands that the agent has been sent.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, ensure};
use serde_json::json;

use super::terminal::{self, print, table};
use crate::config::{self, Options};
use crate::control::{AUDIT_FILE, read_trail};
use crate::model::Origin;

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  metergate audit --config site.toml
  metergate audit --data-dir /var/lib/metergate --last 1000 --json")]
pub struct Args {
    /// The agent's configuration
    #[arg(long, short, env = "METERGATE_CONFIG", value_name = "FILE", required_unless_present = "data_dir")]
    config: Option<PathBuf>,
    /// Its data directory, instead
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// How many commands
    #[arg(long, default_value_t = 50, value_name = "N")]
    last: u32,
    /// One JSON object a line
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let options = Options { skip_files: true, ..Options::from_environment() };
    let directory = match args.data_dir {
        Some(directory) => directory,
        None => config::load_with(&args.config.unwrap_or_default(), &options)?.config.node.data_dir,
    };
    ensure!(directory.is_dir(), "there is no data directory at {}", directory.display());
    let path = directory.join(AUDIT_FILE);
    let trail = match path.try_exists()? {
        true => read_trail(&path, args.last).with_context(|| format!("cannot read {}", path.display()))?,
        false => Vec::new(),
    };
    let mut rows = vec![["Received", "Meter", "Id", "Via", "Command", "Status", "Detail"].map(String::from)];
    for recorded in trail {
        let entry = recorded.entry;
        let via = if entry.origin == Origin::Sparkplug { "sparkplug" } else { "topic" };
        let (status, detail) = recorded.outcome.map_or(("running".into(), String::new()), |outcome| {
            (outcome.status.to_string(), outcome.detail)
        });
        rows.push([
            format!("{:.3}", entry.received),
            entry.meter,
            entry.id,
            via.into(),
            entry.what,
            status,
            detail,
        ]);
    }
    if !args.json {
        print(table(&rows))?;
        return Ok(ExitCode::SUCCESS);
    }
    for [time, meter, id, via, command, status, detail] in rows.into_iter().skip(1) {
        let row = json!({"time": time, "meter": meter, "id": id, "via": via, "command": command, "status": status, "detail": detail});
        print(terminal::json(&row))?;
    }
    Ok(ExitCode::SUCCESS)
}
