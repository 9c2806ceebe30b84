//! TOML text to a layer, with the line of each key.

use std::ops::Range;

use figment::value::{Dict, Value};
use toml_edit::{Document, Item, TableLike};

use super::layer::{Layer, SyntaxError, unset};
use super::report::{Key, Place, Report};

pub fn parse(text: &str, report: &mut Report) -> Result<Layer, SyntaxError> {
    let line_ends = text.match_indices('\n').map(|(at, _)| at).collect();
    let mut walk = Walk { text, line_ends, report };
    let document = Document::parse(text).map_err(|error| SyntaxError {
        line: walk.line(error.span()),
        message: format!("not valid TOML: {}", error.message().replace('\n', "; ")),
    })?;
    Ok(Layer(walk.table(document.as_table(), &Key::default())))
}

/// The parser limits nesting, so the recursion is bounded.
struct Walk<'a> {
    text: &'a str,
    line_ends: Vec<usize>,
    report: &'a mut Report,
}

impl Walk<'_> {
    fn line(&self, span: Option<Range<usize>>) -> usize {
        span.map_or(0, |span| self.line_ends.partition_point(|end| *end < span.start)) + 1
    }

    fn table(&mut self, table: &dyn TableLike, parent: &Key) -> Dict {
        let mut dict = Dict::new();
        for (name, item) in table.iter() {
            let key = parent.child(name);
            let value = match item {
                Item::None => unset(),
                Item::Value(value) => self.value(value, &key),
                Item::Table(table) => self.table(table, &key).into(),
                Item::ArrayOfTables(tables) => {
                    tables.iter().map(|table| Value::from(self.table(table, &key))).collect::<Vec<_>>().into()
                }
            };
            let line = self.line(table.key(name).and_then(toml_edit::Key::span));
            self.report.locate(key, Place::Line(line));
            dict.insert(name.to_owned(), value);
        }
        dict
    }

    fn value(&mut self, value: &toml_edit::Value, key: &Key) -> Value {
        match value {
            toml_edit::Value::String(text) => text.value().as_str().into(),
            toml_edit::Value::InlineTable(table) => self.table(table, key).into(),
            toml_edit::Value::Array(items) => {
                items.iter().map(|item| self.value(item, key)).collect::<Vec<_>>().into()
            }
            other => other.span().and_then(|span| self.text.get(span)).unwrap_or_default().into(),
        }
    }
}
