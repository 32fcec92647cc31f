//! Finding a table's header, and the columns that it names.

use std::str::FromStr;

use super::rows::{Row, trimmed};
use crate::input::heading::events_header;
use crate::input::{Cause, Fault};

const FIELDS: [&str; 4] = ["index", "bit", "basis", "intensity"];
/// Names that leave no doubt that a 0 in the column is a missed pulse.
const DETECTED: [&str; 5] = ["detected", "is_detected", "rx_detected", "bob_detected", "clicked"];
/// How far down the header may be.
const MAX_LINES: u64 = 256;

/// The header that each of [`FIELDS`] goes by, where that is not its own name.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Columns([Option<String>; 4]);

/// Where the columns are.
pub(super) struct Header {
    pub(super) index: Option<usize>,
    pub(super) bit: usize,
    pub(super) basis: usize,
    pub(super) intensity: Option<usize>,
    /// Says of each of Bob's rows whether it is a detection.
    pub(super) detected: Option<usize>,
    pub(super) separator: u8,
    pub(super) line: u64,
    pub(super) names: Vec<String>,
}

impl FromStr for Columns {
    type Err = String;

    /// Reads a map such as `index=qubit_id,bit=tx_state`.
    fn from_str(map: &str) -> Result<Self, String> {
        let mut columns = Self::default();
        for entry in map.split(',').filter(|entry| !entry.trim().is_empty()) {
            let named = entry.split_once('=').filter(|(_, header)| !header.trim().is_empty());
            let found = named.and_then(|(field, header)| {
                let place =
                    FIELDS.iter().position(|known| known.eq_ignore_ascii_case(field.trim()));
                Some((place?, header.trim()))
            });
            let (place, header) = found.ok_or_else(|| {
                format!("{entry:?} is not FIELD=HEADER for one of the fields {}", FIELDS.join(", "))
            })?;
            if columns.0[place].replace(header.into()).is_some() {
                return Err(format!("the column map names {} twice", FIELDS[place]));
            }
        }
        let names = [0, 1, 2, 3].map(|field| columns.name(field).to_lowercase());
        match (1..4).find(|&field| names[..field].contains(&names[field])) {
            Some(field) => Err(format!("the column map reads two fields from {:?}", names[field])),
            None => Ok(columns),
        }
    }
}

impl Columns {
    fn name(&self, field: usize) -> &str {
        self.0[field].as_deref().unwrap_or(FIELDS[field])
    }

    /// The columns of `row` that have this field's name.
    fn places(&self, field: usize, row: &Row) -> Vec<usize> {
        let wanted = self.name(field).to_lowercase();
        (0..row.len()).filter(|&column| name_of(column, row).to_lowercase() == wanted).collect()
    }
}

fn name_of(column: usize, row: &Row) -> String {
    // numpy.savetxt writes the header as a comment.
    let cell = row.cell(column);
    let cell = cell.strip_prefix(b"#").filter(|_| column == 0).map_or(cell, trimmed);
    // A header that is not UTF-8 is most likely Latin-1.
    let latin = |_| cell.iter().map(|&byte| char::from(byte)).collect();
    str::from_utf8(cell).map_or_else(latin, String::from)
}

impl Header {
    /// Also gives the length of `text` up to the first row of data. Only Alice has intensities.
    pub(super) fn find(
        text: &[u8],
        columns: &Columns,
        sends: bool,
    ) -> Result<(Self, usize), Fault> {
        let as_header = |line: &[u8], separator| {
            let line =
                if separator == b' ' { line.strip_prefix(b"# ").unwrap_or(line) } else { line };
            let names = |row: &Row| [1, 2].iter().all(|&f| !columns.places(f, row).is_empty());
            Row::of_line(line, separator).filter(names)
        };
        // Spaces come last, since a title that speaks of bit and basis would pass with them.
        for separators in [&b",;\t|"[..], b" "] {
            let (mut found, mut end) = (None, 0);
            for (line, number) in text.split_inclusive(|&byte| byte == b'\n').zip(1..=MAX_LINES) {
                end += line.len();
                let header =
                    separators.iter().find_map(|&mark| Some((as_header(line, mark)?, mark)));
                // A comment may list the columns too, so the last such line above the data counts.
                match (header, trimmed(line.trim_ascii())) {
                    (Some((row, separator)), _) => found = Some((row, separator, number, end)),
                    (None, [] | [b'#', ..]) => {}
                    (None, _) if found.is_some() => break,
                    (None, _) => {}
                }
            }
            if let Some((row, separator, line, end)) = found {
                let header = Self::read(&row, columns, sends, separator, line);
                return header.map(|header| (header, end)).map_err(|cause| cause.on_line(line));
            }
        }
        let [bit, basis] = [1, 2].map(|field| columns.name(field).into());
        let line = events_header(text).unwrap_or(1);
        Err(Cause::NoHeader { bit, basis }.on_line(line))
    }

    /// A row with a cell too many or too few has its columns shifted.
    pub(super) fn check_width(&self, row: &Row) -> Result<(), Cause> {
        let (cells, columns) = (row.len(), self.names.len());
        let fits = cells == columns || (cells > columns && row.filled_len() <= columns);
        if fits { Ok(()) } else { Err(Cause::RowWidth { cells, columns }) }
    }

    pub(super) fn is_repeated_by(&self, row: &Row, columns: &Columns, sends: bool) -> bool {
        Self::read(row, columns, sends, self.separator, self.line)
            .is_ok_and(|again| again.used() == self.used() && again.names.len() == self.names.len())
    }

    pub(super) fn used(&self) -> [Option<usize>; 5] {
        [self.index, Some(self.bit), Some(self.basis), self.intensity, self.detected]
    }

    fn read(
        row: &Row,
        columns: &Columns,
        sends: bool,
        separator: u8,
        line: u64,
    ) -> Result<Self, Cause> {
        let missing = |field| Cause::NoColumn(columns.name(field).into());
        let place = |field: usize| match columns.places(field, row)[..] {
            [] if columns.0[field].is_some() => Err(missing(field)),
            [] => Ok(None),
            [column] => Ok(Some(column)),
            _ => Err(Cause::ColumnTwice(columns.name(field).into())),
        };
        let mut header = Self {
            index: place(0)?,
            bit: place(1)?.ok_or_else(|| missing(1))?,
            basis: place(2)?.ok_or_else(|| missing(2))?,
            intensity: if sends { place(3)? } else { None },
            detected: None,
            separator,
            line,
            names: (0..row.filled_len()).map(|column| name_of(column, row)).collect(),
        };
        let is_flag = |&column: &usize| {
            DETECTED.iter().any(|name| name.eq_ignore_ascii_case(&header.names[column]))
                && !header.used().contains(&Some(column))
        };
        header.detected = (0..header.names.len()).find(is_flag).filter(|_| !sends);
        Ok(header)
    }
}
