//! The column map: which column of a table holds each field.

use std::str::FromStr;

use super::rows::Row;
use crate::account::quoted;

pub(super) const FIELDS: [&str; 4] = ["index", "bit", "basis", "intensity"];

/// For each of the fields index, bit, basis and intensity: the header or the number of its column,
/// if the user has given one.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Columns([Option<String>; 4]);

/// Why a text is no column map. The user's words in it are quoted and cut short.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ColumnMapError {
    #[error("{0} is not FIELD=HEADER for one of the fields {fields}", fields = FIELDS.join(", "))]
    Entry(String),
    #[error("the column map names {0} twice")]
    FieldTwice(&'static str),
    #[error("the column map reads two fields from {0}")]
    ColumnTwice(String),
}

impl FromStr for Columns {
    type Err = ColumnMapError;

    /// Reads a map such as `index=qubit_id,bit=tx_state`.
    fn from_str(map: &str) -> Result<Self, ColumnMapError> {
        let mut columns = Self::default();
        for entry in map.split(',').filter(|entry| !entry.trim().is_empty()) {
            let named = entry.split_once('=').filter(|(_, header)| !header.trim().is_empty());
            let found = named.and_then(|(field, header)| {
                let place =
                    FIELDS.iter().position(|known| known.eq_ignore_ascii_case(field.trim()));
                Some((place?, header.trim()))
            });
            let (place, header) = found.ok_or_else(|| ColumnMapError::Entry(quoted(entry)))?;
            if columns.0[place].replace(header.into()).is_some() {
                return Err(ColumnMapError::FieldTwice(FIELDS[place]));
            }
        }
        let names = [0, 1, 2, 3].map(|field| columns.name(field).to_lowercase());
        match (1..4).find(|&field| names[..field].contains(&names[field])) {
            Some(field) => Err(ColumnMapError::ColumnTwice(quoted(&names[field]))),
            None => Ok(columns),
        }
    }
}

impl Columns {
    pub(super) fn name(&self, field: usize) -> &str {
        self.0[field].as_deref().unwrap_or(FIELDS[field])
    }

    /// The names of the columns that are read where a table has them, with that of the bits first.
    pub(crate) fn wanted(&self, sends: bool) -> Vec<String> {
        let fields: &[usize] = if sends { &[1, 0, 2, 3] } else { &[1, 0, 2] };
        fields.iter().map(|&field| self.name(field).into()).collect()
    }

    /// The same for a list of bases.
    pub(crate) fn wanted_for_bases(&self) -> Vec<String> {
        [2, 0].map(|field| self.name(field).into()).into()
    }

    pub(super) fn is_mapped(&self, field: usize) -> bool {
        self.0[field].is_some()
    }

    pub(super) fn is_for_sifted_bits(&self) -> bool {
        self.is_mapped(1) && !self.is_mapped(2) && !self.is_mapped(3)
    }

    /// Whether the bits' column, and every other that is mapped, is given by its number.
    pub(super) fn are_numbered(&self) -> bool {
        self.is_mapped(1) && self.0.iter().flatten().all(|name| number(name).is_some())
    }

    /// The columns of `row` that have this field's name, or its number.
    pub(super) fn matching(&self, field: usize, row: &Row) -> Vec<usize> {
        let wanted = self.name(field).to_lowercase();
        let is_it = |&column: &usize| match number(&wanted) {
            Some(number) => column + 1 == number,
            None => row.name(column).to_lowercase() == wanted,
        };
        (0..row.len()).filter(is_it).collect()
    }
}

/// Reads a column's number, which counts from 1.
fn number(name: &str) -> Option<usize> {
    name.parse().ok().filter(|&number| number > 0)
}
