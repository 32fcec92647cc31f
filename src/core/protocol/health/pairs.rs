//! Whether one of Alice's choices for a pulse depends on a choice for a pulse nearby.

use zeroize::Zeroizing;

use super::distances::{Distances, MAX_LAG};
use super::windows::{Proportion, Thresholds};
use crate::events::{STRETCH, STRETCH_PADDING, Stretch};
use crate::simd::{wide, wide_counting};

const _: () = assert!(STRETCH == 4096 && STRETCH_PADDING >= MAX_LAG);

/// The names of the choices that Alice makes for each pulse, in the order of the planes of a
/// [`Stretch`].
pub(super) const NAMES: [&str; 4] = ["bits", "bases", "intensities", "intensities"];
pub(super) const BITS: usize = 0;
pub(super) const BASES: usize = 1;
pub(super) const INTENSITIES: [usize; 2] = [2, 3];

/// The tests of independence that a block gets.
///
/// Each test has four counts among the pairs of listed pulses at its distance: those with a one in both
/// planes, those with a one in the other plane, those with a one in its own plane, and all. A window has
/// the first count of every test, then the second of every test, and so on.
pub(super) struct Pairs(Vec<Series>);

/// Tests that the value in `plane` does not depend on the value in `other` at each of several distances.
#[derive(Clone, Copy)]
struct Series {
    plane: usize,
    other: usize,
    place: Place,
}

/// Where the other plane's pulse lies.
#[derive(Clone, Copy)]
enum Place {
    /// It is 1 up to this many pulses earlier.
    Earlier(usize),
    Same,
    /// It is 1 up to this many pulses later.
    Later(usize),
}

/// Working space for counting the pairs of stretches.
pub(super) struct PairCounter {
    distances: Box<Distances>,
    /// For each plane of a stretch without gaps, and each distance: its ones that have a pulse so far
    /// before them, and those that have one so far after them.
    inner_ones: Zeroizing<[[[u32; MAX_LAG]; 2]; 4]>,
}

impl Pairs {
    /// Lists the tests for the first `tested` planes, leaving out those with a plane that is not `marked`.
    pub(super) fn new(tested: usize, marked: [bool; 4]) -> Self {
        let around =
            |plane, other, distance| {
                [Place::Earlier(distance), Place::Same, Place::Later(distance)]
                    .map(|place| Series { plane, other, place })
            };
        let mut all = vec![Series { plane: BITS, other: BITS, place: Place::Later(MAX_LAG) }];
        all.extend(around(BITS, BASES, 64));
        all.extend((BASES..tested).map(|plane| Series {
            plane,
            other: plane,
            place: Place::Later(64),
        }));
        for intensity in INTENSITIES {
            all.extend([BITS, BASES].into_iter().flat_map(|plane| around(plane, intensity, 8)));
        }
        all.retain(|series| marked[series.plane] && marked[series.other]);
        Self(all)
    }

    /// Returns the number of tests.
    pub(super) fn len(&self) -> usize {
        self.0.iter().map(|series| series.len()).sum()
    }

    /// Returns the number of a window's counts.
    pub(super) fn counts_len(&self) -> usize {
        4 * self.len()
    }

    /// Describes the first test that a window's `counts` fail, if they fail one.
    pub(super) fn judge(&self, counts: &[u32], thresholds: Thresholds) -> Option<String> {
        let len = counts.len() / 4;
        let [both, others, own, all] = [0, 1, 2, 3].map(|kind| &counts[kind * len..][..len]);
        let tests = || both.iter().zip(others).zip(own.iter().zip(all));
        let fails = |((&both, &others), (&ones, &of)): ((&u32, &u32), (&u32, &u32))| {
            thresholds.differs(Proportion { ones: both, of: others }, Proportion { ones, of })
        };
        let any_fails = wide(
            #[inline(always)]
            || {
                let mut any = 0;
                for test in tests() {
                    any |= u32::from(fails(test));
                }
                any != 0
            },
        );
        let failed = any_fails.then(|| tests().position(fails))??;
        let mut listed =
            self.0.iter().flat_map(|series| (0..series.len()).map(move |number| (series, number)));
        listed.nth(failed).map(|(series, number)| series.describe(number))
    }
}

impl Series {
    fn len(self) -> usize {
        match self.place {
            Place::Earlier(distance) | Place::Later(distance) => distance,
            Place::Same => 1,
        }
    }

    /// Describes the failure of its test with this `number`, from 0.
    fn describe(self, number: usize) -> String {
        let Self { plane, other, place } = self;
        let with =
            if plane == other { "each other".into() } else { format!("her {}", NAMES[other]) };
        let position = match place {
            Place::Same => "in the same pulse".into(),
            Place::Earlier(_) | Place::Later(_) => {
                format!("at a distance of {} in her pulses", number + 1)
            }
        };
        format!("Alice's {} are grossly correlated with {with} {position}", NAMES[plane])
    }
}

impl PairCounter {
    pub(super) fn new() -> Self {
        Self { distances: Distances::new(), inner_ones: Zeroizing::new([[[0; MAX_LAG]; 2]; 4]) }
    }

    /// Fills `counts` for one stretch.
    pub(super) fn count(&mut self, pairs: &Pairs, stretch: &Stretch, counts: &mut [u32]) {
        let is_full = stretch.listed.count_ones() == STRETCH;
        if is_full {
            self.count_inner_ones(stretch);
        }
        let listed = stretch.listed.words();
        let tests = pairs.len();
        let mut start = 0;
        for &series in &pairs.0 {
            let own = stretch.planes[series.plane].expose().words();
            let other = stretch.planes[series.other].expose().words();
            let strings = [[own, other], [listed, other], [own, listed], [listed, listed]];
            for (kind, [own, other]) in strings.into_iter().enumerate() {
                let counts = &mut counts[kind * tests + start..][..series.len()];
                match series.place {
                    Place::Same => counts[0] = common_ones(own, other),
                    _ if is_full && kind > 0 => self.without_gaps(series, kind, counts),
                    Place::Earlier(_) => self.distances.both_ones([other, own], counts),
                    Place::Later(_) => self.distances.both_ones([own, other], counts),
                }
            }
            start += series.len();
        }
    }

    /// Gives one of the last three kinds of count for a whole stretch in which every pulse is listed. They
    /// then follow from the ones at its two ends.
    fn without_gaps(&self, series: Series, kind: usize, counts: &mut [u32]) {
        let is_other_earlier = usize::from(matches!(series.place, Place::Earlier(_)));
        match kind {
            1 => counts
                .copy_from_slice(&self.inner_ones[series.other][is_other_earlier][..counts.len()]),
            2 => counts.copy_from_slice(
                &self.inner_ones[series.plane][1 - is_other_earlier][..counts.len()],
            ),
            _ => counts.iter_mut().zip(1..).for_each(|(count, lag)| *count = STRETCH as u32 - lag),
        }
    }

    fn count_inner_ones(&mut self, stretch: &Stretch) {
        for (plane, inner) in stretch.planes.iter().zip(self.inner_ones.iter_mut()) {
            let all = plane.expose().count_ones() as u32;
            let words = &plane.expose().words()[..STRETCH / 64];
            let from_start = [words[0], words[1]];
            let from_end = [words[words.len() - 1], words[words.len() - 2]].map(u64::reverse_bits);
            for (counts, edge) in inner.iter_mut().zip([from_start, from_end]) {
                let mut left = all;
                for (counts, word) in counts.as_chunks_mut::<64>().0.iter_mut().zip(edge) {
                    for (position, count) in counts.iter_mut().enumerate() {
                        left = left.wrapping_sub((word >> position) as u32 & 1);
                        *count = left;
                    }
                }
            }
        }
    }
}

fn common_ones(a: &[u64], b: &[u64]) -> u32 {
    wide_counting(
        #[inline(always)]
        || a.iter().zip(b).fold(0, |sum, (a, b)| sum + u64::from((a & b).count_ones())) as u32,
    )
}

#[cfg(test)]
#[test]
fn every_count_is_that_of_going_through_the_pulses_one_by_one() {
    use rand::{RngExt, SeedableRng};

    use crate::events::{Event, Excerpter, Packer, examined};

    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    let pairs = Pairs::new(4, [true; 4]);
    for (len, share) in [(STRETCH, 1.0), (STRETCH, 0.6), (1000, 1.0)] {
        let mut event =
            |index| (index == 0 || rng.random_bool(share)).then(|| rng.random_range(0..16u8));
        let codes: Vec<Option<u8>> = (0..len).map(&mut event).collect();
        let mut packer = Packer::new();
        for (index, code) in (0..).zip(&codes) {
            code.iter().for_each(|&code| packer.push(index, Event::from_code(code)).unwrap());
        }
        let excerpts =
            [Excerpter::default().take(&mut packer.finish(true, None).unwrap(), 0, 0).unwrap()];
        let mut counts = vec![0; pairs.counts_len()];
        PairCounter::new().count(&pairs, examined(&excerpts, 0)[0], &mut counts);

        let mut expected = [const { Vec::new() }; 4];
        let value = |plane: usize, code: u8| code >> [3, 2, 0, 1][plane] & 1 == 1;
        for series in &pairs.0 {
            for number in 0..series.len() {
                let partner = |index: usize| match series.place {
                    Place::Earlier(_) => index.checked_sub(number + 1),
                    Place::Same => Some(index),
                    Place::Later(_) => Some(index + number + 1),
                };
                let mut four = [0; 4];
                for (own, other) in
                    (0..len).filter_map(|index| codes[index].zip(*codes.get(partner(index)?)?))
                {
                    let own = value(series.plane, own);
                    let other = value(series.other, other);
                    for (count, holds) in four.iter_mut().zip([own && other, other, own, true]) {
                        *count += u32::from(holds);
                    }
                }
                expected.iter_mut().zip(four).for_each(|(list, count)| list.push(count));
            }
        }
        assert_eq!(counts, expected.concat());
    }
}
