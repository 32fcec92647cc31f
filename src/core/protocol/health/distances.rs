//! Comparing one string of bits with another at each of many distances. Each lane takes one distance.

use std::hint::black_box;

use super::lanes::{GROUP, LANES, Lanes, Sums};
use crate::bits::wipe;
use crate::simd::wide_counting;

/// The longest distance that is compared.
pub(super) const MAX_LAG: usize = 128;
/// The number of 32-bit words that the longest distance spans.
const LAG_WORDS: usize = MAX_LAG / 32;
/// The most 32-bit words that are compared at once.
const MAX_WORDS: usize = 128;

/// Working space for the comparisons. It holds copies of the bits, and so wipes itself.
pub(super) struct Distances {
    earlier: [u32; MAX_WORDS],
    later: [u32; MAX_WORDS + LAG_WORDS],
    /// The later string, moved by another distance in each lane.
    shifted: [Lanes; MAX_WORDS + LAG_WORDS],
}

impl Distances {
    pub(super) fn new() -> Box<Self> {
        Box::new(Self {
            earlier: [0; MAX_WORDS],
            later: [0; MAX_WORDS + LAG_WORDS],
            shifted: [Lanes::default(); MAX_WORDS + LAG_WORDS],
        })
    }

    /// Counts how many of the first 1,024 bits of `words` differ from the bit that comes 1, 2, and so on
    /// to [`MAX_LAG`] positions later. Bits past the end are zeros.
    pub(super) fn differing(&mut self, words: &[u64], counts: &mut [u32]) {
        self.count::<32, 6, true>([words, words], counts);
    }

    /// Counts how many of the first 4,096 bits of `earlier` are ones that have a one in `later`, at a
    /// distance of 1, 2, and so on. The number of `counts` must be a multiple of 8, and of 32 if it is
    /// more than that.
    pub(super) fn both_ones(&mut self, [earlier, later]: [&[u64]; 2], counts: &mut [u32]) {
        self.count::<MAX_WORDS, 8, false>([earlier, later], counts);
    }

    #[inline(always)]
    fn count<const WORDS: usize, const DIGITS: usize, const DIFFERING: bool>(
        &mut self,
        [earlier, later]: [&[u64]; 2],
        counts: &mut [u32],
    ) {
        let counts = counts.as_chunks_mut::<LANES>().0;
        wide_counting(
            #[inline(always)]
            || {
                halves(earlier, &mut self.earlier[..WORDS]);
                halves(later, &mut self.later[..WORDS + LAG_WORDS]);
                for first in 0..counts.len().min(32 / LANES) {
                    self.shift::<WORDS>((first * LANES) as u32);
                    // Distances that differ by whole words need the same shift.
                    for (skipped, counts) in
                        counts[first..].iter_mut().step_by(32 / LANES).enumerate()
                    {
                        let earlier = self.earlier[..WORDS].as_chunks::<GROUP>().0;
                        let later = self.shifted[skipped..][..WORDS].as_chunks::<GROUP>().0;
                        let mut sums = Sums::<DIGITS>::zeros();
                        for (earlier, later) in earlier.iter().zip(black_box(later)) {
                            sums.add_group(
                                #[inline(always)]
                                |at| match DIFFERING {
                                    true => Lanes::all(earlier[at]) ^ later[at],
                                    false => Lanes::all(earlier[at]) & later[at],
                                },
                            );
                        }
                        *counts = sums.totals().0;
                    }
                }
            },
        );
    }

    /// Moves the later string by `least + 1` positions in the first lane, and by one more in each further
    /// lane.
    #[inline(always)]
    fn shift<const WORDS: usize>(&mut self, least: u32) {
        let down = black_box(Lanes::from_fn(|lane| least + lane as u32)).0;
        let up = black_box(Lanes::from_fn(|lane| 31 - down[lane])).0;
        let later = &self.later[..WORDS + LAG_WORDS];
        for (shifted, pair) in self.shifted.iter_mut().zip(later.windows(2)) {
            *shifted = Lanes::from_fn(
                #[inline(always)]
                |lane| (pair[0] >> (down[lane] % 32)) >> 1 | pair[1] << (up[lane] % 32),
            );
            // This keeps the compiler from vectorising across the words instead of across the lanes.
            black_box(());
        }
    }
}

impl Drop for Distances {
    fn drop(&mut self) {
        wipe(&mut self.earlier);
        wipe(&mut self.later);
        wipe(&mut self.shifted);
    }
}

/// Fills `out` with the halves of `words`, and with zeros once those run out.
#[inline(always)]
fn halves(words: &[u64], out: &mut [u32]) {
    let pairs = out.as_chunks_mut().0;
    let known = words.len().min(pairs.len());
    for (pair, &word) in pairs.iter_mut().zip(words) {
        *pair = [word as u32, (word >> 32) as u32];
    }
    pairs[known..].fill([0; 2]);
}

#[cfg(test)]
#[test]
fn the_counts_are_those_of_comparing_bit_by_bit() {
    use crate::bits::Bits;

    let mut rng = <rand_chacha::ChaCha8Rng as rand::SeedableRng>::seed_from_u64(1);
    let mut distances = Distances::new();
    let mut strings: Vec<_> = [70, 1100, 4100, 4300].map(|len| Bits::random(len, &mut rng)).into();
    strings.push(std::iter::repeat_n(true, 4300).collect());
    strings.push((0..4300).map(|position| position % 2 == 0).collect());
    let bit = |bits: &Bits, position: usize| position < bits.len() && bits.get(position);
    for earlier in &strings {
        let mut counts = [0; MAX_LAG];
        distances.differing(earlier.words(), &mut counts);
        let differing =
            |lag| (0..1024).filter(|&at| bit(earlier, at) != bit(earlier, at + lag)).count();
        assert!((1..=MAX_LAG).map(differing).eq(counts.map(|count| count as usize)));
        for (later, lags) in strings.iter().zip([8, 64, 128, 32, 128, 8]) {
            distances.both_ones([earlier.words(), later.words()], &mut counts[..lags]);
            let both = |lag| {
                (0..4096).filter(|&at| bit(earlier, at) && bit(later, at + lag)).count() as u32
            };
            assert!((1..=lags).map(both).eq(counts[..lags].iter().copied()));
        }
    }
}
