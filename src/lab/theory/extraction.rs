//! Textbook lengths for privacy amplification, from what is assumed of Eve's knowledge.

use libm::{exp2, log1p, log2};

use super::check_up_to;
use qdistill_core::length::{
    BoundError, EPS_SEC_RANGE, MAX_COUNT, binary_entropy, check_count, check_epsilon,
};

/// The leftover hash lemma: the bits that a universal hash can extract from this min-entropy,
/// given Eve's quantum state, to within `eps_sec`. It is floor(H - 2 lg(1/`eps_sec`) + 2), at least 0.
///
/// ```
/// # mod qdistill { pub mod bounds { pub use qdistill_core::length::*; pub use qdistill_lab::theory::*; } }
/// use qdistill::bounds::{leftover_hash_bits, noisy_storage_entropy};
///
/// let entropy = noisy_storage_entropy(10_000, 0.75)?;
/// assert_eq!((entropy, leftover_hash_bits(entropy, 1e-10)?), (2500.0, 2435));
/// # Ok::<(), qdistill::bounds::BoundError>(())
/// ```
pub fn leftover_hash_bits(min_entropy: f64, eps_sec: f64) -> Result<u64, BoundError> {
    check_up_to("the min-entropy", min_entropy, MAX_COUNT as f64)?;
    check_epsilon("eps_sec", eps_sec, EPS_SEC_RANGE)?;
    Ok((min_entropy + 2.0 * log2(eps_sec) + 2.0) as u64)
}

/// The min-entropy of `bits` against a party whose quantum memory depolarises, keeping each qubit
/// with probability r: `bits` max(Γ(1 - lg(1 + 3r²)), 1 - r).
///
/// Γ(x) is x from 1/2 up, and below that the inverse of h(y) + y - 1.
pub fn noisy_storage_entropy(bits: u64, r: f64) -> Result<f64, BoundError> {
    check_count("the number of key bits", bits, 1..=MAX_COUNT)?;
    check_up_to("the storage parameter r", r, 1.0)?;
    let collision = 1.0 - log2(1.0 + 3.0 * r * r);
    let mut low = 0.0;
    let mut high = 0.5;
    for _ in 0..60 {
        let y = (low + high) / 2.0;
        (low, high) = if binary_entropy(y) + y - 1.0 <= collision { (y, high) } else { (low, y) };
    }
    let gamma = if collision >= 0.5 { collision } else { low };
    Ok(bits as f64 * gamma.max(1.0 - r))
}

/// Bennett, Brassard and Robert's bound, for an Eve who knows K bits, of her choice of function,
/// about N uniform ones. A strongly universal hash to N - K - S bits leaves her lg(1 + 2^-S).
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct BennettBrassardRobert {
    /// The length of the hash, which is N - K - S and at least 0.
    pub secret_bits: u64,
    /// The most that she knows of them on average, in bits.
    pub information: f64,
}

impl BennettBrassardRobert {
    /// Computes the bound from N, K and S.
    pub fn new(key_bits: u64, known_bits: u64, safety_bits: u64) -> Result<Self, BoundError> {
        check_count("the number of key bits", key_bits, 1..=MAX_COUNT)?;
        Ok(Self {
            secret_bits: key_bits.saturating_sub(known_bits).saturating_sub(safety_bits),
            information: log1p(exp2(-(safety_bits as f64))) / std::f64::consts::LN_2,
        })
    }
}
