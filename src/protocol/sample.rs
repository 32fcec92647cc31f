//! P3: how many bits to test, and which.

use crate::bits::Bits;
use crate::bounds::best_test_bits;
use crate::entropy::{Entropy, EntropyError};

/// The error rate to plan for when no earlier block has told a better one.
pub(crate) const USUAL_ERROR_RATE: f64 = 0.03;

/// k, fixed before the block's errors are seen.
pub(crate) fn plan_test_bits(sifted_bits: usize, last_rate: Option<f64>, eps_sec: f64) -> usize {
    // A block too short for key at the expected rate may still give some at a lower one.
    let mut rates = last_rate.into_iter().chain([USUAL_ERROR_RATE, 0.01, 0.0]);
    let best = rates.find_map(|rate| best_test_bits(sifted_bits as u64, rate, eps_sec));
    best.map_or(sifted_bits / 2, |bits| bits as usize)
}

/// A mask with `count` ones among `len` bits, every such mask equally likely (Floyd's algorithm).
pub(super) fn draw_mask(
    len: usize,
    count: usize,
    entropy: &dyn Entropy,
) -> Result<Bits, EntropyError> {
    let mut draws = Draws { entropy, buffer: Vec::new(), refill: (count + 16).min(1 << 14) };
    let mut mask = Bits::zeros(len);
    for last in len - count..len {
        let place = draws.below(last as u32 + 1)? as usize;
        mask.flip(if mask.get(place) { last } else { place });
    }
    Ok(mask)
}

struct Draws<'a> {
    entropy: &'a dyn Entropy,
    buffer: Vec<[u8; 4]>,
    refill: usize,
}

impl Draws<'_> {
    /// Exactly uniform, by multiplying and rejecting. A live source is rejected under half the time.
    fn below(&mut self, bound: u32) -> Result<u32, EntropyError> {
        for _ in 0..128 {
            let product = u64::from(self.next()?) * u64::from(bound);
            if product as u32 >= bound || product as u32 >= bound.wrapping_neg() % bound {
                return Ok((product >> 32) as u32);
            }
        }
        Err(EntropyError::Stuck)
    }

    fn next(&mut self) -> Result<u32, EntropyError> {
        loop {
            if let Some(bytes) = self.buffer.pop() {
                return Ok(u32::from_le_bytes(bytes));
            }
            self.buffer.resize(self.refill, [0; 4]);
            self.entropy.fill(self.buffer.as_flattened_mut())?;
        }
    }
}
