//! Accounts for the lines of the formats `text` and `hex`.

use std::io::Read;

use super::Cause;
use super::account::{Ledger, Reason, Tally, Unit};
use super::comments::{Variables, is_cell_error, is_hashes};
use super::decode::{Decoder, LOOKAHEAD, first_line, words};
use super::names::{BASIS, BITS, mentions, names_other_data};
use qdistill_core::secrecy::Code;

/// A longer run of `#` is a ruler, and not a spreadsheet's cell.
const WIDEST_CELL: usize = 20;

/// Counts each line as used or left out, when the parser passes its end.
pub(super) struct Lines {
    tally: Tally,
    /// What the current line holds so far.
    holds: Holds,
    /// Lines that are harmless at the end of the file, but not if more bits follow them.
    pending: Option<Tally>,
    /// The line of a comment below some bits that speaks of bases or the like.
    section: Option<u64>,
    joined_section: Option<u64>,
    has_bits: bool,
    /// A comment has named other data than bits.
    has_named_other_data: bool,
    /// Whether a word is a value of the format.
    is_value: fn(&[u8]) -> bool,
    variables: Variables,
}

/// What a line has been seen to hold.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Holds {
    Nothing,
    Bits,
    /// The line has no bits. It is left out for this reason, and has this number.
    Other(Reason, u64),
}

impl Lines {
    pub(super) fn new(is_value: fn(&[u8]) -> bool) -> Self {
        Self {
            tally: Tally::new(Unit::Lines),
            holds: Holds::Nothing,
            pending: None,
            section: None,
            joined_section: None,
            has_bits: false,
            has_named_other_data: false,
            is_value,
            variables: Variables::default(),
        }
    }

    /// Notes that the current line has bits.
    #[inline]
    pub(super) fn bits(&mut self) {
        self.holds = Holds::Bits;
        self.has_bits = true;
        if let Some(pending) = &self.pending {
            self.tally.add(pending);
            self.pending = None;
        }
        self.joined_section = self.joined_section.or(self.section);
    }

    /// Notes that the current line is left out for this reason, unless it has bits too.
    pub(super) fn other(&mut self, reason: Reason, line: u64) {
        if self.holds == Holds::Nothing {
            self.holds = Holds::Other(reason, line);
        }
    }

    /// Moves the cursor from a `#` to the end of its line.
    pub(super) fn comment(&mut self, text: &mut Decoder<impl Read>) -> Result<(), Cause> {
        let line = text.line();
        let rest = text.peek()?;
        let comment = first_line(&rest[..rest.len().min(LOOKAHEAD)]);
        let has_words = words(comment).next().is_some();
        let is_only_bits = has_words && words(comment).all(self.is_value);
        if is_cell_error(comment) || (is_hashes(comment) && is_only_bits) {
            return Err(Cause::EmptyCell);
        }
        self.variables.note(rest)?;
        let reason =
            if self.has_bits && is_hashes(comment) && !has_words && comment.len() <= WIDEST_CELL {
                Reason::MissingValue
            } else if self.has_bits && is_only_bits {
                Reason::SkippedData
            } else {
                Reason::Comment
            };
        let begins_other_data = mentions(comment, BASIS) || names_other_data(comment);
        let ends_other_data = self.has_named_other_data && mentions(comment, BITS);
        if self.has_bits && self.holds == Holds::Nothing && (begins_other_data || ends_other_data) {
            self.section.get_or_insert(line);
        }
        self.has_named_other_data |= names_other_data(comment);
        self.other(reason, line);
        Ok(text.skip_line()?)
    }

    #[inline]
    pub(super) fn end_line(&mut self) {
        match std::mem::replace(&mut self.holds, Holds::Nothing) {
            Holds::Bits => self.tally.used += 1,
            Holds::Nothing => self.tally.leave_out(Reason::Empty, 1),
            Holds::Other(Reason::MissingValue, _) if !self.has_bits => {
                self.tally.leave_out(Reason::Empty, 1);
            }
            Holds::Other(reason @ (Reason::MissingValue | Reason::SkippedData), line) => {
                let pending = self.pending.get_or_insert_with(|| Tally::new(Unit::Lines));
                pending.leave_out_line(reason, line);
            }
            Holds::Other(reason, line) => self.tally.leave_out_line(reason, line),
        }
    }

    /// Notes `count` more bits, each after a gap that has `line_ends` line ends and nothing else of
    /// note.
    pub(super) fn repeat(&mut self, count: u64, line_ends: u64) {
        if line_ends > 0 {
            self.tally.used += count;
            self.tally.leave_out(Reason::Empty, count * (line_ends - 1));
        }
    }

    /// Enters the account of the lines, at the end of the text.
    pub(super) fn finish(mut self, text: &mut Decoder<impl Read>, ledger: &mut Ledger) {
        if text.has_open_line() {
            self.end_line();
        }
        if let Some(pending) = &self.pending {
            self.tally.leave_out(Reason::Empty, pending.count(Reason::MissingValue));
            self.tally.leave_out(Reason::Comment, pending.count(Reason::SkippedData));
        }
        self.tally.read = text.lines_read();
        ledger.enter(self.tally);
        if let Some(line) = self.joined_section {
            let message = format!(
                "the comment on line {line} may part the bits from other data, such as bases, but all of it was \
                 read as bits. So eps_sec is not established: save the bits alone, or a table"
            );
            ledger.raise(Code::DoubtfulLayout, message);
        }
    }
}
