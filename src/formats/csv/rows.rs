//! Cutting decoded text into rows and cells, in a buffer that is wiped.
//!
//! `csv-core` cuts rows about 1.6 times as fast, but never refuses one. After a quote that stays open
//! it takes the rest of the file for one cell, and so would lose detections without a word. Nor can
//! it read columns that are aligned with spaces, or a quoted cell after a space.

use std::io::Read;
use std::ops::Range;

use crate::Cause;
use crate::decode::{Decoder, padding};
use qdistill_core::bits::WipedBytes;

const MAX_ROW_BYTES: usize = 1 << 16;
/// The most lines in one row. A quoted cell may hold line ends, and the row is split anew after
/// each.
const MAX_ROW_LINES: usize = 64;

/// The row that was read last.
pub(crate) struct Row {
    /// A space stands for any run of spaces and tabs.
    separator: u8,
    bytes: WipedBytes,
    cells: Vec<Range<usize>>,
    /// The number of the line on which the row starts.
    pub(crate) line: u64,
    /// The line ends within its quoted cells.
    further_lines: usize,
}

impl Row {
    pub(crate) fn new(separator: u8) -> Self {
        Self {
            separator,
            bytes: WipedBytes::default(),
            cells: Vec::new(),
            line: 0,
            further_lines: 0,
        }
    }

    /// Moves on to the next row, and says whether there is one.
    pub(crate) fn read(&mut self, text: &mut Decoder<impl Read>) -> Result<bool, Cause> {
        self.line = text.line();
        self.bytes.truncate(0);
        let mut lines = 0;
        loop {
            let rest = text.peek()?;
            let end = rest.iter().position(|&byte| byte == b'\n');
            let taken = end.map_or(rest.len(), |end| end + 1);
            let at_end = rest.is_empty();
            if self.bytes.len() + taken > MAX_ROW_BYTES || lines == MAX_ROW_LINES {
                return Err(Cause::LongRow);
            }
            self.bytes.push(&rest[..taken]);
            text.consume(taken);
            if (end.is_some() || at_end) && self.split() {
                self.further_lines = lines;
                return Ok(!self.bytes.is_empty());
            }
            if at_end {
                return Err(Cause::OpenQuote);
            }
            lines += usize::from(end.is_some());
        }
    }

    /// Splits one line into a row. Gives `None` if a quote stays open.
    pub(crate) fn of_line(line: &[u8], separator: u8) -> Option<Self> {
        let mut row = Self { bytes: line.to_vec().into(), ..Self::new(separator) };
        row.split().then_some(row)
    }

    pub(crate) fn len(&self) -> usize {
        self.cells.len()
    }

    /// The number of cells up to the last one that is not empty.
    pub(crate) fn filled_len(&self) -> usize {
        (0..self.len()).rfind(|&column| !self.cell(column).is_empty()).map_or(0, |last| last + 1)
    }

    /// A cell, without the spaces and quotes around it.
    #[inline]
    pub(crate) fn cell(&self, column: usize) -> &[u8] {
        let cell = &self.bytes[self.cells[column].clone()];
        match cell {
            [b'0'..=b'z'] | [b'0'..=b'z', .., b'0'..=b'z'] => cell,
            _ => trimmed(cell),
        }
    }

    pub(crate) fn is_blank(&self) -> bool {
        self.filled_len() == 0
    }

    /// A cell as a column's name.
    pub(crate) fn name(&self, column: usize) -> String {
        // numpy.savetxt writes the header as a comment.
        let cell = self.cell(column);
        let cell = cell.strip_prefix(b"#").filter(|_| column == 0).map_or(cell, trimmed);
        // A header that is not UTF-8 is most likely Latin-1.
        let latin = |_| cell.iter().map(|&byte| char::from(byte)).collect();
        str::from_utf8(cell).map_or_else(latin, String::from)
    }

    pub(crate) fn names(&self) -> Vec<String> {
        (0..self.len()).map(|column| self.name(column)).collect()
    }

    /// All of its text, with its line end.
    pub(super) fn text(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn further_lines(&self) -> usize {
        self.further_lines
    }

    /// Finds the cells, and says whether every quote is closed.
    fn split(&mut self) -> bool {
        let bytes = self.bytes.strip_suffix(b"\n").unwrap_or(&self.bytes);
        let spaced = self.separator == b' ';
        self.cells.clear();
        let mut start = 0;
        let mut quoted = false;
        let mut was_quoted = false;
        for (place, &byte) in bytes.iter().enumerate() {
            if byte == b'"' {
                // Within a cell that does not start with one, a quote is a character like any other.
                was_quoted |= bytes[start..place].iter().rev().all(|&byte| byte == b' ');
                quoted ^= was_quoted;
            } else if !quoted && (byte == self.separator || spaced && byte == b'\t') {
                if !spaced || place > start {
                    self.cells.push(start..place);
                }
                start = place + 1;
                was_quoted = false;
            }
        }
        if !spaced || bytes.len() > start {
            self.cells.push(start..bytes.len());
        }
        !quoted || bytes.starts_with(b"#")
    }
}

pub(crate) fn trimmed(mut cell: &[u8]) -> &[u8] {
    while let gap @ 1.. = padding(cell) {
        cell = &cell[gap..];
    }
    // The longest padding is tried first, since a no-break space in UTF-8 ends as one in Latin-1
    // does.
    let ends_with =
        |cell: &[u8], gap: usize| gap <= cell.len() && padding(&cell[cell.len() - gap..]) == gap;
    while let Some(gap) = (1..=3).rev().find(|&gap| ends_with(cell, gap)) {
        cell = &cell[..cell.len() - gap];
    }
    cell
}
