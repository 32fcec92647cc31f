//! A link seen after sifting: random bits, and a copy with errors.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use qdistill_core::bits::Bits;

/// A BB84 link with a qubit source, seen after sifting.
#[derive(Debug, Clone, Copy, Default)]
pub struct SiftedChannel {
    /// The chance that noise flips a bit.
    pub error_rate: f64,
    /// The share of pulses that Eve measures in a random basis and sends on.
    pub intercepted: f64,
}

impl SiftedChannel {
    /// Returns Alice's and Bob's `len` bits.
    pub fn transmit(&self, len: usize, seed: u64) -> [Bits; 2] {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let alice = Bits::random(len, &mut rng);
        let mut bob = alice.clone();
        for_each_hit(len, self.intercepted, &mut rng, |position, rng| {
            // In the wrong basis she resends a state that gives Bob a random bit.
            let wrong_basis: bool = rng.random();
            if wrong_basis && rng.random() {
                bob.flip(position);
            }
        });
        for_each_hit(len, self.error_rate, &mut rng, |position, _| bob.flip(position));
        [alice, bob]
    }
}

/// Visits each position below `len` with probability `chance`, by drawing the gaps between visits.
fn for_each_hit(
    len: usize,
    chance: f64,
    rng: &mut ChaCha8Rng,
    mut visit: impl FnMut(usize, &mut ChaCha8Rng),
) {
    if chance <= 0.0 {
        return;
    }
    let ln_miss = libm::log1p(-chance);
    let mut position = 0usize;
    loop {
        let gap = libm::log1p(-rng.random::<f64>()) / ln_miss;
        position = position.saturating_add(gap as usize);
        if position >= len {
            return;
        }
        visit(position, rng);
        position += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn error_rates_match_theory() {
        let cases = [(0.0, 0.0, 0.0), (0.03, 0.0, 0.03), (1.0, 0.0, 1.0), (0.0, 1.0, 0.25)];
        for (error_rate, intercepted, expected) in cases.into_iter().chain([(0.1, 0.4, 0.18)]) {
            let [alice, bob] = SiftedChannel { error_rate, intercepted }.transmit(400_000, 1);
            let rate = alice.distance(&bob) as f64 / 400_000.0;
            let deviation = f64::sqrt(expected * (1.0 - expected) / 400_000.0);
            assert!((rate - expected).abs() <= 4.0 * deviation, "{rate} is not {expected}");
        }
    }
}
