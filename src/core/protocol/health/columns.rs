//! Cutting bits into rows of each of several lengths, and counting the ones in each column.
//!
//! Eight strings are counted together, with one bit of each in every byte. One load then serves a row of
//! all eight.

use std::hint::black_box;

use super::lanes::{GROUP, LANES, Lanes, Sums};
use crate::bits::WipedBytes;
use crate::simd::wide;

/// The longest row, and so the number of columns that a table has for each row length.
pub(super) const MAX_PERIOD: usize = 64;
/// The longest string. With rows of 33 bits or more, the count of a column then fits a byte.
pub(super) const MAX_BITS: usize = 8192;
/// The number of strings that are counted together.
pub(super) const STRINGS: usize = 8;

/// The zeros that follow the strings, which fill up the last group of rows.
const PADDING: usize = (GROUP + 1) * MAX_PERIOD;
/// A string's counts for one row length are kept twice in a row, so that any rotation of them is a slice.
const DOUBLED: usize = 2 * MAX_PERIOD;

/// A count for each column. Those past the row's end are 0, so that all loops work on whole vectors.
pub(super) type Columns = [u32; MAX_PERIOD];

/// The counts of up to eight strings, for each of some row lengths.
pub(super) struct ColumnCounter {
    rows: &'static [usize],
    /// The strings, each in `MAX_BITS / 8` bytes.
    strings: WipedBytes,
    /// Bit j of byte i is bit i of string j.
    interleaved: WipedBytes,
    /// The counts by string and then by row length. Column 0 is that of the string's first bit.
    counts: WipedBytes,
    lengths: [usize; STRINGS],
}

impl ColumnCounter {
    /// Prepares for these row lengths, which must lie from 33 to 64.
    pub(super) fn new(rows: &'static [usize]) -> Self {
        Self {
            rows,
            strings: WipedBytes::zeros(STRINGS * MAX_BITS / 8),
            interleaved: WipedBytes::zeros(MAX_BITS + PADDING),
            counts: WipedBytes::zeros(STRINGS * rows.len() * DOUBLED),
            lengths: [0; STRINGS],
        }
    }

    /// Counts up to eight strings. Each is given by its length, and by a function that returns its 64
    /// bits from a position on.
    pub(super) fn count(&mut self, strings: impl Iterator<Item = (usize, impl Fn(usize) -> u64)>) {
        self.strings.fill(0);
        self.lengths = [0; STRINGS];
        let slots =
            self.strings.as_chunks_mut::<{ MAX_BITS / 8 }>().0.iter_mut().zip(&mut self.lengths);
        for ((bytes, length), (len, word_at)) in slots.zip(strings) {
            *length = len;
            for (bytes, start) in bytes.as_chunks_mut().0.iter_mut().zip((0..len).step_by(64)) {
                *bytes = (word_at(start) & u64::MAX >> 64usize.saturating_sub(len - start))
                    .to_le_bytes();
            }
        }
        let longest = self.lengths.into_iter().fold(0, usize::max).next_multiple_of(256);
        self.interleaved[longest..][..PADDING].fill(0);
        wide(
            #[inline(always)]
            || {
                self.interleave(longest);
                for (position, &row) in self.rows.iter().enumerate() {
                    self.add_rows(position, row, longest);
                }
            },
        );
    }

    /// Fills `table` with the ones of one string, whose first bit is taken to be at the position `first`.
    pub(super) fn ones(&self, string: usize, first: u64, table: &mut [u32]) {
        self.rotated(
            string,
            first,
            table,
            #[inline(always)]
            |ones, _| ones,
        );
    }

    /// Does as [`Self::ones`], but gives by how many the ones outnumber the zeros, in two's complement.
    pub(super) fn surpluses(&self, string: usize, first: u64, table: &mut [u32]) {
        self.rotated(
            string,
            first,
            table,
            #[inline(always)]
            |ones, all| (ones << 1).wrapping_sub(all),
        );
    }

    /// Fills `table` with `value` of each column's ones, and of the number of its bits.
    #[inline(always)]
    fn rotated(
        &self,
        string: usize,
        first: u64,
        table: &mut [u32],
        value: impl Fn(u32, u32) -> u32,
    ) {
        let counts = &self.counts.as_chunks::<DOUBLED>().0[string * self.rows.len()..];
        let tables = table.as_chunks_mut::<MAX_PERIOD>().0;
        wide(
            #[inline(always)]
            || {
                for ((&row, counts), columns) in self.rows.iter().zip(counts).zip(tables) {
                    let spread = Spread::new(self.lengths[string], first, row);
                    let counts = &counts[row - spread.start as usize..][..MAX_PERIOD];
                    for column in 0..MAX_PERIOD {
                        let out = &mut columns[column];
                        let ones = counts[column];
                        let column = column as u32;
                        let inside = u32::from(column < row as u32).wrapping_neg();
                        *out = value(ones.into(), spread.bits_in(column)) & inside;
                    }
                }
            },
        );
    }

    /// Interleaves the strings' first `len` bits, by transposing squares of 8 by 8 bits.
    #[inline(always)]
    fn interleave(&mut self, len: usize) {
        let strings = self.strings.as_chunks::<{ MAX_BITS / 8 }>().0.first_chunk::<STRINGS>();
        let Some(strings) = strings else { return };
        let squares = self.interleaved[..MAX_BITS].as_chunks_mut::<8>().0;
        for at in 0..(len / 8).min(MAX_BITS / 8) {
            let mut square = 0;
            for (row, string) in strings.iter().enumerate() {
                square |= u64::from(string[at]) << (8 * row);
            }
            for (distance, mask) in
                [(7, 0x00aa_00aa_00aa_00aa), (14, 0x0000_cccc_0000_cccc), (28, 0xf0f0_f0f0)]
            {
                let moved = (square ^ square >> distance) & mask;
                square ^= moved ^ moved << distance;
            }
            squares[at] = square.to_le_bytes();
        }
    }

    /// Adds up the columns for one row length. Each load reaches past its row's end, and the sums there
    /// are written over.
    #[inline(always)]
    fn add_rows(&mut self, position: usize, row: usize, len: usize) {
        const BYTES: usize = 4 * LANES;
        let row = row.min(MAX_PERIOD);
        let mut halves = [Sums::<8>::zeros(), Sums::zeros()];
        for (half, sums) in halves.iter_mut().enumerate() {
            for start in (0..len).step_by(GROUP * row) {
                let group = &self.interleaved[start + half * BYTES..][..GROUP * MAX_PERIOD];
                // The compiler keeps whole vectors only if each group's sums must be stored.
                black_box(&mut *sums).add_group(
                    #[inline(always)]
                    |at| Lanes::of_bytes(&group[at * row..][..BYTES]),
                );
            }
            black_box(sums).transpose();
        }
        let halves = black_box(&halves).each_ref().map(|sums| &sums.0);
        let all = self.counts.as_chunks_mut::<DOUBLED>().0;
        for string in 0..STRINGS {
            let counts = &mut all[string * self.rows.len() + position];
            for start in [0, row] {
                halves[0][string].write_bytes(&mut counts[start..]);
                halves[1][string].write_bytes(&mut counts[start + BYTES..]);
            }
        }
    }
}

/// How a run of consecutive positions falls into the columns of one row length.
struct Spread {
    /// The column of the first position.
    start: u32,
    /// The number of rows that the run completes.
    rows: u32,
    /// The column after the last position.
    rest: u32,
}

impl Spread {
    #[inline(always)]
    fn new(len: usize, first: u64, row: usize) -> Self {
        let start = (first % row as u64) as u32;
        let end = start + len as u32;
        Self { start, rows: end / row as u32, rest: end % row as u32 }
    }

    #[inline(always)]
    fn bits_in(&self, column: u32) -> u32 {
        self.rows
            .wrapping_add(u32::from(column < self.rest))
            .wrapping_sub(u32::from(column < self.start))
    }
}

/// Fills `table` as [`ColumnCounter::ones`] would for `len` bits that are all ones.
pub(super) fn count_all(rows: &[usize], len: usize, first: u64, table: &mut [u32]) {
    wide(
        #[inline(always)]
        || {
            for (&row, columns) in rows.iter().zip(table.as_chunks_mut::<MAX_PERIOD>().0) {
                let spread = Spread::new(len, first, row);
                for (total, column) in columns.iter_mut().zip(0..MAX_PERIOD) {
                    let inside = u32::from((column as u32) < row as u32).wrapping_neg();
                    *total = spread.bits_in(column as u32) & inside;
                }
            }
        },
    );
}
