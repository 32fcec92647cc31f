//! One key of a setup file, with its value as the flag of that name would take it.

use qdistill_core::protocol::settings::{Kind, Value};

/// One key of a setup file.
#[derive(Debug, Clone)]
pub struct Entry {
    /// The key, with underscores.
    pub key: String,
    /// Its line, counted from 1.
    pub line: usize,
    /// Its value. A list has commas, and a table is written as in `1=Z0,2=Z1`.
    pub text: String,
}

impl Entry {
    /// Reads the value as one of this `kind`, or says what it should have been.
    pub fn value(&self, kind: Kind) -> Result<Value, String> {
        let text = self.text.trim();
        let value = match kind {
            Kind::Name => Some(Value::Name(self.text.clone())),
            Kind::Number => text.parse().ok().map(Value::Number),
            Kind::Numbers => numbers(text).map(Value::Numbers),
            Kind::Count => text.parse().ok().map(Value::Count),
            Kind::Boolean => text.parse().ok().map(Value::Boolean),
        };
        value.ok_or_else(|| format!("it must be {}", kind.description()))
    }
}

pub(crate) fn numbers(text: &str) -> Option<Vec<f64>> {
    text.split(',').map(|number| number.trim().parse().ok()).collect()
}

/// Writes a value as a flag would take it. Returns `None` for a date, or a list or table within another.
pub fn text_of(value: &toml::Value) -> Option<String> {
    let items: Option<Vec<String>> = match value {
        toml::Value::Array(items) => items.iter().map(text_of_scalar).collect(),
        toml::Value::Table(table) => table
            .iter()
            .map(|(key, item)| Some(format!("{key}={}", text_of_scalar(item)?)))
            .collect(),
        _ => return text_of_scalar(value),
    };
    items.map(|items| items.join(","))
}

fn text_of_scalar(value: &toml::Value) -> Option<String> {
    match value {
        toml::Value::String(text) => Some(text.clone()),
        toml::Value::Integer(number) => Some(number.to_string()),
        // A count may be written as 1e6.
        toml::Value::Float(number) if number.fract() == 0.0 && number.abs() < 1e19 => {
            Some(number.to_string())
        }
        toml::Value::Float(number) => Some(format!("{number:?}")),
        toml::Value::Boolean(truth) => Some(truth.to_string()),
        _ => None,
    }
}
