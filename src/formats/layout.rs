//! The arrangement of a text file's cells. A table of several columns, or numbers with a decimal
//! comma, can consist of 0s and 1s alone; only the shape tells them from a sequence of bits.

use super::Cause;
use super::account::Ledger;
use qdistill_core::secrecy::Code;

/// Rows of several cells with fewer bits than this are a table's, not a wrapped sequence's.
const MIN_WRAP: usize = 8;
/// Up to this many lines of one length, each of at least [`LONG_LINE`] bits, may be a transposed
/// table.
const FEW_LINES: usize = 8;
const LONG_LINE: usize = 256;
/// A group of up to this many bits may have been written as a number, without its leading zeros.
const WIDEST_NUMBER: usize = 64;

/// What stands between two cells.
#[derive(Clone, Copy, Default)]
pub(super) struct Gap {
    pub(super) new_line: bool,
    /// The number of commas and semicolons since the last cell or line end, and the last of them.
    pub(super) marks: u8,
    pub(super) mark: u8,
}

/// Follows the cells of a file, and refuses every shape but a sequence.
#[derive(Default)]
pub(super) struct Layout {
    cells: usize,
    rows: usize,
    row: Row,
    had_lone_bit: bool,
    had_wide_row: bool,
    /// The bits in the last cell.
    width: usize,
    had_short_end: bool,
    width_changes: usize,
    widest: usize,
    /// The bits in the first row, and whether a later one had another number, by more than a few that were lost.
    first_row_bits: Option<usize>,
    rows_differ: bool,
    depth: usize,
    /// The lists that closed right after a cell, and the cells so far when the last one did.
    lists: usize,
    listed: usize,
    had_bare_cell: bool,
}

#[derive(Default)]
struct Row {
    cells: usize,
    bits: usize,
    mark: u8,
    starts_empty: bool,
}

impl Layout {
    /// Notes the gap before a cell.
    pub(super) fn gap(&mut self, gap: Gap) -> Result<(), Cause> {
        if gap.new_line && self.cells > 0 {
            if self.had_bare_cell && self.row.cells > 1 && self.row.bits < MIN_WRAP {
                return Err(Cause::Table);
            }
            self.end_row();
        }
        match self.row.cells {
            0 => self.row.starts_empty = gap.marks > 0 && self.depth == 0,
            _ if gap.marks > 1 || self.row.starts_empty => return Err(Cause::EmptyCell),
            1 => self.row.mark = gap.mark,
            _ if gap.mark != self.row.mark => return Err(Cause::MixedSeparators),
            _ => {}
        }
        Ok(())
    }

    /// Notes a cell of `width` bits.
    pub(super) fn cell(&mut self, width: usize) -> Result<(), Cause> {
        // Only the last group may be a single bit, so a group followed by one must end the file.
        let after_single = self.width == 1;
        if after_single && (width > 1 || self.had_short_end) {
            return Err(Cause::MixedWidths);
        }
        self.had_short_end |= self.cells > 0 && width == 1 && !after_single;
        self.width_changes += usize::from(self.cells > 0 && width != self.width);
        self.width = width;
        self.widest = self.widest.max(width);
        self.had_bare_cell |= self.depth == 0;
        self.cells += 1;
        self.row.cells += 1;
        self.row.bits += width;
        if self.had_bare_cell && self.had_lone_bit && self.row.cells > 1 {
            return Err(Cause::Table);
        }
        Ok(())
    }

    /// Whether more single bits, each after the same gap as the last, can break no rule.
    pub(super) fn is_steady(&self, gap: Gap) -> bool {
        let settled = if gap.new_line { self.had_lone_bit } else { self.row.cells > 1 };
        settled && self.width == 1 && !self.had_short_end
    }

    /// Notes `count` single bits, each after `gap`, for which [`Self::is_steady`] holds.
    pub(super) fn repeat(&mut self, gap: Gap, count: usize) {
        self.cells += count;
        if gap.new_line {
            self.rows += count;
        } else {
            self.row.cells += count;
            self.row.bits += count;
        }
    }

    pub(super) fn open_list(&mut self) {
        self.depth += 1;
    }

    pub(super) fn close_list(&mut self) -> Result<(), Cause> {
        self.depth = self.depth.checked_sub(1).ok_or(Cause::Brackets)?;
        self.lists += usize::from(self.cells > self.listed);
        self.listed = self.cells;
        // A list of one-bit lists is still one column.
        if self.lists > 1 && self.lists < self.cells { Err(Cause::Table) } else { Ok(()) }
    }

    /// Checks the whole file's shape, and raises a finding if that leaves room for doubt.
    pub(super) fn finish(mut self, ledger: &mut Ledger) -> Result<(), Cause> {
        if self.depth > 0 || (self.lists > 0 && self.had_bare_cell) {
            return Err(Cause::Brackets);
        }
        if (2..=3).contains(&self.width) && self.width_changes == 0 && self.cells >= MIN_WRAP {
            return Err(Cause::ShortGroups(self.width));
        }
        self.end_row();
        let rows = self.rows;
        let are_long = self.first_row_bits >= Some(LONG_LINE) && !self.rows_differ;
        // A shorter last group is one change.
        let groups_differ = self.width_changes > 1;
        if are_long && (2..=FEW_LINES).contains(&rows) {
            let message = format!(
                "its {rows} long lines of one length were joined, but they may be the bits and their \
                 public bases. So eps_sec is not established: save the bits on one line, or one on each"
            );
            ledger.raise(Code::DoubtfulLayout, message);
        } else if groups_differ && self.widest <= WIDEST_NUMBER {
            let message = "its groups of bits differ in length, like numbers that have lost their \
                           leading zeros. Eve could guess the first bit of each, so eps_sec is not established";
            ledger.raise(Code::DoubtfulLayout, message);
        } else if groups_differ {
            ledger.raise(
                Code::InputNote,
                "its groups of bits differ in length; check for lost zeros",
            );
        } else if self.had_bare_cell && self.had_wide_row && self.width == 1 && rows > 1 {
            ledger.raise(
                Code::InputNote,
                format!("its {rows} rows of bits were joined, row after row"),
            );
        }
        Ok(())
    }

    fn end_row(&mut self) {
        let Row { cells, bits, .. } = std::mem::take(&mut self.row);
        self.had_lone_bit |= bits == 1;
        self.had_wide_row |= cells > 1;
        self.rows_differ |= self.first_row_bits.get_or_insert(bits).abs_diff(bits) > bits / 100;
        self.rows += 1;
    }
}
