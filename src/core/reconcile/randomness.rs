//! The public randomness of error correction, which both sides expand from one seed.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// Public random choices that both sides must make alike. Only ChaCha's raw output is used,
/// because `rand` may change how it samples ranges.
pub(super) struct PublicRandomness(ChaCha8Rng);

impl PublicRandomness {
    pub(super) fn new(seed: [u8; 32], stream: u64) -> Self {
        let mut rng = ChaCha8Rng::from_seed(seed);
        rng.set_stream(stream);
        Self(rng)
    }

    /// Draws 64 bits.
    pub(super) fn word(&mut self) -> u64 {
        self.0.next_u64()
    }

    /// Fills `words` with the stream's words from the number `start` on.
    pub(super) fn words_at(&mut self, start: usize, words: &mut [[u8; 8]]) {
        self.0.set_word_pos(2 * start as u128);
        self.0.fill_bytes(words.as_flattened_mut());
    }

    /// Draws a number below `bound`, which must be at most 2^32.
    pub(super) fn below(&mut self, bound: usize) -> usize {
        ((u64::from(self.0.next_u32()) * bound as u64) >> 32) as usize
    }
}
