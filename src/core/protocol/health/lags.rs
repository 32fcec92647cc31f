//! Correlation between sifted bits that are near each other.

use std::hint::black_box;

use zeroize::Zeroizing;

use super::windows::{Proportion, Thresholds, WindowCounts, search};
use crate::bits::Bits;
use crate::simd::{counts_vectors, wide, wide_counting};

/// The longest distance that is tested. A longer stretch that is written twice is found by the
/// search for repeats.
pub(super) const MAX_LAG: usize = 128;
const LEAF_WORDS: usize = 16;

/// Returns a distance at which bits agree, or differ, far too often in some part of the string.
///
/// Adding the bit at a fixed distance, or 0 past the end, maps uniform strings to uniform strings.
pub(super) fn correlated_lag(bits: &Bits, allowed: f64) -> Option<usize> {
    let leaves = (0..bits.words().len()).step_by(LEAF_WORDS);
    let thresholds = Thresholds::new(MAX_LAG, leaves.len(), allowed);
    search(leaves.map(|first| count(bits, first)), |counts| {
        let of = counts[MAX_LAG];
        let differing = &counts[..MAX_LAG];
        let excess = |&ones: &u32| Proportion { ones, of }.excess();
        let most = wide(
            #[inline(always)]
            || differing.iter().map(excess).fold(0, u32::max),
        );
        let lag =
            || differing.iter().position(|ones| excess(ones) == most).map(|position| position + 1);
        thresholds.is_unfair(most, of).then(lag)?
    })
}

/// Counts the leaf (the shortest window) that starts at word `first`. The result has the number of
/// differing bits at each lag, and then the leaf's length.
fn count(bits: &Bits, first: usize) -> WindowCounts {
    let words = &bits.words()[first..];
    let mut leaf = Zeroizing::new([0; LEAF_WORDS + MAX_LAG / 64]);
    leaf.iter_mut().zip(words).for_each(|(own, word)| *own = *word);
    let mut counts = WindowCounts(vec![0; MAX_LAG + 1]);
    if counts_vectors() {
        differences(&leaf, &mut counts.0, |words| {
            words.iter().map(|word| u64::from(word.count_ones())).sum()
        });
    } else {
        differences(&leaf, &mut counts.0, ones_by_adders);
    }
    counts.0[MAX_LAG] = (bits.len() - 64 * first).min(64 * LEAF_WORDS) as u32;
    counts
}

/// Counts the bits that differ at each lag. Each lane of a vector takes one lag.
#[inline(always)]
fn differences(
    leaf: &[u64; LEAF_WORDS + MAX_LAG / 64],
    counts: &mut [u32],
    ones: impl Fn([u64; LEAF_WORDS]) -> u64,
) {
    wide_counting(
        #[inline(always)]
        || {
            for (skipped, counts) in
                counts.as_chunks_mut::<64>().0.iter_mut().enumerate().take(MAX_LAG / 64)
            {
                // Sums as wide as the words stay in vector registers.
                let mut sums = [0u64; 64];
                for (shift, sum) in sums.iter_mut().enumerate() {
                    let mut differing = [0; LEAF_WORDS];
                    for (index, word) in differing.iter_mut().enumerate() {
                        let later = leaf[index + skipped] >> 1 >> shift
                            | leaf[index + skipped + 1] << (63 - shift);
                        *word = leaf[index] ^ later;
                    }
                    *sum = ones(differing);
                }
                for (count, sum) in counts.iter_mut().zip(black_box(&sums)) {
                    *count = *sum as u32;
                }
            }
        },
    );
}

/// Counts the ones in all the words. It first adds the words position by position, so that only the
/// five binary digits of those sums need their ones counted.
#[inline(always)]
fn ones_by_adders(words: [u64; LEAF_WORDS]) -> u64 {
    /// Returns one binary digit of the sums, and leaves the carries in the first half of `words`.
    #[inline(always)]
    fn add<const PAIRS: usize>(words: &mut [u64; LEAF_WORDS]) -> u64 {
        let mut digit = 0;
        for pair in 0..PAIRS {
            let a = words[2 * pair];
            let b = words[2 * pair + 1];
            (digit, words[pair]) = (digit ^ (a ^ b), a & b | digit & (a ^ b));
        }
        digit
    }
    let mut words = words;
    let digits = [
        add::<8>(&mut words),
        add::<4>(&mut words),
        add::<2>(&mut words),
        add::<1>(&mut words),
        words[0],
    ];
    digits.iter().rfold(0, |sum, digit| 2 * sum + u64::from(digit.count_ones()))
}

#[cfg(test)]
#[test]
fn a_leafs_counts_are_those_of_comparing_bit_by_bit() {
    let bits =
        Bits::random(1100, &mut <rand_chacha::ChaCha8Rng as rand::SeedableRng>::seed_from_u64(1));
    let bit = |position: usize| position < bits.len() && bits.get(position);
    for first in [0, LEAF_WORDS] {
        let differing = |lag: usize| {
            (64 * first..).take(64 * LEAF_WORDS).filter(|&at| bit(at) != bit(at + lag)).count()
                as u32
        };
        assert!((1..=MAX_LAG).map(differing).eq(count(&bits, first).0[..MAX_LAG].iter().copied()));
    }
    assert_eq!(ones_by_adders([u64::MAX; LEAF_WORDS]), 1024);
    assert_eq!(
        ones_by_adders(*bits.words().first_chunk().unwrap()),
        bits.count_ones_in(0..1024) as u64
    );
}
