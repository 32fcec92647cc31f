//! How many bits of a sifted block to test.

use qdistill_core::protocol;

/// Error rates that differ by no more than this share get the same test.
const SAME_RATE: f64 = 0.03;

/// The best number of test bits for the latest block's length and error rate.
#[derive(Default)]
pub(super) struct SampleSize(Option<Test>);

#[derive(Clone, Copy)]
struct Test {
    sifted_bits: usize,
    error_rate: f64,
    test_bits: usize,
}

impl SampleSize {
    /// The search is slow and its maximum broad, so it is repeated only once the rate has moved.
    pub(super) fn bits(&mut self, sifted_bits: usize, error_rate: f64, eps_sec: f64) -> usize {
        let fits = |test: &Test| {
            test.sifted_bits == sifted_bits
                && (test.error_rate - error_rate).abs() <= SAME_RATE * error_rate
        };
        let test = self.0.filter(fits).unwrap_or_else(|| {
            let test_bits = protocol::plan_test_bits(sifted_bits, Some(error_rate), eps_sec);
            Test { sifted_bits, error_rate, test_bits }
        });
        self.0.insert(test).test_bits
    }
}
