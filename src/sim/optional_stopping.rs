//! Eve where the devices sift. She hears each basis early, so she knows how lucky she has been.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::SiftedChannel;
use qdistill_core::bits::Bits;

/// Sifted bits, some of which she measured in basis Z. Half of those have an error: one that shows
/// if the bit was of basis X, and otherwise a phase error.
pub struct OptionalStopping {
    /// Alice's and Bob's.
    pub bits: [Bits; 2],
    pub(crate) phase_errors: Bits,
}

impl OptionalStopping {
    /// Noise makes as many phase errors as it shows.
    pub fn new(channel: SiftedChannel, x_share: f64, len: usize, seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let alice = Bits::random(len, &mut rng);
        let mut bob = alice.clone();
        let mut phase_errors = Bits::zeros(len);
        for place in 0..len {
            if rng.random_bool(channel.intercepted / 2.0) {
                if rng.random_bool(x_share) { &mut bob } else { &mut phase_errors }.flip(place);
            }
            for string in [&mut bob, &mut phase_errors] {
                if rng.random_bool(channel.error_rate) {
                    string.flip(place);
                }
            }
        }
        Self { bits: [alice, bob], phase_errors }
    }

    /// The errors that show.
    pub(crate) fn errors(&self) -> usize {
        self.bits[0].distance(&self.bits[1])
    }

    /// Whether more errors show than hide, so that she would rather have these bits lost.
    pub fn is_worth_jamming(&self) -> bool {
        self.errors() > self.phase_errors.count_ones()
    }

    /// Cuts the line where the hidden errors lead the others by the most standard deviations.
    pub fn stop_at_best_moment(self) -> Self {
        let [alice, bob] = &self.bits;
        let mut lead = 0.0;
        let mut all = 0.0f64;
        let mut best = (f64::MIN, alice.len());
        for place in 0..alice.len() {
            let [shows, hides] =
                [alice.get(place) != bob.get(place), self.phase_errors.get(place)].map(f64::from);
            lead = lead + hides - shows;
            all = all + hides + shows;
            if all > 0.0 && lead / all.sqrt() >= best.0 {
                best = (lead / all.sqrt(), place + 1);
            }
        }
        let cut = |string: &Bits| string.slice(0..best.1);
        Self { bits: self.bits.each_ref().map(cut), phase_errors: cut(&self.phase_errors) }
    }
}
