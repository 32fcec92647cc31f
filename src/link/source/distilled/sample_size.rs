//! How many sifted bits to disclose for parameter estimation from a sample.

use qdistill_core::protocol;

/// Error rates that differ by no more than this share get the same sample size.
const SAME_RATE: f64 = 0.03;

/// The best sample size for the latest block's length and QBER.
#[derive(Default)]
pub(super) struct SampleSize(Option<Sample>);

#[derive(Clone, Copy)]
struct Sample {
    sifted_bits: usize,
    error_rate: f64,
    sample_bits: usize,
}

impl SampleSize {
    /// The search is slow and its maximum broad, so it is repeated only once the rate has moved.
    pub(super) fn bits(&mut self, sifted_bits: usize, error_rate: f64, eps_sec: f64) -> usize {
        let fits = |sample: &Sample| {
            sample.sifted_bits == sifted_bits
                && (sample.error_rate - error_rate).abs() <= SAME_RATE * error_rate
        };
        let sample = self.0.filter(fits).unwrap_or_else(|| {
            let sample_bits = protocol::plan_test_bits(sifted_bits, Some(error_rate), eps_sec);
            Sample { sifted_bits, error_rate, sample_bits }
        });
        self.0.insert(sample).sample_bits
    }
}
