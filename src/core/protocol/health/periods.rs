//! Finding a bias at positions that recur with some period, as a stuck data line causes.
//!
//! The bits are cut into rows, and the ones are counted in each column. A short period needs no
//! count of its own, since halving the length of some row gives it.

use std::ops::Range;

use super::windows::{Proportion, Thresholds, WindowCounts, search};
use crate::bits::{Bits, SecretBits, WipedBytes};
use crate::simd::wide;

const MAX_PERIOD: usize = 64;
const HALF: usize = MAX_PERIOD / 2;
/// The length of a leaf, the shortest window that is tested. With this many bits, the count of a
/// column still fits a byte.
const LEAF_BITS: usize = 8192;

type Columns = [u32; MAX_PERIOD];

/// A set of row lengths, each from 33 to 64.
///
/// A table of counts has [`MAX_PERIOD`] columns for each row length. Those past the row's end are
/// 0, so that all loops work on whole vectors.
#[derive(Clone, Copy)]
pub(super) struct Rows(&'static [usize]);

/// Returns a period at one position of which the sifted bits are grossly biased, in some part of
/// the block.
pub(super) fn biased_period(bits: &Bits, batch_starts: &[usize], allowed: f64) -> Option<usize> {
    // A device may begin each batch with a new word.
    let by_batch =
        || (batch_starts.len() > 1).then(|| Rows::WORDS.search(bits, batch_starts, allowed))?;
    Rows::ALL.search(bits, &[0], allowed).or_else(by_batch)
}

/// Returns a period at one position of which a bit is grossly correlated with the next, as when two
/// data lines touch.
pub(super) fn tied_period(bits: &Bits, allowed: f64) -> Option<usize> {
    let words = bits.words();
    let next = |index: usize| words.get(index + 1).copied().unwrap_or(0);
    let changes = words.iter().enumerate().map(|(at, word)| word ^ (word >> 1 | next(at) << 63));
    let changes = SecretBits::from(Bits::from_words(changes.collect(), bits.len()));
    Rows::WORDS.search(changes.expose(), &[0], allowed)
}

impl Rows {
    /// The row lengths that cover every period up to [`MAX_PERIOD`].
    pub(super) const ALL: Self = Self(&[
        33, 34, 35, 36, 37, 38, 39, 40, 41, 42, 43, 44, 45, 46, 47, 48, 49, 50, 51, 52, 53, 54, 55,
        56, 57, 58, 59, 60, 61, 62, 63, 64,
    ]);
    /// The row lengths that cover the usual widths of a word.
    const WORDS: Self = Self(&[48, 64]);

    /// Returns the number of counts in a table.
    pub(super) const fn len(self) -> usize {
        self.0.len() * MAX_PERIOD
    }

    /// Returns the number of positions in all periods together.
    pub(super) fn positions(self) -> usize {
        let halvings = |&row: &usize| (0..=row.trailing_zeros()).map(move |times| row >> times);
        self.0.iter().flat_map(halvings).sum()
    }

    /// Fills `table` with the numbers of ones in `range`, which has at most [`LEAF_BITS`] bits. The
    /// first of them is counted as being at the position `first`.
    pub(super) fn count(self, bits: &Bits, range: Range<usize>, first: u64, table: &mut [u32]) {
        // With a byte for each bit, a row is added as one vector.
        let len = range.len();
        let mut bytes = WipedBytes::zeros(len + 3 * MAX_PERIOD);
        wide(
            #[inline(always)]
            || {
                let spread = &mut bytes[MAX_PERIOD..];
                for (at, bytes) in range.step_by(64).zip(spread.as_chunks_mut().0) {
                    spread_word(bits.word_at(at), bytes);
                }
                spread[len..].fill(0);
                for (&row, columns) in self.0.iter().zip(table.as_chunks_mut().0) {
                    // The zeros before the bits put the first of them in its column.
                    let start = MAX_PERIOD - (first % row as u64) as usize;
                    add_rows(&bytes[start..len + 2 * MAX_PERIOD - 1], row, columns);
                }
            },
        );
    }

    /// Fills `table` as [`Self::count`] would for `len` bits that are all ones.
    pub(super) fn count_all(self, len: usize, first: u64, table: &mut [u32]) {
        wide(
            #[inline(always)]
            || {
                for (&row, columns) in self.0.iter().zip(table.as_chunks_mut::<MAX_PERIOD>().0) {
                    let start = (first % row as u64) as u32;
                    let row = row as u32;
                    let rows = (start + len as u32) / row;
                    let rest = (start + len as u32) % row;
                    for (column, total) in columns.iter_mut().enumerate() {
                        let before = |end| u32::from((column as u32) < end);
                        *total = (rows + before(rest) - before(start)) * before(row);
                    }
                }
            },
        );
    }

    /// Returns the shortest period at one position of which bits that should be fair are grossly
    /// biased.
    pub(super) fn unfair(
        self,
        ones: &[u32],
        totals: &[u32],
        thresholds: Thresholds,
    ) -> Option<usize> {
        let mut worst = WindowCounts(vec![0; 2 * MAX_PERIOD]);
        let (excesses, mosts) = worst.0.split_at_mut(MAX_PERIOD);
        self.each_period(
            ones,
            totals,
            #[inline(always)]
            |period, ones, totals| {
                let mut excess = 0;
                let mut most = 0;
                for (&ones, &of) in ones.iter().zip(totals) {
                    excess = Proportion { ones, of }.excess().max(excess);
                    most = of.max(most);
                }
                excesses[period - 1] = excess;
                mosts[period - 1] = most;
            },
        );
        shortest(wide(
            #[inline(always)]
            || {
                let mut failed = 0;
                for (position, (&excess, &most)) in excesses.iter().zip(&*mosts).enumerate() {
                    failed |= u64::from(thresholds.is_unfair(excess, most)) << position;
                }
                failed
            },
        ))
    }

    /// Returns the shortest period at one position of which the share of ones differs grossly from
    /// the share at the other positions.
    pub(super) fn uneven(
        self,
        ones: &[u32],
        totals: &[u32],
        thresholds: Thresholds,
    ) -> Option<usize> {
        let [all_ones, of] = [ones, totals].map(|table| table[..MAX_PERIOD].iter().sum());
        let all = Proportion { ones: all_ones, of };
        let mut failed = 0;
        self.each_period(
            ones,
            totals,
            #[inline(always)]
            |period, ones, totals| {
                let mut differs = false;
                for (&ones, &of) in ones.iter().zip(totals) {
                    differs |= thresholds.differs(Proportion { ones, of }, all);
                }
                failed |= u64::from(differs) << (period - 1);
            },
        );
        shortest(failed)
    }

    /// Searches all windows for a biased period. Positions are counted from the latest of `starts`.
    fn search(self, bits: &Bits, starts: &[usize], allowed: f64) -> Option<usize> {
        let ends = starts.iter().copied().skip(1).chain([bits.len()]);
        let leaves = starts.iter().zip(ends).flat_map(|(&start, end)| {
            (start..end).step_by(LEAF_BITS).map(move |at| (at..end.min(at + LEAF_BITS), at - start))
        });
        let thresholds = Thresholds::new(self.positions(), leaves.clone().count(), allowed);
        let count = |(range, first): (Range<usize>, usize)| {
            let mut counts = WindowCounts(vec![0; 2 * self.len()]);
            let (ones, totals) = counts.0.split_at_mut(self.len());
            self.count_all(range.len(), first as u64, totals);
            self.count(bits, range, first as u64, ones);
            counts
        };
        search(leaves.map(count), |counts| {
            self.unfair(&counts[..self.len()], &counts[self.len()..], thresholds)
        })
    }

    /// Calls `visit` once for each period, with the numbers of ones and of all bits at its
    /// positions.
    fn each_period(
        self,
        ones: &[u32],
        totals: &[u32],
        mut visit: impl FnMut(usize, &[u32], &[u32]),
    ) {
        let mut room = WindowCounts(vec![0; 2 * MAX_PERIOD]);
        let [own, of] = room.0.as_chunks_mut().0 else { unreachable!() };
        let tables = ones.as_chunks::<MAX_PERIOD>().0.iter().zip(totals.as_chunks().0);
        wide(
            #[inline(always)]
            || {
                for (&row, (ones, totals)) in self.0.iter().zip(tables) {
                    visit(row, ones, totals);
                    *own = *ones;
                    *of = *totals;
                    let mut period = row;
                    while period % 2 == 0 {
                        period /= 2;
                        fold(own, period);
                        fold(of, period);
                        visit(period, &own[..HALF], &of[..HALF]);
                    }
                }
            },
        );
    }
}

/// Returns the shortest period in a set of periods, whose bit 0 stands for the period 1.
fn shortest(periods: u64) -> Option<usize> {
    (periods != 0).then(|| periods.trailing_zeros() as usize + 1)
}

/// Turns the counts of twice `period` into those of `period`, in the first [`HALF`] columns.
#[inline(always)]
fn fold(columns: &mut Columns, period: usize) {
    let mut later = [0; HALF];
    later.copy_from_slice(&columns[period..][..HALF]);
    for (position, (sum, later)) in columns.iter_mut().zip(later).enumerate() {
        *sum = sum.wrapping_add(later) * u32::from((position as u32) < period as u32);
    }
}

/// Writes each bit of `word` into a byte of its own, low bit first.
#[inline(always)]
fn spread_word(word: u64, bytes: &mut [u8; 64]) {
    const LOW: u64 = 0x0101_0101_0101_0101;
    for (position, bytes) in bytes.as_chunks_mut().0.iter_mut().enumerate() {
        let own = (word >> (8 * position) & 0xff).wrapping_mul(LOW) & 0x8040_2010_0804_0201;
        *bytes = (own.wrapping_add(0x7f * LOW) >> 7 & LOW).to_le_bytes();
    }
}

/// Adds up the columns. Each load reaches past its row's end, and the sums there are discarded.
#[inline(always)]
fn add_rows(mut bytes: &[u8], row: usize, columns: &mut Columns) {
    let mut sums = [0u64; 8];
    // Four rows are added at a time, so that the loads do not all wait for the one sum.
    while let Some(four) = bytes.get(..3 * row + MAX_PERIOD) {
        let mut part = [0; 8];
        for position in 0..4 {
            add_row(&mut part, &four[position * row..]);
        }
        for (sum, part) in sums.iter_mut().zip(part) {
            *sum = sum.wrapping_add(part);
        }
        bytes = &bytes[4 * row..];
    }
    while bytes.len() >= MAX_PERIOD {
        add_row(&mut sums, bytes);
        bytes = &bytes[row..];
    }
    let sums = sums.map(u64::to_le_bytes);
    for (column, (count, &sum)) in columns.iter_mut().zip(sums.as_flattened()).enumerate() {
        *count = u32::from(sum) * u32::from((column as u32) < row as u32);
    }
}

#[inline(always)]
fn add_row(sums: &mut [u64; 8], bytes: &[u8]) {
    for (sum, word) in sums.iter_mut().zip(bytes[..MAX_PERIOD].as_chunks().0) {
        *sum = sum.wrapping_add(u64::from_le_bytes(*word));
    }
}
