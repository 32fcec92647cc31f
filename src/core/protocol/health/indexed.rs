//! Patterns among Alice's pulses by their index, which loss and sifting hide from the sifted bits.
//!
//! Pulses may outnumber detections a thousandfold, so she examines stretches that are spread evenly
//! over the block, and over each of its batches.

use std::hint::black_box;
use std::ops::RangeInclusive;

use zeroize::Zeroizing;

use super::lags::MAX_LAG;
use super::periods::Rows;
use super::windows::{Proportion, Thresholds, WindowCounts, search};
use crate::bits::{Bits, SecretBits};
use crate::events::{Events, Finder, Planes};
use crate::simd::wide_counting;

const STRETCH: usize = 4096;
const PADDING: usize = MAX_LAG + 64;
/// The stretches cover at least this many pulse indices, or all of them. A list with gaps has fewer
/// pulses in each stretch, and so needs more.
const LEAST: u64 = 1 << 18;
const LEAST_WITH_GAPS: u64 = 1 << 20;

/// The names of the choices that Alice makes for each pulse, in the order of the planes of a
/// [`Stretch`].
const NAMES: [&str; 4] = ["bits", "bases", "intensities", "intensities"];
const BITS: usize = 0;
const BASES: usize = 1;
const INTENSITIES: [usize; 2] = [2, 3];

/// Up to [`STRETCH`] consecutive pulse indices. Its strings of bits are padded with zeros as far as
/// any lag reaches.
struct Stretch {
    first: u64,
    len: usize,
    /// A mask of the indices that Alice's list has. The planes are 0 at the others.
    listed: Bits,
    planes: [SecretBits; 4],
}

/// One test of independence: the value in `plane` must not depend on the value in `other` that
/// comes `lag` pulses later.
#[derive(Clone, Copy)]
struct Pair {
    plane: usize,
    other: usize,
    lag: isize,
}

/// Searches Alice's choices for a pattern, and describes any that it finds. Intensities are tested
/// only if she lists every pulse, since a channel that fades changes their shares among the
/// detected ones.
pub(super) fn pattern(
    batches: &[Events],
    sifted_bits: usize,
    lists_all: bool,
    allowed: f64,
) -> Option<String> {
    let planes = if lists_all { NAMES.len() } else { INTENSITIES[0] };
    let pairs = pairs(planes);
    let table = Rows::ALL.len();
    let starts = starts(batches, sifted_bits);
    let thresholds = Thresholds::new(
        pairs.len() + planes * Rows::ALL.positions(),
        starts.iter().flatten().count(),
        allowed,
    );
    let stretches = batches.iter().zip(&starts).flat_map(|(batch, starts)| {
        let mut pulses = batch.finder();
        starts.iter().map(move |&first| Stretch::new(&mut pulses, first, batch.end()))
    });
    // Most lasers have two intensities, so the last plane is all zeros. Its counts are then 0, and
    // pass.
    let is_marked = |plane: usize| {
        !INTENSITIES.contains(&plane)
            || batches.iter().any(|batch| !batch.planes().levels[plane - INTENSITIES[0]].is_empty())
    };
    let marked = [0, 1, 2, 3].map(is_marked);
    search(stretches.map(|stretch| stretch.count(planes, &pairs, marked)), |counts| {
        let (totals, counts) = counts.split_at(table);
        let (tables, of_pairs) = counts.split_at(planes * table);
        let by_position =
            tables.chunks(table).enumerate().filter(|&(plane, _)| marked[plane]).find_map(
                |(plane, ones)| {
                    let test = if plane == BITS { Rows::unfair } else { Rows::uneven };
                    Some(super::biased_at(
                        NAMES[plane],
                        test(Rows::ALL, ones, totals, thresholds)?,
                        "pulses",
                    ))
                },
            );
        by_position.or_else(|| {
            let mut counted = pairs.iter().zip(of_pairs.as_chunks().0);
            let (pair, _) = counted.find(|&(_, &[both, marked, ones, of])| {
                thresholds.differs(Proportion { ones: both, of: marked }, Proportion { ones, of })
            })?;
            Some(pair.describe())
        })
    })
}

/// Returns the first pulse index of each stretch, for each batch.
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
    for intensity in INTENSITIES {
        [BITS, BASES].into_iter().for_each(|plane| add(plane, intensity, -8..=8));
    }
    pairs
}

impl Stretch {
    fn new(pulses: &mut Finder, first: u64, end: u64) -> Self {
        let len = (end - first).min(STRETCH as u64) as usize;
        let (listed, Planes { bits, bases, levels: [one, two] }) =
            pulses.planes(first, len, STRETCH + PADDING);
        Self { first, len, listed, planes: [bits, bases, one, two] }
    }

    /// Counts the stretch. The result has a table by period for the listed pulses, one such table
    /// for each plane, and then four counts for each pair. Only the planes that are `marked` are
    /// counted.
    fn count(&self, planes: usize, pairs: &[Pair], marked: [bool; 4]) -> WindowCounts {
        let tables = (1 + planes) * Rows::ALL.len();
        let mut counts = WindowCounts(vec![0; tables + 4 * pairs.len()]);
        let (tables, of_pairs) = counts.0.split_at_mut(tables);
        let (totals, tables) = tables.split_at_mut(Rows::ALL.len());
        let is_full = self.listed.count_ones() == self.len;
        if is_full {
            Rows::ALL.count_all(self.len, self.first, totals);
        } else {
            Rows::ALL.count(&self.listed, 0..self.len, self.first, totals);
        }
        for (plane, table) in
            tables.chunks_mut(Rows::ALL.len()).enumerate().filter(|&(plane, _)| marked[plane])
        {
            Rows::ALL.count(self.planes[plane].expose(), 0..self.len, self.first, table);
        }
        let ones =
            Zeroizing::new(self.planes.each_ref().map(|plane| plane.expose().count_ones() as u32));
        let listed = self.listed.words();
        let planes = self.planes.each_ref().map(|plane| plane.expose().words());
        wide_counting(
            #[inline(always)]
            || {
                for (&Pair { plane, other, lag }, counts) in
                    pairs.iter().zip(of_pairs.as_chunks_mut().0)
                {
                    let (earlier, later) = if lag < 0 { (other, plane) } else { (plane, other) };
                    let distance = lag.unsigned_abs();
                    let both = [planes[earlier], planes[later]];
                    if !(marked[plane] && marked[other]) {
                        continue;
                    } else if is_full && self.len == STRETCH {
                        *counts =
                            joint_counts_without_gaps(both, [ones[earlier], ones[later]], distance);
                    } else {
                        *counts = joint_counts(both[0], both[1], listed, distance);
                    }
                    if lag < 0 {
                        counts.swap(1, 2);
                    }
                }
            },
        );
        counts
    }
}

/// Counts the pairs of listed pulses that are `lag` apart. Returns how many have a one in both
/// planes, how many in the later plane, how many in the earlier plane, and how many pairs there
/// are.
#[inline(always)]
fn joint_counts(earlier: &[u64], later: &[u64], listed: &[u64], lag: usize) -> [u32; 4] {
    const WORDS: usize = STRETCH / 64;
    let skipped = lag / 64;
    let shift = lag % 64;
    // The compiler vectorises the loop only if it sees neither that these slices overlap, nor how
    // the sum is split afterwards.
    let [low, high, listed_low, listed_high] = black_box([
        &later[skipped..],
        &later[skipped + 1..],
        &listed[skipped..],
        &listed[skipped + 1..],
    ]);
    let low = &low[..WORDS];
    let high = &high[..WORDS];
    let earlier = &earlier[..WORDS];
    let listed_low = &listed_low[..WORDS];
    let listed_high = &listed_high[..WORDS];
    let listed = &listed[..WORDS];
    // Each count fits 16 bits, so one sum holds all four.
    let mut sum = 0u64;
    for at in 0..WORDS {
        let late = low[at] >> shift | high[at] << 1 << (63 - shift);
        let both = (listed_low[at] >> shift | listed_high[at] << 1 << (63 - shift)) & listed[at];
        for (position, marks) in
            [earlier[at] & late, late & both, earlier[at] & both, both].into_iter().enumerate()
        {
            sum = sum.wrapping_add(u64::from(marks.count_ones()) << (16 * position));
        }
    }
    let sum = black_box(sum);
    [0, 16, 32, 48].map(|shift| u32::from((sum >> shift) as u16))
}

/// Gives the same counts as [`joint_counts`], but faster, for a whole stretch in which every pulse
/// is listed. `ones` are the numbers of ones in the two planes.
#[inline(always)]
fn joint_counts_without_gaps(
    [earlier, later]: [&[u64]; 2],
    ones: [u32; 2],
    lag: usize,
) -> [u32; 4] {
    const WORDS: usize = STRETCH / 64;
    let [low, high] = black_box([&later[lag / 64..], &later[lag / 64 + 1..]]);
    let low = &low[..WORDS];
    let high = &high[..WORDS];
    let earlier = &earlier[..WORDS];
    let shift = lag % 64;
    let mut both = 0u64;
    for at in 0..WORDS {
        both += u64::from(
            (earlier[at] & (low[at] >> shift | high[at] << 1 << (63 - shift))).count_ones(),
        );
    }
    // The later plane's first pulses have no partner, and nor have the earlier one's last.
    let two = |words: &[u64]| u128::from(words[0]) | u128::from(words[1]) << 64;
    let alone = [
        two(later).unbounded_shl(128 - lag as u32),
        two(&earlier[WORDS - 2..]).unbounded_shr(128 - lag as u32),
    ];
    [
        black_box(both) as u32,
        ones[1] - alone[0].count_ones(),
        ones[0] - alone[1].count_ones(),
        (STRETCH - lag) as u32,
    ]
}

impl Pair {
    fn describe(self) -> String {
        let Self { plane, other, lag } = self;
        let with =
            if plane == other { "each other".into() } else { format!("her {}", NAMES[other]) };
        let position = match lag.unsigned_abs() {
            0 => "in the same pulse".into(),
            distance => format!("at a distance of {distance} in her pulses"),
        };
        format!("Alice's {} are grossly correlated with {with} {position}", NAMES[plane])
    }
}

#[cfg(test)]
#[test]
fn the_short_cut_for_a_stretch_with_every_pulse_gives_the_same_counts() {
    let mut rng = <rand_chacha::ChaCha8Rng as rand::SeedableRng>::seed_from_u64(1);
    let padded = |bits: Bits| Bits::concat([&bits, &Bits::zeros(PADDING)].into_iter());
    let [earlier, later] = [(); 2].map(|()| padded(Bits::random(STRETCH, &mut rng)));
    let listed = padded(std::iter::repeat_n(true, STRETCH).collect());
    let ones = [&earlier, &later].map(|bits| bits.count_ones() as u32);
    for lag in 0..=MAX_LAG {
        assert_eq!(
            joint_counts_without_gaps([earlier.words(), later.words()], ones, lag),
            joint_counts(earlier.words(), later.words(), listed.words(), lag)
        );
    }
}
