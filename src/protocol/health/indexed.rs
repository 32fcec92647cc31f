//! Patterns among Alice's pulses by their index, which loss and sifting hide from the sifted bits.
//!
//! Pulses may outnumber detections a thousandfold, so she examines stretches that are spread evenly
//! over the block, and over each of its batches.

use std::ops::RangeInclusive;

use super::lags::MAX_LAG;
use super::places::Rows;
use super::windows::{Counts, Doubt, Share, search};
use crate::bits::{Bits, Builder, SecretBits};
use crate::events::{Event, Events, Planes};
use crate::simd::wide;

const STRETCH: usize = 4096;
const PADDING: usize = MAX_LAG + 64;
/// Stretches cover at least this many indices, or all. A list with gaps has fewer pulses in each.
const LEAST: u64 = 1 << 18;
const LEAST_WITH_GAPS: u64 = 1 << 20;

/// The choices that she makes for each pulse, as planes of a [`Stretch`].
const NAMES: [&str; 4] = ["bits", "bases", "intensities", "intensities"];
const BITS: usize = 0;
const BASES: usize = 1;
const LEVELS: [usize; 2] = [2, 3];

/// Its strings go on with zeros, as far as any lag reaches.
struct Stretch {
    first: u64,
    len: usize,
    /// Marks the indices that her list has. The planes are 0 at the others.
    listed: Bits,
    planes: [SecretBits; 4],
}

/// One plane, which must not depend on another's value this many pulses later.
#[derive(Clone, Copy)]
struct Pair {
    plane: usize,
    other: usize,
    lag: isize,
}

/// What is wrong with her choices, in words. Intensities are judged only if she lists every pulse,
/// since a channel that fades changes their shares among the detected ones.
pub(super) fn pattern(batches: &[Events], sifted_bits: usize, lists_all: bool) -> Option<String> {
    let planes = if lists_all { NAMES.len() } else { LEVELS[0] };
    let (pairs, table) = (pairs(planes), Rows::ALL.len());
    let starts = starts(batches, sifted_bits);
    let doubt =
        Doubt::new(pairs.len() + planes * Rows::ALL.places(), starts.iter().flatten().count());
    let stretches = batches.iter().zip(&starts).flat_map(|(batch, starts)| {
        let mut pulses = batch.finder();
        starts.iter().map(move |&first| {
            Stretch::new(first, (first..batch.end()).take(STRETCH).map(|index| pulses.find(index)))
        })
    });
    search(stretches.map(|stretch| stretch.count(planes, &pairs)), |counts| {
        let (totals, counts) = counts.split_at(table);
        let (tables, of_pairs) = counts.split_at(planes * table);
        let by_place = tables.chunks(table).enumerate().find_map(|(plane, ones)| {
            let judge = if plane == BITS { Rows::unfair } else { Rows::uneven };
            Some(super::biased_at(NAMES[plane], judge(Rows::ALL, ones, totals, doubt)?, "pulses"))
        });
        by_place.or_else(|| {
            let mut counted = pairs.iter().zip(of_pairs.as_chunks().0);
            let (pair, _) = counted.find(|&(_, &[both, marked, ones, of])| {
                doubt.differs(Share { ones: both, of: marked }, Share { ones, of })
            })?;
            Some(pair.describe())
        })
    })
}

/// The first index of each stretch, for each batch.
fn starts(batches: &[Events], sifted_bits: usize) -> Vec<Vec<u64>> {
    let least = if batches.iter().all(Events::is_gapless) { LEAST } else { LEAST_WITH_GAPS };
    let span =
        batches.iter().fold(0u64, |sum, batch| sum.saturating_add(batch.end() - batch.first()));
    let every = (span / (least.max(sifted_bits as u64 / 4) / STRETCH as u64)).max(STRETCH as u64);
    let of_batch = |batch: &Events| {
        let mut pulses = batch.finder();
        let first = pulses.next_index(0);
        std::iter::successors(first, |last| pulses.next_index(last.saturating_add(every))).collect()
    };
    batches.iter().map(of_batch).collect()
}

fn pairs(planes: usize) -> Vec<Pair> {
    let mut pairs = Vec::new();
    let mut add = |plane, other, lags: RangeInclusive<isize>| {
        pairs.extend(lags.map(|lag| Pair { plane, other, lag }));
    };
    add(BITS, BITS, 1..=MAX_LAG as isize);
    add(BITS, BASES, -64..=64);
    (BASES..planes).for_each(|plane| add(plane, plane, 1..=64));
    for level in LEVELS {
        [BITS, BASES].into_iter().for_each(|plane| add(plane, level, -8..=8));
    }
    pairs
}

impl Stretch {
    fn new(first: u64, pulses: impl Iterator<Item = Option<Event>>) -> Self {
        let mut listed = Builder::with_capacity(STRETCH + PADDING);
        let padding = std::iter::repeat_n(None, PADDING);
        let pulses = pulses.chain(padding).inspect(|pulse| listed.push(pulse.is_some()));
        let Planes { bits, bases, levels: [one, two] } =
            pulses.map(|pulse| pulse.unwrap_or(Event::from_code(0))).collect();
        Self {
            first,
            len: listed.len() - PADDING,
            listed: listed.finish(),
            planes: [bits, bases, one, two],
        }
    }

    /// A table of places for the listed pulses and for each plane, then four counts for each pair.
    fn count(&self, planes: usize, pairs: &[Pair]) -> Counts {
        let tables = (1 + planes) * Rows::ALL.len();
        let mut counts = Counts(vec![0; tables + 4 * pairs.len()]);
        let (tables, of_pairs) = counts.0.split_at_mut(tables);
        let strings = [&self.listed].into_iter().chain(self.planes.iter().map(SecretBits::expose));
        for (bits, table) in strings.zip(tables.chunks_mut(Rows::ALL.len())) {
            Rows::ALL.count(bits, 0..self.len, self.first, table);
        }
        for (pair, counts) in pairs.iter().zip(of_pairs.as_chunks_mut().0) {
            let [own, other] = [pair.plane, pair.other].map(|plane| self.planes[plane].expose());
            *counts = if pair.lag < 0 {
                let [both, ones, marked, of] = self.meet(other, own, pair.lag.unsigned_abs());
                [both, marked, ones, of]
            } else {
                self.meet(own, other, pair.lag.unsigned_abs())
            };
        }
        counts
    }

    /// Among the listed pulses that are `lag` apart: the ones in both planes, in the later, in the
    /// earlier, and the number of such pairs.
    fn meet(&self, earlier: &Bits, later: &Bits, lag: usize) -> [u32; 4] {
        let (skipped, shift, len) = (lag / 64, lag % 64, self.len.div_ceil(64));
        let [earlier, listed] = [earlier, &self.listed].map(|bits| &bits.words()[..len]);
        let [later, listed_later] =
            [later, &self.listed].map(|bits| &bits.words()[skipped..][..=len]);
        wide(
            #[inline(always)]
            || {
                let mut sums = [0u64; 4];
                for at in 0..len {
                    let late = later[at] >> shift | later[at + 1] << 1 << (63 - shift);
                    let both =
                        listed_later[at] >> shift | listed_later[at + 1] << 1 << (63 - shift);
                    let both = both & listed[at];
                    let marks = [earlier[at] & late, late & both, earlier[at] & both, both];
                    for (sum, marks) in sums.iter_mut().zip(marks) {
                        *sum = sum.wrapping_add(marks.count_ones().into());
                    }
                }
                sums.map(|sum| sum as u32)
            },
        )
    }
}

impl Pair {
    fn describe(self) -> String {
        let Self { plane, other, lag } = self;
        let with =
            if plane == other { "each other".into() } else { format!("her {}", NAMES[other]) };
        let place = match lag.unsigned_abs() {
            0 => "in the same pulse".into(),
            distance => format!("at a distance of {distance} in her pulses"),
        };
        format!("Alice's {} are grossly correlated with {with} {place}", NAMES[plane])
    }
}
