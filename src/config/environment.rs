//! `METERGATE_SECTION__KEY` variables to a layer.

use figment::value::{Dict, Value};

use super::layer::{Layer, MAX_DEPTH, unset};
use super::report::{Key, Place, Report};

const PREFIX: &str = "METERGATE_";

/// The overrides among `variables`. A name with no double underscore is not one: `METERGATE_CONFIG`, or the
/// `METERGATE_PORT` that Kubernetes sets for a service.
pub fn overrides(variables: &[(String, String)], file: &Layer, report: &mut Report) -> Layer {
    let mut layer = Dict::new();
    for (variable, text) in variables {
        let Some(path) = variable.strip_prefix(PREFIX).filter(|path| path.contains("__")) else { continue };
        let words: Vec<&str> = path.splitn(MAX_DEPTH, "__").collect();
        let value = if text.is_empty() { unset() } else { text.as_str().into() };
        Override { variable, report }.set(&mut layer, Some(&file.0), &Key::default(), &words, value);
    }
    Layer(layer)
}

struct Override<'a> {
    variable: &'a str,
    report: &'a mut Report,
}

impl Override<'_> {
    fn set(&mut self, layer: &mut Dict, file: Option<&Dict>, parent: &Key, words: &[&str], value: Value) {
        let Some((word, rest)) = words.split_first() else { return };
        let mut stated = file.into_iter().flatten().filter(|(name, _)| spells(word, name));
        let (found, rival) = (stated.next(), stated.next());
        let name = found.map_or_else(|| word.to_lowercase(), |(name, _)| name.clone());
        let key = parent.child(&name);
        if found.is_none() || rest.is_empty() {
            self.report.locate(key.clone(), Place::Variable(self.variable.to_owned()));
        }
        if let Some((rival, _)) = rival {
            self.report.add(&key, format!("{} could mean this or {rival:?}: rename one", self.variable));
        } else if rest.is_empty() {
            // A secret from the environment replaces the file's, in whichever form the file gave it.
            let twin = name.strip_suffix("_file").map_or_else(|| format!("{name}_file"), str::to_owned);
            if file.is_some_and(|file| file.contains_key(&twin)) && value.as_str().is_some() {
                layer.entry(twin).or_insert_with(unset);
            }
            layer.insert(name, value);
        } else if let Value::Dict(_, inner) = layer.entry(name).or_insert_with(|| Dict::new().into()) {
            self.set(inner, found.and_then(|(_, table)| table.as_dict()), &key, rest, value);
        }
    }
}

/// Whether `word` is `name` as a shell can write it: `FEEDER_1` for `feeder-1`.
fn spells(word: &str, name: &str) -> bool {
    let plain = |c: char| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '_' };
    word.chars().map(plain).eq(name.chars().map(plain))
}
