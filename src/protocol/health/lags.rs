//! Correlation between sifted bits that are near each other.

use super::windows::{Counts, Doubt, Share, search};
use crate::bits::Bits;
use crate::simd::{wide, wide_counting};

/// A longer stretch that is written twice is a repeat.
pub(super) const MAX_LAG: usize = 128;
const LEAF_WORDS: usize = 16;

/// A distance at which bits agree, or differ, far too often in some part of the string.
///
/// Adding the bit at a fixed distance, or 0 past the end, maps uniform strings to uniform strings.
pub(super) fn correlated_lag(bits: &Bits) -> Option<usize> {
    let leaves = (0..bits.words().len()).step_by(LEAF_WORDS);
    let doubt = Doubt::new(MAX_LAG, leaves.len());
    search(leaves.map(|first| count(bits, first)), |counts| {
        let (of, differing) = (counts[MAX_LAG], &counts[..MAX_LAG]);
        let excess = |&ones: &u32| Share { ones, of }.excess();
        let most = wide(
            #[inline(always)]
            || differing.iter().map(excess).fold(0, u32::max),
        );
        let lag = || differing.iter().position(|ones| excess(ones) == most).map(|place| place + 1);
        doubt.is_unfair(most, of).then(lag)?
    })
}

/// The differences at each lag for the leaf that starts at word `first`, and then its length.
fn count(bits: &Bits, first: usize) -> Counts {
    let words = &bits.words()[first..];
    let word = |index: usize| words.get(index).copied().unwrap_or(0);
    let mut counts = Counts(vec![0; MAX_LAG + 1]);
    wide_counting(
        #[inline(always)]
        || {
            for (skipped, counts) in counts.0.as_chunks_mut::<64>().0.iter_mut().enumerate() {
                // Sums as wide as the words stay in vector registers.
                let mut sums = [0u64; 64];
                for index in 0..LEAF_WORDS {
                    let own = word(index);
                    let (low, high) = (word(index + skipped) >> 1, word(index + skipped + 1));
                    for (shift, sum) in sums.iter_mut().enumerate() {
                        let later = low >> shift | high << (63 - shift);
                        *sum = sum.wrapping_add((own ^ later).count_ones().into());
                    }
                }
                for (count, sum) in counts.iter_mut().zip(sums) {
                    *count = sum as u32;
                }
            }
        },
    );
    counts.0[MAX_LAG] = (bits.len() - 64 * first).min(64 * LEAF_WORDS) as u32;
    counts
}
