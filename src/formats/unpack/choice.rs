//! Which of a file's arrays make its table, and why each of the others is left out.

use std::io;

use super::grid::{Column, Grid};
use super::scalar::Kind;
use super::{MAX_HELD_BYTES, Wanted, Wrapping};
use crate::Cause;
use crate::account::{Reason, listed, quoted};
use crate::csv::{names_flag, names_loss};
use qdistill_core::bits::WipedBytes;

/// An array of up to this many values is a parameter, unless its name says otherwise.
const FEW_VALUES: u64 = 64;
/// An array's name is limited, because each column keeps a copy of it.
const MAX_NAME_BYTES: usize = 255;

/// One array of an `.npz`, or one variable of a MAT-file.
pub(super) struct Array {
    pub(super) name: String,
    pub(super) content: Content,
}

pub(super) enum Content {
    /// Its columns, of which there is at least one. All lie within the bytes.
    Columns(Vec<Column>, WipedBytes),
    Unreadable {
        flaw: Flaw,
        /// How many values it has, or the best guess.
        values: u64,
    },
}

/// Why an array cannot be read as columns. Each text follows the word "which".
#[derive(Debug, Clone, Copy, thiserror::Error)]
pub(super) enum Flaw {
    #[error("is too large")]
    TooLarge,
    #[error("is empty, or has over 64 columns")]
    TooWide,
    #[error("has more than two dimensions")]
    Dimensions,
    #[error("has a field of another type")]
    FieldType,
    #[error("has named fields in two dimensions")]
    FieldsInTwoDimensions,
    #[error("holds Python objects")]
    PythonObjects,
    #[error("holds long strings")]
    LongStrings,
    #[error("holds neither real numbers nor strings")]
    OtherType,
    #[error("holds complex numbers")]
    Complex,
    #[error("is a string, category or table")]
    MatlabObject,
    #[error("holds the data of objects")]
    MatlabObjectData,
    #[error("is a cell array, a structure or a sparse matrix")]
    Nested,
    #[error("has letters beyond ASCII")]
    NotAscii,
    #[error("is a matrix of letters")]
    LetterMatrix,
}

/// The arrays of a file, as they are read.
#[derive(Default)]
pub(super) struct Arrays {
    arrays: Vec<Array>,
    held_bytes: u64,
}

impl Array {
    fn columns(&self) -> &[Column] {
        match &self.content {
            Content::Columns(columns, _) => columns,
            Content::Unreadable { .. } => &[],
        }
    }

    fn rows(&self) -> Option<usize> {
        self.columns().first().map(|column| column.rows)
    }

    fn values(&self) -> u64 {
        match &self.content {
            Content::Columns(columns, _) => columns.iter().map(|column| column.rows as u64).sum(),
            Content::Unreadable { values, .. } => *values,
        }
    }

    fn is_named(&self, name: &str) -> bool {
        let mut names = self.columns().iter().map(|column| &column.name).chain([&self.name]);
        names.any(|own| own.to_lowercase() == name.to_lowercase())
    }

    /// Why the array may be left out of a table with this many rows. It is an error to leave out
    /// one that was asked for.
    fn reason(&self, rows: usize, wanted: Wanted, is_guess: bool) -> Result<Reason, Cause> {
        let values = self.values();
        let is_as_long = values > 1 && values >= rows as u64 / 4;
        let is_wanted = wanted.columns.iter().any(|name| self.is_named(name));
        if is_wanted && (is_as_long || values > FEW_VALUES) {
            let flaw = match &self.content {
                Content::Unreadable { flaw, .. } => flaw.to_string(),
                Content::Columns(columns, _) => format!("has {} rows, not {rows}", columns[0].rows),
            };
            return Err(Cause::UnreadArray { name: quoted(&self.name), flaw });
        }
        let is_text =
            self.columns().iter().all(|column| matches!(column.scalar.kind, Kind::Text(_)));
        // For example, "time_ps_2" may be a further part of "time_ps".
        let is_further_part = wanted
            .columns
            .iter()
            .any(|name| self.name.to_lowercase().starts_with(&name.to_lowercase()));
        let is_all_zero = matches!(&self.content, Content::Columns(_, bytes) if bytes.iter().all(|&byte| byte == 0));
        let may_mark_rows = if names_loss(&self.name) {
            !is_all_zero && values > 0
        } else {
            values > 1 && names_flag(&self.name) && (!is_text || self.columns().is_empty())
        };
        Ok(if values > FEW_VALUES && (is_as_long || is_further_part || (is_guess && !is_text)) {
            Reason::UnreadArray
        } else if may_mark_rows {
            Reason::MayMarkRows
        } else if values > FEW_VALUES {
            Reason::ShortArray
        } else {
            Reason::Parameter
        })
    }
}

impl Arrays {
    pub(super) fn push(&mut self, array: Array) -> Result<(), Cause> {
        if array.name.len() > MAX_NAME_BYTES {
            return Err(Cause::Container(
                "a file of arrays, one of which has a name of over 255 bytes",
            ));
        }
        if let Content::Columns(_, bytes) = &array.content {
            self.held_bytes += bytes.len() as u64;
        }
        self.arrays.push(array);
        if self.held_bytes > MAX_HELD_BYTES { Err(Cause::HeldTooLarge) } else { Ok(()) }
    }

    /// Puts arrays side by side as a table. It takes those that are as long as the first wanted
    /// one, or else as the longest.
    pub(super) fn table(
        self,
        wanted: Wanted,
        wrapping: &mut Wrapping,
    ) -> Result<Grid<io::Empty>, Cause> {
        let first_wanted = wanted.columns.first();
        let named =
            self.arrays.iter().find(|array| first_wanted.is_some_and(|name| array.is_named(name)));
        let longest = self.arrays.iter().filter_map(Array::rows).max();
        let Some(rows) = named.and_then(Array::rows).or(longest) else {
            let names: Vec<_> = self.arrays.iter().map(|array| array.name.clone()).collect();
            let among =
                if names.is_empty() { String::new() } else { format!(" among {}", listed(&names)) };
            return Err(Cause::NoArray(among));
        };
        let chosen = self.arrays.iter().filter(|array| array.rows() == Some(rows)).count();
        // Nothing but its length says that this one array is the data.
        let is_guess = named.is_none() && chosen == 1;

        let mut all_columns = Vec::new();
        let mut buffers = Vec::new();
        for array in self.arrays {
            let is_chosen = array.rows() == Some(rows);
            let reason = if is_chosen { None } else { Some(array.reason(rows, wanted, is_guess)?) };
            if let (true, Content::Columns(columns, bytes)) = (is_chosen, array.content) {
                for (mut column, number) in columns.into_iter().zip(1..) {
                    if chosen > 1 && column.name.is_empty() {
                        column.name = format!("{}:{number}", array.name);
                    }
                    all_columns.push(Column { buffer: buffers.len(), ..column });
                }
                buffers.push(bytes);
            }
            wrapping.arrays.push((array.name, reason));
        }
        if let ([only], false) = (&mut all_columns[..], wanted.is_table) {
            only.name.clear();
        }
        let grid = Grid::held(all_columns, buffers);
        wrapping.has_made_header = grid.has_header();
        Ok(grid)
    }
}
