//! The values that `setup set` is asked for, from files and from `section.field=value`.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use serde_json::Value as Json;
use toml_edit::{DocumentMut, Value};

use crate::cli::terminal::read_text;

/// Values by section and field.
pub type Wanted = BTreeMap<String, BTreeMap<String, Json>>;

/// A later source overrides an earlier one.
pub fn gather(sources: &[String]) -> anyhow::Result<Wanted> {
    let mut wanted = Wanted::new();
    for source in sources {
        let path = Path::new(source);
        match source.split_once('=').filter(|_| !path.is_file()) {
            Some((key, value)) => add_pair(&mut wanted, key, value)?,
            None => read_text(path)
                .and_then(|text| add_toml(&mut wanted, &text))
                .with_context(|| format!("cannot use the file {source}"))?,
        }
    }
    ensure!(
        !wanted.is_empty(),
        "there is nothing to set; give a file from `setup get`, or section.field=value"
    );
    Ok(wanted)
}

fn add_pair(wanted: &mut Wanted, key: &str, value: &str) -> anyhow::Result<()> {
    let (section, field) = key
        .trim()
        .split_once('.')
        .with_context(|| format!("expected section.field=value, not {key}={value}"))?;
    // Fields read their numbers and flags from text too.
    let text = value.strip_prefix('"').and_then(|value| value.strip_suffix('"')).unwrap_or(value);
    wanted.entry(section.to_owned()).or_default().insert(field.to_owned(), text.into());
    Ok(())
}

fn add_toml(wanted: &mut Wanted, text: &str) -> anyhow::Result<()> {
    for (section, item) in text.parse::<DocumentMut>()?.iter() {
        let fields = item.as_table_like().with_context(|| format!("{section:?} is outside any [section]"))?;
        for (field, item) in fields.iter() {
            let value = match item.as_value() {
                Some(Value::String(text)) => text.value().as_str().into(),
                Some(Value::Integer(number)) => (*number.value()).into(),
                Some(Value::Float(number)) if number.value().is_finite() => (*number.value()).into(),
                Some(Value::Boolean(flag)) => (*flag.value()).into(),
                _ => bail!("{field:?} in {section:?} must be a number, true, false or quoted text"),
            };
            wanted.entry(section.to_owned()).or_default().insert(field.to_owned(), value);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_pair_overrides_a_file() {
        let mut wanted = Wanted::new();
        add_toml(&mut wanted, "[basic]\npt_ratio = 1.5\nwiring = 'wye'\n").unwrap();
        add_pair(&mut wanted, "basic.wiring", "\"delta\"").unwrap();
        assert_eq!(json!(wanted), json!({"basic": {"pt_ratio": 1.5, "wiring": "delta"}}));
    }

    #[test]
    fn what_no_field_could_hold_is_refused() {
        for text in ["pt_ratio = 1", "[basic]\npt_ratio = nan", "[basic]\npt_ratio = [1]", "[basic"] {
            assert!(add_toml(&mut Wanted::new(), text).is_err(), "{text}");
        }
        assert!(gather(&["pt_ratio=1".into()]).is_err());
    }
}
