//! Standard output: one JSON document for a script, or a short table for a person.

use std::io::Write;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde_json::{Map, Value};

use super::Failure;
use crate::protocol::Report;

#[derive(Clone, Copy)]
pub(super) struct Output {
    json: bool,
}

/// Named results, in the order in which they are shown.
pub(super) type Findings = Vec<(&'static str, Value)>;

impl Output {
    pub(super) fn new(json: bool) -> Self {
        Self { json }
    }

    pub(super) fn print(
        self,
        document: &impl Serialize,
        text: impl FnOnce() -> String,
    ) -> Result<(), Failure> {
        if self.json {
            write(&(serde_json::to_string_pretty(document).map_err(Failure::failed)? + "\n"))
        } else {
            write(&text())
        }
    }

    pub(super) fn is_json(self) -> bool {
        self.json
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
        if self.json { Ok(()) } else { write(text) }
    }

    /// Prints a block's report, and fails with exit 3 if the block was aborted.
    pub(super) fn print_report(self, report: &Report) -> Result<(), Failure> {
        self.print(report, || report_table(report))?;
        if report.is_ok() { Ok(()) } else { Err(Failure::NoKey) }
    }
}

/// Makes the folder that `--out` names.
pub(super) fn create_folder(path: &Path) -> Result<(), Failure> {
    crate::sys::create_private_dir(path).map_err(|error| {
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

fn report_table(report: &Report) -> String {
    let share = |part, whole| format!("{} ({})", grouped(part), percent(part, whole));
    let mut rows = vec![("status", report.status.clone())];
    if let Some(basis) = &report.key_basis {
        rows.extend([("detections", grouped(report.detections)), ("key basis", basis.clone())]);
    }
    rows.extend([
        ("sifted bits", grouped(report.sifted_bits)),
        ("test bits", grouped(report.test_bits)),
        ("test errors", share(report.test_errors, report.test_bits)),
    ]);
    if let Some(decoy) = &report.decoy {
        let counts =
            |detections, errors| format!("{} with errors {}", listed(detections), listed(errors));
        let (means, probabilities) = (listed(&decoy.intensities), listed(&decoy.probabilities));
        let singles = share(decoy.singles_key as u64, report.key_bits);
        let phase = 100.0 * decoy.phase_error_rate;
        rows.extend([
            ("intensities", format!("{means} with probabilities {probabilities}")),
            ("key bits at each", counts(&decoy.key_detections, &decoy.key_errors)),
            ("test bits at each", counts(&decoy.test_detections, &decoy.test_errors)),
            ("single photons", format!("at least {singles}, phase errors at most {phase:.2}%")),
        ]);
    }
    if report.round_trips > 0 {
        let efficiency = report.efficiency.map(|f| format!("efficiency {f:.3}, "));
        let (efficiency, trips) = (efficiency.unwrap_or_default(), report.round_trips);
        let leak = format!("{} ({efficiency}round trips {trips})", grouped(report.leak_bits));
        rows.push(("corrected errors", share(report.corrected_errors, report.key_bits)));
        rows.push(("leaked bits", leak));
    }
    rows.push(("secret bits", share(report.secret_bits, report.sifted_bits)));
    if report.auth_bits > 0 {
        rows.push(("of them for pads", grouped(report.auth_bits)));
    }
    let Report { source, reconciler, family, eps_sec, eps_cor, .. } = report;
    let settings = format!("{source}, {reconciler}, {family}");
    rows.push(("settings", format!("{settings}, eps_sec {eps_sec:e}, eps_cor {eps_cor:e}")));
    rows.extend(report.security.iter().map(|security| ("security", security.clone())));
    rows.extend(report.reason.iter().map(|reason| ("reason", reason.clone())));
    rows.extend(report.message.iter().map(|message| ("cause", message.clone())));
    rows.extend(report.warnings.iter().map(|warning| ("warning", warning.clone())));
    if report.is_ok() {
        rows.extend(report.assumptions.iter().map(|line| ("assumed", line.clone())));
    }
    table(&rows)
}
