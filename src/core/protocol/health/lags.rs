//! Correlation between sifted bits that are near each other.

use super::Pattern;
use super::distances::Distances;
pub(super) use super::distances::MAX_LAG;
use super::pass::{Counter, Search};
use super::windows::{Proportion, Thresholds};
use crate::bits::Bits;
use crate::simd::wide;

/// The length of a leaf, the shortest window that is tested.
const LEAF_BITS: usize = 1024;

/// Returns the search for a distance at which bits agree, or differ, far too often in some part of the string. A
/// stretch longer than [`MAX_LAG`] that is written twice is found by the search for repeats.
///
/// Adding the bit at a fixed distance, or 0 past the end, maps uniform strings to uniform strings.
pub(super) fn correlated(bits: &Bits, allowed: f64) -> Search<'_, Pattern> {
    let leaves = bits.len().div_ceil(LEAF_BITS);
    let thresholds = Thresholds::new(MAX_LAG, leaves, allowed);
    // A window has the number of differing bits at each lag, and then its length.
    let counter = move || -> Counter {
        let mut distances = Distances::new();
        Box::new(move |leaf: usize, counts: &mut [u32]| {
            distances.differing(&bits.words()[leaf * LEAF_BITS / 64..], &mut counts[..MAX_LAG]);
            counts[MAX_LAG] = (bits.len() - leaf * LEAF_BITS).min(LEAF_BITS) as u32;
        })
    };
    let test = move |counts: &[u32]| {
        let of = counts[MAX_LAG];
        let differing = &counts[..MAX_LAG];
        let excess = |&ones: &u32| Proportion { ones, of }.excess();
        let most = wide(
            #[inline(always)]
            || differing.iter().map(excess).fold(0, u32::max),
        );
        let lag =
            || differing.iter().position(|ones| excess(ones) == most).map(|position| position + 1);
        thresholds.is_unfair(most, of).then(lag)?.map(|lag| Pattern::Correlated { lag })
    };
    Search {
        leaves,
        leaf_bits: LEAF_BITS,
        width: MAX_LAG + 1,
        counter: Box::new(counter),
        test: Box::new(test),
    }
}
