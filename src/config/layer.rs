//! One source of settings, as figment merges it.

use std::path::Path;

use figment::value::{Dict, Empty, Map, Value};
use figment::{Metadata, Profile, Provider};

use super::report::Report;
use super::{toml, yaml};

/// Deeper than any setting, and shallow enough for any stack.
pub const MAX_DEPTH: usize = 16;

/// Tables, lists and text. An empty value stands for a key that is not set.
#[derive(Debug, Default)]
pub struct Layer(pub Dict);

impl Provider for Layer {
    fn metadata(&self) -> Metadata {
        Metadata::named("settings")
    }

    fn data(&self) -> figment::Result<Map<Profile, Dict>> {
        Ok(Profile::Default.collect(self.0.clone()))
    }
}

pub fn unset() -> Value {
    Empty::None.into()
}

/// Where a file stops making sense. It quotes nothing, since the line may hold a password.
#[derive(Debug, thiserror::Error)]
#[error("{line}: {message}")]
pub struct SyntaxError {
    pub line: usize,
    pub message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Syntax {
    Toml,
    Yaml,
}

impl Syntax {
    /// By the file's extension, or else by its first setting.
    pub fn of(path: &Path, text: &str) -> Self {
        let first = text.lines().map(str::trim).find(|line| !line.is_empty() && !line.starts_with('#'));
        let mark = first.and_then(|line| line.chars().find(|c| "[=:-{".contains(*c)));
        match path.extension().map(|extension| extension.to_ascii_lowercase()) {
            Some(extension) if extension == "toml" => Self::Toml,
            Some(extension) if extension == "yaml" || extension == "yml" => Self::Yaml,
            _ if matches!(mark, Some('[' | '=')) => Self::Toml,
            _ => Self::Yaml,
        }
    }

    /// Parses `text`, and tells `report` the line of each key.
    pub fn parse(self, text: &str, report: &mut Report) -> Result<Layer, SyntaxError> {
        let layer = match self {
            Self::Toml => toml::parse(text, report),
            Self::Yaml => yaml::parse(text, report),
        };
        layer.map_err(|mut error| {
            // A parser may notice only on the line after.
            let near = text.lines().take(error.line).skip(error.line.saturating_sub(2));
            error.message.extend(near.filter(|line| !line.starts_with('#')).find_map(pasting_damage));
            error
        })
    }
}

/// Names what a web page or a word processor put in a line, which is hard to see in an editor.
fn pasting_damage(line: &str) -> Option<&'static str> {
    if line.contains('\u{a0}') {
        Some("; there is a no-break space here: type a plain one")
    } else if line.contains(['“', '”', '‘', '’']) {
        Some("; there are curly quotes here: type straight ones")
    } else {
        line.starts_with("```").then_some("; remove the ``` lines around the settings")
    }
}
