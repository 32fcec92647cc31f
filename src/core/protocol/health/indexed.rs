//! Patterns among Alice's pulses by their index, which loss and sifting hide from the sifted bits.
//!
//! Pulses may outnumber detections a thousandfold, so she examines stretches that are spread evenly
//! over the block, and over each of its batches.

use super::columns::{self, ColumnCounter, STRINGS};
use super::pairs::{BASES, BITS, INTENSITIES, NAMES, PairCounter, Pairs};
use super::pass::{self, Counter, Search};
use super::periods::Rows;
use super::windows::{Thresholds, WindowCounts};
use crate::bits::Bits;
use crate::events::{Excerpt, STRETCH, Stretch, examined};
use crate::simd::wide;

const TABLE: usize = Rows::ALL.len();

/// What is counted of each stretch. A window's counts have a table by period for the listed pulses, one
/// such table for each of the `planes`, and then the counts of the `pairs`.
struct Examination<'a> {
    stretches: Vec<&'a Stretch>,
    planes: Vec<usize>,
    pairs: Pairs,
}

/// Searches Alice's choices for a pattern, and describes any that it finds. Intensities are tested
/// only if she lists every pulse, since a channel that fades changes their shares among the
/// detected ones.
pub(super) fn pattern(
    batches: &[Excerpt],
    sifted_bits: usize,
    lists_all: bool,
    allowed: f64,
) -> Option<String> {
    let stretches = examined(batches, sifted_bits);
    let tested = if lists_all { NAMES.len() } else { BASES + 1 };
    // Most lasers have two intensities, so the last plane is all zeros, and would pass.
    let is_marked = |plane: usize| {
        let has_ones = |stretch: &&Stretch| stretch.planes[plane].expose().count_ones() > 0;
        !INTENSITIES.contains(&plane) || stretches.iter().any(has_ones)
    };
    let marked = [0, 1, 2, 3].map(is_marked);
    let all_counts = Pairs::new(tested, [true; 4]).len() + tested * Rows::ALL.positions();
    let thresholds = Thresholds::new(all_counts, stretches.len(), allowed);
    let planes = (0..tested).filter(|&plane| marked[plane]).collect();
    let examination = Examination { stretches, planes, pairs: Pairs::new(tested, marked) };
    let search = Search {
        leaves: examination.stretches.len(),
        leaf_bits: STRETCH,
        width: examination.tables_len() + examination.pairs.counts_len(),
        counter: Box::new(|| -> Counter { Box::new(examination.counter()) }),
        test: Box::new(|counts| examination.judge(counts, thresholds)),
    };
    pass::run(&[search], &mut drop)
}

impl Examination<'_> {
    fn tables_len(&self) -> usize {
        (1 + self.planes.len()) * TABLE
    }

    /// Returns a function that counts one stretch after another.
    fn counter(&self) -> impl FnMut(usize, &mut [u32]) {
        let new_counter = || ColumnCounter::new(Rows::ALL.0);
        let mut of_listed = new_counter();
        let mut of_planes: Vec<_> = self.planes.iter().map(|_| new_counter()).collect();
        let mut of_pairs = PairCounter::new();
        let mut has_gaps = false;
        move |leaf, counts| {
            if leaf.is_multiple_of(STRINGS) {
                let group = || self.stretches[leaf..].iter().take(STRINGS);
                for (counter, &plane) in of_planes.iter_mut().zip(&self.planes) {
                    counter.count(
                        group().map(|stretch| string(stretch, stretch.planes[plane].expose())),
                    );
                }
                has_gaps = group().any(|stretch| stretch.listed.count_ones() < stretch.len);
                if has_gaps {
                    of_listed.count(group().map(|stretch| string(stretch, &stretch.listed)));
                }
            }
            let stretch = self.stretches[leaf];
            let (tables, pair_counts) = counts.split_at_mut(self.tables_len());
            let (totals, tables) = tables.split_at_mut(TABLE);
            match has_gaps {
                true => of_listed.ones(leaf % STRINGS, stretch.first, totals),
                false => columns::count_all(Rows::ALL.0, stretch.len, stretch.first, totals),
            }
            for (counter, table) in of_planes.iter().zip(tables.chunks_mut(TABLE)) {
                counter.ones(leaf % STRINGS, stretch.first, table);
            }
            of_pairs.count(&self.pairs, stretch, pair_counts);
        }
    }

    /// Describes what is wrong with a window, if anything is.
    fn judge(&self, counts: &[u32], thresholds: Thresholds) -> Option<String> {
        let (tables, pair_counts) = counts.split_at(self.tables_len());
        let (totals, tables) = tables.split_at(TABLE);
        let by_position = tables.chunks(TABLE).zip(&self.planes).find_map(|(ones, &plane)| {
            let period = match plane {
                BITS => Rows::ALL.unfair(
                    &surpluses(ones, totals).0,
                    &Rows::ALL.largest(totals),
                    thresholds,
                ),
                _ => Rows::ALL.uneven(ones, totals, thresholds),
            };
            Some(super::biased_at(NAMES[plane], period?, "pulses"))
        });
        by_position.or_else(|| self.pairs.judge(pair_counts, thresholds))
    }
}

/// Gives one of a stretch's strings in the form that a [`ColumnCounter`] takes.
fn string(stretch: &Stretch, bits: &Bits) -> (usize, impl Fn(usize) -> u64) {
    (stretch.len, |position: usize| bits.words()[position / 64])
}

/// Returns by how many the ones outnumber the zeros in each column, in two's complement.
fn surpluses(ones: &[u32], totals: &[u32]) -> WindowCounts {
    let surplus = |(ones, total): (&u32, &u32)| (ones << 1).wrapping_sub(*total);
    WindowCounts(wide(
        #[inline(always)]
        || ones.iter().zip(totals).map(surplus).collect(),
    ))
}
