//! Standard output: one JSON document for a script, or a short table for a person.

use std::io::Write;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde_json::{Map, Value};

use super::Failure;

#[derive(Clone, Copy)]
pub(super) enum Output {
    Text,
    Json,
}

/// Named results, in the order in which they are shown.
pub(super) type Fields = Vec<(&'static str, Value)>;

/// The lines of a table for a person, each a name and a value.
pub(super) type Rows = Vec<(&'static str, String)>;

impl Output {
    pub(super) fn new(json: bool) -> Self {
        if json { Self::Json } else { Self::Text }
    }

    pub(super) fn print(
        self,
        document: &impl Serialize,
        text: impl FnOnce() -> String,
    ) -> Result<(), Failure> {
        match self {
            Self::Text => write(&text()),
            Self::Json => {
                write(&(serde_json::to_string_pretty(document).map_err(Failure::failed)? + "\n"))
            }
        }
    }

    /// Prints a library call's result. Its JSON has the fields in alphabetical order.
    pub(super) fn print_result(
        self,
        result: &impl Serialize,
        text: impl FnOnce(&Value) -> String,
    ) -> Result<(), Failure> {
        let document = serde_json::to_value(result).map_err(Failure::failed)?;
        self.print(&document, || text(&document))
    }

    pub(super) fn is_json(self) -> bool {
        !matches!(self, Self::Text)
    }

    /// Prints a JSON object, or a table of the same fields.
    pub(super) fn print_fields(self, fields: &Fields) -> Result<(), Failure> {
        let document: Map<_, _> =
            fields.iter().map(|(name, value)| (name.to_string(), value.clone())).collect();
        self.print(&document, || table_of_fields(fields))
    }

    /// Prints text that is only for a person.
    pub(super) fn narrate(self, text: &str) -> Result<(), Failure> {
        if self.is_json() { Ok(()) } else { write(text) }
    }
}

/// Makes the folder that `--out` names.
pub(super) fn create_folder(path: &Path) -> Result<(), Failure> {
    qdistill_os::create_private_dir(path).map_err(|error| {
        Failure::Usage(format!("cannot create the folder {}: {error}", path.display()))
    })
}

/// Refuses paths at which something exists, since no key of any kind is ever overwritten.
pub(super) fn refuse_existing(paths: &[PathBuf]) -> Result<(), Failure> {
    let Some(taken) = paths.iter().find(|path| path.symlink_metadata().is_ok()) else {
        return Ok(());
    };
    let path = taken.display();
    Err(Failure::Usage(format!(
        "{path} already exists, and is never overwritten: choose another --out"
    )))
}

/// Writes a plot to the file that `--plot` names.
pub(super) fn write_plot(path: &Path, svg: &str) -> Result<(), Failure> {
    std::fs::write(path, svg).map_err(|error| Failure::cannot_write(path, error))
}

/// Returns those of the fields with these `names` that `document` has, in that order.
pub(super) fn pick(document: &Value, names: &[&'static str]) -> Fields {
    names.iter().filter_map(|&name| Some((name, document.get(name)?.clone()))).collect()
}

/// Sets fields in two columns, with spaces in their names.
pub(super) fn table_of_fields(fields: &Fields) -> String {
    let names: Vec<_> = fields.iter().map(|(name, _)| name.replace('_', " ")).collect();
    let rows = names.iter().zip(fields).map(|(name, (_, value))| (&name[..], shown(value)));
    table(&rows.collect::<Vec<_>>())
}

/// Sets names and values in two columns.
pub(super) fn table(rows: &[(&str, String)]) -> String {
    let width = rows.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    rows.iter().map(|(name, value)| format!("{name:width$}  {value}\n")).collect()
}

/// Writes a count with its thousands set apart.
pub(super) fn grouped(count: u64) -> String {
    indicatif::HumanCount(count).to_string()
}

/// Writes a list as a flag takes it.
pub(super) fn listed(values: &[impl ToString]) -> String {
    values.iter().map(ToString::to_string).collect::<Vec<_>>().join(",")
}

pub(super) fn percent(part: u64, whole: u64) -> String {
    format!("{:.2}%", 100.0 * part as f64 / whole.max(1) as f64)
}

/// Writes a value for a person. Real numbers get six digits.
fn shown(value: &Value) -> String {
    match (value, value.as_f64().filter(|_| value.is_f64())) {
        (Value::String(text), _) => text.clone(),
        (Value::Array(values), _) => listed(&values.iter().map(shown).collect::<Vec<_>>()),
        (_, Some(real)) => match format!("{real:.5e}").parse().unwrap_or(real) {
            tiny if tiny != 0.0 && tiny.abs() < 1e-4 => format!("{tiny:e}"),
            rounded => rounded.to_string(),
        },
        _ => value.to_string(),
    }
}

fn write(text: &str) -> Result<(), Failure> {
    let mut stdout = std::io::stdout().lock();
    (stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()))
        .map_err(|error| Failure::Failed(format!("cannot write to standard output: {error}")))
}
