//! Reconciliation by the syndromes of quasi-cyclic LDPC codes; see `docs/reconciliation.md`.
//!
//! The codes are lifted by 64, so a column of the base matrix is one word of a frame, and a row
//! is a *layer* of 64 checks whose parities are one word too.

mod code;
mod decoder;
mod degrees;
mod estimate;
mod frame;
mod layout;
mod pace;
mod parities;
mod query;
mod search;
#[cfg(test)]
mod tests;

pub(super) use parities::Parities;
pub(super) use search::Search;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// Public random choices that both sides must make alike. Only ChaCha's raw output is used,
/// because `rand` may change how it samples ranges.
struct Draws(ChaCha8Rng);

impl Draws {
    fn new(seed: [u8; 32], stream: u64) -> Self {
        let mut rng = ChaCha8Rng::from_seed(seed);
        rng.set_stream(stream);
        Self(rng)
    }

    fn word(&mut self) -> u64 {
        self.0.next_u64()
    }

    /// A number below `bound`, which is at most 2^32.
    fn below(&mut self, bound: usize) -> usize {
        ((u64::from(self.0.next_u32()) * bound as u64) >> 32) as usize
    }
}
