//! Optional stopping: an attack on devices that sift by themselves.
//!
//! Eve hears each basis while the run goes on, so she knows which of her errors will show. She can
//! therefore end or jam the run when that suits her.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::SiftedChannel;
use qdistill_core::bits::Bits;

/// Sifted bits, some of which she measured in basis Z. Half of those have an error: one that shows
/// if the bit was of basis X, and otherwise a phase error.
pub struct OptionalStopping {
    /// Alice's bits and Bob's.
    pub bits: [Bits; 2],
    pub(crate) phase_errors: Bits,
}

impl OptionalStopping {
    /// Sends `len` bits. Noise makes as many phase errors as it shows.
    pub fn new(channel: SiftedChannel, x_share: f64, len: usize, seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let alice = Bits::random(len, &mut rng);
        let mut bob = alice.clone();
        let mut phase_errors = Bits::zeros(len);
        for position in 0..len {
            if rng.random_bool(channel.intercepted / 2.0) {
                if rng.random_bool(x_share) { &mut bob } else { &mut phase_errors }.flip(position);
            }
            for string in [&mut bob, &mut phase_errors] {
                if rng.random_bool(channel.error_rate) {
                    string.flip(position);
                }
            }
        }
        Self { bits: [alice, bob], phase_errors }
    }

    /// Counts the errors that show.
    pub(crate) fn errors(&self) -> usize {
        self.bits[0].distance(&self.bits[1])
    }

    /// Returns whether more errors show than hide, so that she would rather have these bits lost.
    pub fn is_worth_jamming(&self) -> bool {
        self.errors() > self.phase_errors.count_ones()
    }

    /// Ends the run where the hidden errors outnumber the others by the most standard deviations.
    pub fn stop_at_best_moment(self) -> Self {
        let [alice, bob] = &self.bits;
        let mut lead = 0.0;
        let mut all = 0.0f64;
        let mut best = (f64::MIN, alice.len());
        for position in 0..alice.len() {
            let [shows, hides] =
                [alice.get(position) != bob.get(position), self.phase_errors.get(position)]
                    .map(f64::from);
            lead = lead + hides - shows;
            all = all + hides + shows;
            if all > 0.0 && lead / all.sqrt() >= best.0 {
                best = (lead / all.sqrt(), position + 1);
            }
        }
        let cut = |string: &Bits| string.slice(0..best.1);
        Self { bits: self.bits.each_ref().map(cut), phase_errors: cut(&self.phase_errors) }
    }
}
