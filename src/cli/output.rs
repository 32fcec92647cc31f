//! Standard output: one JSON document for a script, or a short table for a person.

use std::cell::RefCell;
use std::io::Write;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde_json::{Map, Value};

use super::Failure;

#[derive(Clone, Copy)]
pub(super) enum Output<'a> {
    Text,
    Json,
    /// The document goes to a program that has called the command.
    Kept(&'a RefCell<Value>),
}

/// Named results, in the order in which they are shown.
pub(super) type Findings = Vec<(&'static str, Value)>;

impl Output<'_> {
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
            Self::Kept(kept) => serde_json::to_value(document)
                .map(|value| *kept.borrow_mut() = value)
                .map_err(Failure::failed),
        }
    }

    pub(super) fn is_json(self) -> bool {
        !matches!(self, Self::Text)
    }

    /// A JSON object, or a table with spaces in its names.
    pub(super) fn print_findings(self, findings: &Findings) -> Result<(), Failure> {
        let document: Map<_, _> =
            findings.iter().map(|(name, value)| (name.to_string(), value.clone())).collect();
        self.print(&document, || {
            let names: Vec<_> = findings.iter().map(|(name, _)| name.replace('_', " ")).collect();
            let rows =
                names.iter().zip(findings).map(|(name, (_, value))| (&name[..], shown(value)));
            table(&rows.collect::<Vec<_>>())
        })
    }

    /// Text that is only for a person.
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

/// No key of any kind is ever overwritten.
pub(super) fn refuse_existing(paths: &[PathBuf]) -> Result<(), Failure> {
    let taken = paths.iter().find(|path| path.symlink_metadata().is_ok());
    taken.map_or(Ok(()), |path| Err(already_exists(path)))
}

pub(super) fn already_exists(path: &Path) -> Failure {
    let path = path.display();
    Failure::Usage(format!("{path} already exists, and is never overwritten: choose another --out"))
}

/// Names and values in two columns.
pub(super) fn table(rows: &[(&str, String)]) -> String {
    let width = rows.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    rows.iter().map(|(name, value)| format!("{name:width$}  {value}\n")).collect()
}

/// A count with its thousands set apart.
pub(super) fn grouped(count: u64) -> String {
    indicatif::HumanCount(count).to_string()
}

/// A list as the options take it.
pub(super) fn listed(values: &[impl ToString]) -> String {
    values.iter().map(ToString::to_string).collect::<Vec<_>>().join(",")
}

pub(super) fn percent(part: u64, whole: u64) -> String {
    format!("{:.2}%", 100.0 * part as f64 / whole.max(1) as f64)
}

/// A value for a person: real numbers get six digits.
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
