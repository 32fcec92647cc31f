//! A table of a link's loss against time, such as that of a satellite's pass.

#[cfg(test)]
mod tests;
mod text;

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use qdistill_sim::LossProfile;

/// A loss of this much lets no light through, whatever the source.
const MAX_LOSS_DB: f64 = 1000.0;
/// The longest time that a table may cover, which is more than a day.
const MAX_SECONDS: f64 = 1e5;
const MIN_SECONDS: f64 = 1e-6;
const MAX_FILE_BYTES: u64 = 64 << 20;

/// The loss on the way to Bob at a series of times. Between two rows the loss in dB changes linearly.
#[derive(Debug, Clone, PartialEq)]
pub struct LossTable {
    profile: Arc<LossProfile>,
    warnings: Vec<String>,
}

/// Why a table of losses was refused. Its message names the line or the row.
#[derive(Debug, thiserror::Error)]
#[error("{}{}: {fault}", self.name(), self.place())]
pub struct LossTableError {
    file: Option<PathBuf>,
    /// The line of a file, counted from 1, or the row of an array, counted from 0.
    position: Option<usize>,
    fault: Fault,
}

#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error("{0}")]
    Unreadable(io::Error),
    #[error("it is larger than {} MiB", MAX_FILE_BYTES >> 20)]
    TooLarge,
    #[error("it needs at least two rows, each with a time in seconds and a loss in dB")]
    TooFewRows,
    #[error("the time {0} is not a finite number")]
    TimeNotFinite(f64),
    #[error("the time {0} s is not later than the {1} s of the row before")]
    TimeDoesNotRise(f64, f64),
    #[error(
        "the loss is {0} dB, but must be from 0 to {MAX_LOSS_DB}. Write a loss as a positive number, and a fade as a large one"
    )]
    LossOutOfRange(f64),
    #[error(
        "it covers {0} s, but must cover from {MIN_SECONDS} to {MAX_SECONDS}. Give the times in seconds"
    )]
    Duration(f64),
    #[error("the header must name one column time_s and one loss_db, in seconds and in dB")]
    Header,
    #[error(
        "it has {found} columns, where {expected} are expected. Without a header, a row is a time and a loss"
    )]
    Columns { found: usize, expected: usize },
    #[error("the {0} is not a number")]
    NotANumber(&'static str),
    #[error(
        "a comma or a point here may set off thousands. Write the numbers with a decimal point, and no other mark"
    )]
    DoubtfulMark,
}

/// A fault, and the position of the line or the row that has it.
type Located = (Option<usize>, Fault);

impl LossTable {
    /// Takes rows of a time in seconds and a loss in dB. The times must rise, and may start anywhere.
    pub fn new(rows: &[[f64; 2]]) -> Result<Self, LossTableError> {
        Self::checked(rows).map_err(|(position, fault)| LossTableError {
            file: None,
            position,
            fault,
        })
    }

    /// Reads a text table with the columns `time_s` and `loss_db`, or with just those two and no header.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, LossTableError> {
        let path = path.as_ref();
        let table = text_of(path).and_then(|text| Self::parse(&text));
        let mut table = table.map_err(|(position, fault)| LossTableError {
            file: Some(path.into()),
            position,
            fault,
        })?;
        for warning in &mut table.warnings {
            *warning = format!("the loss table {}: {warning}", path.display());
        }
        Ok(table)
    }

    /// Returns the time from the first row to the last.
    pub fn seconds(&self) -> f64 {
        self.profile.seconds()
    }

    /// Names the columns and the lines of the file that were not used.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    pub(crate) fn profile(&self) -> &Arc<LossProfile> {
        &self.profile
    }

    fn parse(text: &str) -> Result<Self, Located> {
        let text::Parsed { rows, lines, warnings } = text::parse(text)?;
        let table =
            Self::checked(&rows).map_err(|(row, fault)| (row.map(|row| lines[row]), fault))?;
        Ok(Self { warnings, ..table })
    }

    fn checked(rows: &[[f64; 2]]) -> Result<Self, Located> {
        let &[[start, _], .., [end, _]] = rows else { return Err((None, Fault::TooFewRows)) };
        let mut previous = f64::NEG_INFINITY;
        for (row, &[time, loss_db]) in rows.iter().enumerate() {
            if !time.is_finite() {
                return Err((Some(row), Fault::TimeNotFinite(time)));
            } else if time - start <= previous - start {
                return Err((Some(row), Fault::TimeDoesNotRise(time, previous)));
            } else if !(0.0..=MAX_LOSS_DB).contains(&loss_db) {
                return Err((Some(row), Fault::LossOutOfRange(loss_db)));
            }
            previous = time;
        }
        if !(MIN_SECONDS..=MAX_SECONDS).contains(&(end - start)) {
            return Err((None, Fault::Duration(end - start)));
        }
        let from_start = rows.iter().map(|&[time, loss_db]| [time - start, loss_db]);
        Ok(Self { profile: Arc::new(LossProfile(from_start.collect())), warnings: Vec::new() })
    }
}

impl LossTableError {
    fn name(&self) -> String {
        let file = self.file.as_ref().map(|path| format!(" {}", path.display()));
        format!("the loss table{}", file.unwrap_or_default())
    }

    fn place(&self) -> String {
        let unit = if self.file.is_some() { "line" } else { "row" };
        self.position.map_or(String::new(), |position| format!(", {unit} {position}"))
    }
}

fn text_of(path: &Path) -> Result<String, Located> {
    let unreadable = |cause| (None, Fault::Unreadable(cause));
    let mut bytes = Vec::new();
    let file = File::open(path).map_err(unreadable)?;
    file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err((None, Fault::TooLarge));
    }
    qdistill_formats::decode_text(&bytes).map_err(unreadable)
}
