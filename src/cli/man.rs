//! `metergate man`: manual pages, made from the same text as `--help`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::CommandFactory;

const EXAMPLES: &str = "Examples:
  metergate man --out ~/.local/share/man/man1";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The folder for metergate.1 and a page for each subcommand. It is created if need be
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    std::fs::create_dir_all(&args.out)
        .and_then(|()| clap_mangen::generate_to(super::Cli::command(), &args.out))
        .with_context(|| format!("cannot write manual pages to {}", args.out.display()))?;
    Ok(ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn each_subcommand_gets_a_page_with_its_options() {
        let folder = tempfile::tempdir().unwrap();
        let out = folder.path().join("man/man1");
        run(Args { out: out.clone() }).await.unwrap();
        let page = |name| std::fs::read_to_string(out.join(name)).unwrap();
        assert!(page("metergate.1").contains(r"metergate\-check(1)"));
        assert!(page("metergate-check.1").contains(r"no\-files"));
    }

    #[tokio::test]
    async fn a_folder_that_cannot_be_made_is_named() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let error = run(Args { out: file.path().join("man1") }).await.unwrap_err();
        assert!(error.to_string().ends_with("man1"));
    }
}
