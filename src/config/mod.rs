//! The configuration: what it holds, and how it is loaded and checked.

mod schema;

pub use schema::*;

/// Loads and checks the file, with the environment's overrides.
pub fn load(path: &std::path::Path) -> anyhow::Result<Config> {
    anyhow::bail!("cannot load {} yet", path.display())
}

/// Checks TOML text, with no overrides.
pub fn from_toml(_text: &str) -> anyhow::Result<Config> {
    anyhow::bail!("cannot load yet")
}
