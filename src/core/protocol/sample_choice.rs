//! P3 on sifted bits: how large the sample is, and which bits it takes.

use prost::encoding::{decode_varint, encode_varint};

use super::Abort;
use super::uniform::UniformNumbers;
use crate::bits::{Bits, zeroed_words};
use crate::entropy::{Entropy, EntropyError};
use crate::length::best_test_bits;
use crate::simd::prefetch;

/// The error rate to plan for when no earlier block has told a better one.
pub const USUAL_ERROR_RATE: f64 = 0.03;

/// Positions are drawn this many at a time, so that their cache misses overlap.
const BATCH: usize = 64;

/// The sample size k that gives the most key. It is fixed before the block's own errors are seen.
pub fn plan_test_bits(sifted_bits: usize, last_rate: Option<f64>, eps_sec: f64) -> usize {
    // A block too short for key at the expected rate may still give some at a lower one.
    let mut rates = last_rate.into_iter().chain([USUAL_ERROR_RATE, 0.01, 0.0]);
    let best = rates.find_map(|rate| best_test_bits(sifted_bits as u64, rate, eps_sec));
    best.map_or(sifted_bits / 2, |bits| bits as usize)
}

/// Draws a mask with `count` ones among `len` bits. Every such mask is equally likely (Floyd's algorithm).
pub(super) fn draw_mask(
    len: usize,
    count: usize,
    entropy: &dyn Entropy,
) -> Result<Bits, EntropyError> {
    let mut draws = UniformNumbers::new(entropy, count);
    let mut mask = Bits::zeros(len);
    let mut indices = [0; BATCH];
    for first in (len - count..len).step_by(BATCH) {
        for (last, position) in (first..len).zip(&mut indices) {
            *position = draws.below(last as u32 + 1)? as usize;
            prefetch(mask.words(), *position / 64);
        }
        for (last, position) in (first..len).zip(indices) {
            mask.flip(if mask.get(position) { last } else { position });
        }
    }
    Ok(mask)
}

/// Encodes a mask as the gaps between its ones. A sample is a small share of a long block, so that is far shorter.
pub(super) fn to_gaps(mask: &Bits) -> Vec<u8> {
    let mut gaps = Vec::with_capacity(2 * mask.count_ones());
    let mut next = 0;
    mask.ones().for_each(|position| {
        encode_varint((position - next) as u64, &mut gaps);
        next = position + 1;
    });
    gaps
}

/// Decodes the mask of `len` bits that `gaps` stand for.
pub(super) fn from_gaps(mut gaps: &[u8], len: usize) -> Result<Bits, Abort> {
    let mut words = zeroed_words(len.div_ceil(64));
    let mut next = 0;
    while !gaps.is_empty() {
        let gap = decode_varint(&mut gaps).ok().filter(|&gap| gap < (len - next) as u64);
        let gap =
            gap.ok_or_else(|| Abort::malformed("its test names a place outside the block"))?;
        let position = next + gap as usize;
        words[position / 64] |= 1 << (position % 64);
        next = position + 1;
    }
    Ok(Bits::from_words(words, len))
}
