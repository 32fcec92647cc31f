//! Finding a bias at positions that recur with some period, as a stuck data line causes.
//!
//! The bits are cut into rows, and the ones are counted in each column. A short period needs no
//! count of its own, since halving the length of some row gives it.

use std::ops::Range;
use std::sync::Arc;

use super::Pattern;
use super::columns::{ColumnCounter, Columns, MAX_BITS as LEAF_BITS, MAX_PERIOD, STRINGS};
use super::pass::{Counter, Search};
use super::windows::{Proportion, Thresholds};
use crate::bits::{Bits, wipe};
use crate::simd::wide;

const HALF: usize = MAX_PERIOD / 2;

/// A set of row lengths, each from 33 to 64. A *table* has [`MAX_PERIOD`] columns for each.
#[derive(Clone, Copy)]
pub(super) struct Rows(pub(super) &'static [usize]);

/// One number for each period, from 1 on.
type ByPeriod = [u32; MAX_PERIOD];

/// The columns of the periods up to 32, which are sums of a table's. They wipe themselves.
struct ShortPeriods([[u32; HALF]; HALF]);

/// Returns the searches for a period at one position of which the sifted bits are grossly biased, in
/// some part of the block.
pub(super) fn biased<'a>(
    bits: &'a Bits,
    batch_starts: &[usize],
    allowed: f64,
) -> Vec<Search<'a, Pattern>> {
    let word_at = move |position: usize| bits.word_at(position);
    let found = |period| Pattern::Biased { period };
    let mut searches = vec![Rows::ALL.search(bits.len(), word_at, &[0], allowed, found)];
    // A device may begin each batch with a new word.
    if batch_starts.len() > 1 {
        searches.push(Rows::WORDS.search(bits.len(), word_at, batch_starts, allowed, found));
    }
    searches
}

/// Returns the search for a period at one position of which a bit is grossly correlated with the next, as
/// when two data lines touch.
pub(super) fn tied(bits: &Bits, allowed: f64) -> Search<'_, Pattern> {
    let changes_at = move |position: usize| bits.word_at(position) ^ bits.word_at(position + 1);
    Rows::WORDS.search(bits.len(), changes_at, &[0], allowed, |period| Pattern::Tied { period })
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

    /// Returns the shortest period at one position of which bits that should be fair are grossly
    /// biased. The table has each column's surplus of ones, and no column of a period has more bits than
    /// `most_bits` says.
    pub(super) fn unfair(
        self,
        surpluses: &[u32],
        most_bits: &ByPeriod,
        thresholds: Thresholds,
    ) -> Option<usize> {
        let mut excesses = self.largest(surpluses);
        let failed = wide(
            #[inline(always)]
            || {
                let mut failed = 0;
                for (position, (&excess, &most)) in excesses.iter().zip(most_bits).enumerate() {
                    failed |= u64::from(thresholds.is_unfair(excess, most)) << position;
                }
                failed
            },
        );
        wipe(&mut excesses);
        shortest(failed)
    }

    /// Returns, for each period, the largest magnitude in its columns. It is 0 for a period that these
    /// rows do not cover.
    pub(super) fn largest(self, table: &[u32]) -> ByPeriod {
        #[inline(always)]
        fn largest<const N: usize>(columns: &[u32; N]) -> u32 {
            columns.iter().fold(0, |most, &count| most.max(count.cast_signed().unsigned_abs()))
        }
        let mut found = [0; MAX_PERIOD];
        wide(
            #[inline(always)]
            || {
                for (&row, columns) in self.0.iter().zip(table.as_chunks::<MAX_PERIOD>().0) {
                    found[row - 1] = largest(columns);
                }
                let short = ShortPeriods::of(self, table);
                for (found, columns) in found.iter_mut().zip(&short.0) {
                    *found = largest(columns);
                }
            },
        );
        found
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
        #[inline(always)]
        fn differs<const N: usize>(
            columns: [&[u32; N]; 2],
            all: Proportion,
            thresholds: Thresholds,
        ) -> u64 {
            let mut differs = 0;
            for (&ones, &of) in columns[0].iter().zip(columns[1]) {
                differs |= u32::from(thresholds.differs(Proportion { ones, of }, all));
            }
            differs.into()
        }
        shortest(wide(
            #[inline(always)]
            || {
                let mut failed = 0;
                let tables = ones.as_chunks::<MAX_PERIOD>().0.iter().zip(totals.as_chunks().0);
                for (&row, (ones, totals)) in self.0.iter().zip(tables) {
                    failed |= differs([ones, totals], all, thresholds) << (row - 1);
                }
                let short_ones = ShortPeriods::of(self, ones);
                let short_totals = ShortPeriods::of(self, totals);
                for (position, (ones, totals)) in
                    short_ones.0.iter().zip(&short_totals.0).enumerate()
                {
                    failed |= differs([ones, totals], all, thresholds) << position;
                }
                failed
            },
        ))
    }

    /// Returns the search for a biased period in all windows of a string of `len` bits. `word_at` gives its
    /// 64 bits from a position on. Positions in a period are counted from the latest of `starts`.
    fn search<'a>(
        self,
        len: usize,
        word_at: impl Fn(usize) -> u64 + Copy + Sync + 'a,
        starts: &[usize],
        allowed: f64,
        found: fn(usize) -> Pattern,
    ) -> Search<'a, Pattern> {
        let ends = starts.iter().copied().skip(1).chain([len]);
        let leaves = starts.iter().zip(ends).flat_map(|(&start, end)| {
            (start..end).step_by(LEAF_BITS).map(move |at| (at..end.min(at + LEAF_BITS), at - start))
        });
        let leaves: Arc<[(Range<usize>, usize)]> = leaves.collect();
        let count = leaves.len();
        let thresholds = Thresholds::new(self.positions(), count, allowed);
        // After its table, a window has the numbers of its bits, of its leaves, and of those leaves at
        // which the count of positions starts again.
        let counter = move || -> Counter {
            let leaves = leaves.clone();
            let mut columns = ColumnCounter::new(self.0);
            Box::new(move |leaf: usize, counts: &mut [u32]| {
                if leaf.is_multiple_of(STRINGS) {
                    let string = |(range, _): &(Range<usize>, usize)| {
                        let start = range.start;
                        (range.len(), move |position: usize| word_at(start + position))
                    };
                    columns.count(leaves[leaf..].iter().take(STRINGS).map(string));
                }
                let (range, first) = &leaves[leaf];
                let (table, rest) = counts.split_at_mut(self.len());
                columns.surpluses(leaf % STRINGS, *first as u64, table);
                rest.copy_from_slice(&[range.len() as u32, 1, u32::from(leaf > 0 && *first == 0)]);
            })
        };
        let test = move |counts: &[u32]| {
            let (table, &[bits, leaves, restarts]) = counts.split_last_chunk()?;
            self.unfair(table, &most_in_a_column(bits, leaves.min(restarts + 1)), thresholds)
                .map(found)
        };
        Search {
            leaves: count,
            leaf_bits: LEAF_BITS,
            width: self.len() + 3,
            counter: Box::new(counter),
            test: Box::new(test),
        }
    }
}

impl ShortPeriods {
    /// Halves each row length that is even, again and again. The longest go first, so that no step has
    /// to wait for the one before.
    #[inline(always)]
    fn of(rows: Rows, table: &[u32]) -> Self {
        let mut short = Self([[0; HALF]; HALF]);
        let tables = rows.0.iter().zip(table.as_chunks::<MAX_PERIOD>().0);
        for (&row, columns) in tables.rev().filter(|(row, _)| row.is_multiple_of(2)) {
            fold::<HALF>(columns, row / 2, &mut short.0[row / 2 - 1]);
        }
        for period in (1..=HALF / 2).rev() {
            let (shorter, longer) = short.0.split_at_mut(2 * period - 1);
            fold::<{ HALF / 2 }>(&longer[0], period, &mut shorter[period - 1]);
        }
        short
    }
}

impl Drop for ShortPeriods {
    fn drop(&mut self) {
        wipe(self.0.as_flattened_mut());
    }
}

/// Returns, for each period, the most bits that a column can have among so many `bits`, which lie in so
/// many unbroken `runs`.
fn most_in_a_column(bits: u32, runs: u32) -> ByPeriod {
    let mut most: Columns = [0; MAX_PERIOD];
    wide(
        #[inline(always)]
        || {
            for (shorter, most) in most.iter_mut().enumerate() {
                let shorter = f64::from(shorter as i32);
                let share = (f64::from(bits) + f64::from(runs) * shorter) / (shorter + 1.0);
                // A number below 2^32 is left in the low bits when 2^52 is added.
                *most = (share.floor() + 4_503_599_627_370_496.0).to_bits() as u32;
            }
        },
    );
    most
}

/// Returns the shortest period in a set of periods, whose bit 0 stands for the period 1.
fn shortest(periods: u64) -> Option<usize> {
    (periods != 0).then(|| periods.trailing_zeros() as usize + 1)
}

/// Turns the `columns` of twice `period` into the first `N` of `period`, which must be at most `N`.
#[inline(always)]
fn fold<const N: usize>(columns: &[u32], period: usize, out: &mut [u32; HALF]) {
    let pairs = columns[..N].iter().zip(&columns[period..][..N]);
    for (position, (sum, (earlier, later))) in out.iter_mut().zip(pairs).enumerate() {
        *sum = earlier.wrapping_add(*later)
            & u32::from((position as u32) < period as u32).wrapping_neg();
    }
}
