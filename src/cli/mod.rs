//! The command line: a file for each subcommand.

mod simulate;

use std::process::ExitCode;

use clap::Parser;

#[derive(Debug, Parser)]
enum Cli {
    Simulate(simulate::Args),
}

/// Runs the `metergate` command with the arguments of this process.
pub fn main() -> ExitCode {
    let Cli::Simulate(args) = Cli::parse();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    match runtime.map_err(anyhow::Error::from).and_then(|runtime| runtime.block_on(simulate::run(args))) {
        Ok(code) => code,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
