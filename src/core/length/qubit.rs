//! The key length for single photons and entangled pairs.

use super::hypergeometric::Hypergeometric;
use super::{
    BoundError, EPS_SEC_RANGE, MAX_COUNT, binary_entropy, check_count, check_epsilon,
    hashing_penalty,
};

/// The result of parameter estimation from a sample, for one block of single photons or entangled
/// pairs.
///
/// ```
/// # mod qdistill { pub use qdistill_core::{hash, length as bounds}; }
/// use qdistill::bounds::{DEFAULT_EPS_SEC, QubitCounts};
///
/// let length = QubitCounts::new(100_000, 10_000, 200)?.length(DEFAULT_EPS_SEC)?;
/// assert_eq!(length.phase_errors, 3_698);
/// assert_eq!(length.secret_bits(16_458), 60_646);
/// # Ok::<(), qdistill::bounds::BoundError>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct QubitCounts {
    /// The number n of sifted bits that were not disclosed.
    #[doc(hidden)]
    pub key_bits: u64,
    /// The number k of bits in the sample.
    #[doc(hidden)]
    pub test_bits: u64,
    /// The number c of errors in the sample.
    #[doc(hidden)]
    pub test_errors: u64,
}

/// The terms of the key length that are known before error correction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct QubitLength {
    /// The upper bound w on the phase errors of the key bits. They hold more than this with a
    /// probability of at most `eps_sec`² / 4.
    pub phase_errors: u64,
    /// The key length before the leak and the penalty are subtracted: floor(n (1 - h(w/n))).
    pub entropy_bits: u64,
    /// The fixed cost of privacy amplification: ceil(lg(4 / `eps_sec`²)).
    pub penalty_bits: u64,
}

impl QubitCounts {
    /// Describes a block of n key bits, whose sample of k test bits showed c errors.
    pub fn new(key_bits: u64, test_bits: u64, test_errors: u64) -> Result<Self, BoundError> {
        check_count("the number of key bits", key_bits, 1..=MAX_COUNT)?;
        check_count("the number of test bits", test_bits, 1..=MAX_COUNT)?;
        check_count("the number of test errors", test_errors, 0..=test_bits)?;
        Ok(Self { key_bits, test_bits, test_errors })
    }

    /// Computes the key length for a hash family that is dual universal with delta = 1, as both
    /// Toeplitz families are.
    pub fn length(&self, eps_sec: f64) -> Result<QubitLength, BoundError> {
        check_epsilon("eps_sec", eps_sec, EPS_SEC_RANGE)?;
        let n = self.key_bits as f64;
        let phase_errors = self.phase_errors(2.0 * libm::log(eps_sec / 2.0));
        Ok(QubitLength {
            phase_errors,
            entropy_bits: (n * (1.0 - binary_entropy(phase_errors as f64 / n))) as u64,
            penalty_bits: hashing_penalty(eps_sec, 1),
        })
    }

    /// Returns the upper bound on the phase errors, which is the largest w for which F(w) is above
    /// the failure probability e.
    ///
    /// F(w) is the probability that the sample shows no more errors than it did, if the key bits
    /// hold w. It falls as w grows, and F(0) = 1.
    pub(super) fn phase_errors(&self, ln_e: f64) -> u64 {
        // Rounding in the tail must never lower w, so the threshold is lowered by more than the
        // rounding error.
        let ln_threshold = ln_e - 1e-9;
        let mut plausible = 0;
        let mut excluded = self.key_bits + 1;
        while excluded - plausible > 1 {
            let w = plausible + (excluded - plausible) / 2;
            let distribution = Hypergeometric {
                total: self.key_bits + self.test_bits,
                marked: self.test_errors + w,
                draws: self.test_bits,
            };
            if distribution.ln_lower_tail(self.test_errors) > ln_threshold {
                plausible = w;
            } else {
                excluded = w;
            }
        }
        plausible
    }
}

impl QubitLength {
    /// Returns the key length l in bits, once `leak_bits` have been disclosed. It is 0 if the leak
    /// is too large.
    pub fn secret_bits(&self, leak_bits: u64) -> u64 {
        self.entropy_bits.saturating_sub(leak_bits).saturating_sub(self.penalty_bits)
    }
}

/// The efficiency of error correction that is assumed in choosing the sample size. The best size
/// barely depends on it.
const PLANNED_EFFICIENCY: f64 = 1.1;

/// Returns the sample size that gives the most key from `sifted_bits` at `error_rate`, or `None` if
/// no size gives any.
pub(crate) fn best_test_bits(sifted_bits: u64, error_rate: f64, eps_sec: f64) -> Option<u64> {
    let key_at = |test_bits: u64| {
        let key_bits = sifted_bits.saturating_sub(test_bits);
        // The errors are rounded up, so that a tiny sample does not look attractive just because it
        // expects none.
        let errors = libm::ceil(error_rate * test_bits as f64) as u64;
        let leak = PLANNED_EFFICIENCY * key_bits as f64 * binary_entropy(error_rate);
        let length = QubitCounts::new(key_bits, test_bits, errors).and_then(|c| c.length(eps_sec));
        (length.map_or(0, |length| length.secret_bits(leak as u64)), test_bits)
    };
    // The maximum is broad, so a geometric grid and one refinement come within a few bits of it.
    let grid = |from: u64, step: u64| {
        std::iter::successors(Some(from), move |k| Some(k - k.div_ceil(step)).filter(|&k| k > 0))
    };
    let (_, coarse) = grid(sifted_bits, 4).take(40).map(key_at).max()?;
    let (key, best) = grid(coarse + coarse / 3, 32).take(19).chain([coarse]).map(key_at).max()?;
    (key > 0).then_some(best)
}
