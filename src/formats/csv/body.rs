//! The rows of a table of events or of time tags, with the account of every line that is not one.

use std::io::Read;

use super::rows::{Row, trimmed};
use crate::Fault;
use crate::account::{Reason, Tally, Unit};
use crate::comments::{Variables, is_cell_error, is_hashes};
use crate::decode::Decoder;

/// In a row of data, only a number can be longer than this.
const MAX_WORD: usize = 12;

/// The lines above the first row of data.
#[derive(Clone, Copy)]
pub(crate) struct Preamble {
    /// Their length in bytes.
    pub(crate) length: usize,
    pub(crate) header_line: Option<u64>,
}

/// Hands out the rows that hold data. The caller enters in `tally` what became of each.
pub(crate) struct Body<R> {
    /// The text. A fast path may consume whole rows from it directly.
    pub(crate) text: Decoder<R>,
    /// The row that [`Self::next`] has moved to.
    pub(crate) row: Row,
    pub(crate) tally: Tally,
    separator: u8,
    width: usize,
    keeps_empty_rows: bool,
    variables: Variables,
}

impl<R: Read> Body<R> {
    /// Moves `text` past the preamble of a table with `width` columns.
    pub(crate) fn new(
        mut text: Decoder<R>,
        separator: u8,
        width: usize,
        preamble: Preamble,
    ) -> Result<Self, Fault> {
        let mut tally = Tally::new(Unit::Rows);
        let mut variables = Variables::default();
        let above = &text.peek()?[..preamble.length];
        variables.note_all(above)?;
        for (line, number) in above.split_inclusive(|&byte| byte == b'\n').zip(1..) {
            let reason = match trimmed(line.trim_ascii()) {
                _ if preamble.header_line == Some(number) => Reason::Header,
                _ if looks_like_data(line, separator, width) => Reason::SkippedData,
                [b'#', ..] => Reason::Comment,
                text if text.iter().all(|&byte| byte == separator) => Reason::Empty,
                _ => Reason::Title,
            };
            tally.leave_out_line(reason, number);
        }
        text.consume(preamble.length);
        let row = Row::new(separator);
        Ok(Self { text, row, tally, separator, width, keeps_empty_rows: false, variables })
    }

    /// From now on, a row of several empty cells is data.
    pub(super) fn keep_empty_rows(&mut self) {
        self.keeps_empty_rows = true;
    }

    /// Moves on to the next row of data, and says whether there is one.
    pub(crate) fn next(&mut self) -> Result<bool, Fault> {
        loop {
            if self.text.peek()?.starts_with(b"#") {
                let line = self.text.line();
                self.variables.note(self.text.peek()?).map_err(|cause| cause.on_line(line))?;
            }
            if !self.row.read(&mut self.text).map_err(|cause| cause.on_line(self.row.line))? {
                return Ok(false);
            }
            if self.row.further_lines() > 0 {
                self.count_further_lines();
            }
            match self.reason_to_skip() {
                Some(reason) => self.tally.leave_out_line(reason, self.row.line),
                None => return Ok(true),
            }
        }
    }

    /// The account so far.
    pub(crate) fn account(&mut self) -> Tally {
        self.tally.read = self.text.lines_read();
        self.tally.clone()
    }

    fn reason_to_skip(&self) -> Option<Reason> {
        let row = &self.row;
        if row.is_blank() {
            return (!self.keeps_empty_rows || row.len() < 2).then_some(Reason::Empty);
        }
        let first = row.cell(0);
        // A table pasted from Markdown brings its fence.
        if !first.starts_with(b"#") && first != b"```" {
            return None;
        }
        // A row that begins with a spreadsheet's error is read like any other, and so is used or refused.
        let is_too_wide = is_hashes(first) && row.len() == self.width && has_values(row, 1);
        if is_cell_error(first) || is_too_wide {
            None
        } else if looks_like_data(row.text(), self.separator, self.width) {
            Some(Reason::SkippedData)
        } else {
            Some(Reason::Comment)
        }
    }

    /// Accounts for the further lines of a quoted cell. They are harmless in a note of several
    /// lines, but a stray quote swallows whole rows up to the next quote.
    #[cold]
    fn count_further_lines(&mut self) {
        let lines = self.row.text().split_inclusive(|&byte| byte == b'\n');
        // Any sentence has many spaces, but few begin with a number.
        let is_row = |line: &&[u8]| {
            line.split(|&byte| byte == self.separator).count() >= self.width
                && (self.separator != b' '
                    || line.trim_ascii().first().is_some_and(u8::is_ascii_digit))
        };
        let has_rows = lines.filter(is_row).count() > 1;
        let reason = if has_rows { Reason::SkippedData } else { Reason::Continuation };
        for further in 1..=self.row.further_lines() as u64 {
            self.tally.leave_out_line(reason, self.row.line + further);
        }
    }
}

/// Whether a line that is not read, without any `#` before it, looks like a row of a table with
/// `width` columns.
fn looks_like_data(line: &[u8], separator: u8, width: usize) -> bool {
    let line = line.trim_ascii_start();
    let is_error = is_cell_error(line) || is_hashes(line);
    let bare = line.strip_prefix(b"#").filter(|_| !is_error).unwrap_or(line);
    // A row that is commented out may have a remark after it.
    let remark = bare.windows(2).position(|pair| pair == b" #").filter(|_| !is_error);
    Row::of_line(&bare[..remark.unwrap_or(bare.len())], separator).is_some_and(|row| {
        let cells = || (0..row.len()).map(|column| row.cell(column));
        let has_numbers = match (separator, width) {
            // Two words are more often a comment, such as "1 ps".
            (b' ', 2) => cells().all(is_number),
            (b' ', _) => cells().any(is_number) && has_values(&row, 0),
            _ => cells().any(is_number) || has_values(&row, 0),
        };
        let begins_so = || {
            row.cell(0).first().is_some_and(u8::is_ascii_digit)
                || is_number(row.cell(0))
                || row.cell(0).len() == 1
        };
        let is_alike = || if is_error { has_values(&row, 1) } else { begins_so() && has_numbers };
        row.len() == width && width > 1 && is_alike()
    })
}

/// Whether the cells from `first` on are numbers or short words, with a number among them.
fn has_values(row: &Row, first: usize) -> bool {
    let cells = || (first..row.len()).map(|column| row.cell(column));
    let is_word = |cell: &[u8]| cell.len() <= MAX_WORD && !cell.contains(&b' ');
    let is_value =
        |cell: &[u8]| is_number(cell) || cell.len() == 1 && cell[0].is_ascii_alphabetic();
    cells().all(|cell| is_number(cell) || is_word(cell)) && cells().any(is_value)
}

fn is_number(cell: &[u8]) -> bool {
    str::from_utf8(cell).is_ok_and(|text| text.replace(',', ".").parse::<f64>().is_ok())
}
