//! Bias at places that recur, such as a stuck data line leaves.
//!
//! The bits are cut into rows, and the ones are counted in each column. A period that divides the
//! length of a row needs no count of its own.

use std::ops::Range;

use super::windows::{Counts, Doubt, Share, search};
use crate::bits::{Bits, SecretBits, WipedBytes};
use crate::simd::wide;

const MAX_PERIOD: usize = 64;
/// A column of this many bits has a count that fits a byte.
const LEAF_BITS: usize = 8192;

/// Lengths of rows, from 33 to 64. A table of counts has [`MAX_PERIOD`] columns for each.
#[derive(Clone, Copy)]
pub(super) struct Rows(&'static [usize]);

/// A period at one place of which the sifted bits are grossly biased, in some part of the block.
pub(super) fn biased_period(bits: &Bits, batch_starts: &[usize]) -> Option<usize> {
    // A device may begin each batch with a new word.
    let by_batch = || (batch_starts.len() > 1).then(|| Rows::WORDS.search(bits, batch_starts))?;
    Rows::ALL.search(bits, &[0]).or_else(by_batch)
}

/// A period at one place of which a bit follows its neighbour, as when two data lines touch.
pub(super) fn tied_period(bits: &Bits) -> Option<usize> {
    let changes = (0..bits.len()).step_by(64).map(|at| bits.word_at(at) ^ bits.word_at(at + 1));
    let changes = SecretBits::from(Bits::from_words(changes.collect(), bits.len()));
    Rows::WORDS.search(changes.expose(), &[0])
}

impl Rows {
    /// Every period up to [`MAX_PERIOD`].
    pub(super) const ALL: Self = Self(&[
        33, 34, 35, 36, 37, 38, 39, 40, 41, 42, 43, 44, 45, 46, 47, 48, 49, 50, 51, 52, 53, 54, 55,
        56, 57, 58, 59, 60, 61, 62, 63, 64,
    ]);
    /// The usual widths of a word.
    const WORDS: Self = Self(&[48, 64]);

    /// The length of a table.
    pub(super) const fn len(self) -> usize {
        self.0.len() * MAX_PERIOD
    }

    /// The places of all periods together.
    pub(super) fn places(self) -> usize {
        self.periods().map(|(period, _)| period).sum()
    }

    /// Fills a table with the ones of at most [`LEAF_BITS`] bits, whose first has the place `first`.
    pub(super) fn count(self, bits: &Bits, range: Range<usize>, first: u64, table: &mut [u32]) {
        // With a byte for each bit, a row is added in eight words, or one vector.
        let len = range.len();
        let mut bytes = WipedBytes::zeros(len + 2 * MAX_PERIOD);
        for (at, bytes) in range.step_by(64).zip(bytes.as_chunks_mut::<64>().0) {
            bytes.copy_from_slice(bits.word_at(at).to_le_bytes().map(spread).as_flattened());
        }
        bytes[len..].fill(0);
        for (&row, columns) in self.0.iter().zip(table.chunks_mut(MAX_PERIOD)) {
            let sums = add_rows(&bytes[..len + MAX_PERIOD - 1], row);
            let columns = &mut columns[..row];
            columns.iter_mut().zip(sums.as_flattened()).for_each(|(to, &sum)| *to = sum.into());
            columns.rotate_right((first % row as u64) as usize);
        }
    }

    /// The shortest period at one place of which bits that should be fair are not.
    pub(super) fn unfair(self, ones: &[u32], totals: &[u32], doubt: Doubt) -> Option<usize> {
        self.find(
            ones,
            totals,
            #[inline(always)]
            |ones, totals| {
                let (mut excess, mut most) = (0, 0);
                for (&ones, &of) in ones.iter().zip(totals) {
                    (excess, most) = (Share { ones, of }.excess().max(excess), of.max(most));
                }
                doubt.is_unfair(excess, most)
            },
        )
    }

    /// The shortest period at one place of which the share of ones is not that of the others.
    pub(super) fn uneven(self, ones: &[u32], totals: &[u32], doubt: Doubt) -> Option<usize> {
        let [all_ones, of] = [ones, totals].map(|table| table[..MAX_PERIOD].iter().sum());
        let all = Share { ones: all_ones, of };
        self.find(
            ones,
            totals,
            #[inline(always)]
            |ones, totals| {
                let mut differs = false;
                for (&ones, &of) in ones.iter().zip(totals) {
                    differs |= doubt.differs(Share { ones, of }, all);
                }
                differs
            },
        )
    }

    /// Places count from the latest of `starts`.
    fn search(self, bits: &Bits, starts: &[usize]) -> Option<usize> {
        let ends = starts.iter().copied().skip(1).chain([bits.len()]);
        let leaves = starts.iter().zip(ends).flat_map(|(&start, end)| {
            (start..end).step_by(LEAF_BITS).map(move |at| (at..end.min(at + LEAF_BITS), at - start))
        });
        let doubt = Doubt::new(self.places(), leaves.clone().count());
        let count = |(range, first): (Range<usize>, usize)| {
            let mut counts = Counts(vec![0; 2 * self.len()]);
            let (ones, totals) = counts.0.split_at_mut(self.len());
            for (&row, columns) in self.0.iter().zip(totals.chunks_mut(MAX_PERIOD)) {
                columns[..row].fill((range.len() / row) as u32);
                columns[..range.len() % row].iter_mut().for_each(|total| *total += 1);
                columns[..row].rotate_right(first % row);
            }
            self.count(bits, range, first as u64, ones);
            counts
        };
        search(leaves.map(count), |counts| {
            self.unfair(&counts[..self.len()], &counts[self.len()..], doubt)
        })
    }

    /// `fails` gets the ones and the totals at each place of a period.
    fn find(
        self,
        ones: &[u32],
        totals: &[u32],
        fails: impl Fn(&[u32], &[u32]) -> bool,
    ) -> Option<usize> {
        let mut folded = Counts(vec![0; 2 * MAX_PERIOD]);
        wide(
            #[inline(always)]
            || {
                for (period, place) in self.periods() {
                    let (row, (own, of)) = (self.0[place], folded.0.split_at_mut(MAX_PERIOD));
                    let ones = fold(&ones[place * MAX_PERIOD..][..row], &mut own[..period]);
                    if fails(ones, fold(&totals[place * MAX_PERIOD..][..row], &mut of[..period])) {
                        return Some(period);
                    }
                }
                None
            },
        )
    }

    /// Each period, rising, with the place of a row that it divides.
    fn periods(self) -> impl Iterator<Item = (usize, usize)> {
        (1..=MAX_PERIOD).filter_map(move |period| {
            let mut multiples = (1..=MAX_PERIOD / period).rev().map(|times| times * period);
            Some((period, multiples.find_map(|row| self.0.binary_search(&row).ok())?))
        })
    }
}

/// The counts of a row's columns, as those of a period that is as long as `room`.
#[inline(always)]
fn fold<'a>(columns: &'a [u32], room: &'a mut [u32]) -> &'a [u32] {
    if columns.len() == room.len() {
        return columns;
    }
    room.copy_from_slice(&columns[..room.len()]);
    for part in columns[room.len()..].chunks(room.len()) {
        room.iter_mut().zip(part).for_each(|(sum, count)| *sum += count);
    }
    room
}

/// A byte for each bit, low bit first.
fn spread(byte: u8) -> [u8; 8] {
    const LOW: u64 = 0x0101_0101_0101_0101;
    let own = u64::from(byte).wrapping_mul(LOW) & 0x8040_2010_0804_0201;
    (own.wrapping_add(0x7f * LOW) >> 7 & LOW).to_le_bytes()
}

/// The sums of the columns. Those from `row` on mean nothing.
fn add_rows(bytes: &[u8], row: usize) -> [[u8; 8]; 8] {
    wide(
        #[inline(always)]
        || {
            let (mut sums, mut rest) = ([0u64; 8], bytes);
            while let Some(window) = rest.first_chunk::<MAX_PERIOD>() {
                for (sum, word) in sums.iter_mut().zip(window.as_chunks().0) {
                    *sum = sum.wrapping_add(u64::from_le_bytes(*word));
                }
                rest = &rest[row..];
            }
            sums.map(u64::to_le_bytes)
        },
    )
}
