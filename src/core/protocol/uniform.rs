//! Uniform random numbers, which come wholly from the entropy source and never from an expanded seed.

use crate::entropy::{Entropy, EntropyError};

pub(super) struct UniformNumbers<'a> {
    entropy: &'a dyn Entropy,
    buffer: Vec<[u8; 4]>,
    refill: usize,
}

impl<'a> UniformNumbers<'a> {
    /// Prepares for about `count` numbers, so that little entropy is fetched in vain.
    pub(super) fn new(entropy: &'a dyn Entropy, count: usize) -> Self {
        Self { entropy, buffer: Vec::new(), refill: (count + 16).min(1 << 14) }
    }

    /// Gives an exactly uniform number below `bound`, by multiplying and rejecting. A working source is
    /// rejected less than half of the time, so 128 rejections in a row show that it is stuck.
    pub(super) fn below(&mut self, bound: u32) -> Result<u32, EntropyError> {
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
