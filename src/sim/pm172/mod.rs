//! The SATEC PM172.

use super::meter::Meter;
use super::options::{Options, SettingsHelp};
use super::site::Site;

/// The `--set` keys, as `("key=example", "what it does")`. Any other key is refused before `build` runs.
pub const SETTINGS: SettingsHelp = &[];

/// Checks the address, calls `site.fit`, reads `options.settings` and fills the logs.
pub fn build(_options: &Options, _site: &mut Site) -> anyhow::Result<Box<dyn Meter>> {
    anyhow::bail!("not built yet")
}
