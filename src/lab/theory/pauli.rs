//! Tsurumaru and Hayashi's bounds for independent errors: Theorem 7, and equations 62 to 68.

use libm::{exp2, log2, pow};

use super::check_up_to;
use qdistill_core::length::{BoundError, MAX_COUNT, binary_entropy, check_count};

/// What Eve can know of a key sent over n uses of a Pauli channel. Distances are trace norms, from
/// 0 to 2, and information is in bits.
///
/// ```
/// # mod qdistill { pub mod bounds { pub use qdistill_core::length::*; pub use qdistill_lab::theory::*; } }
/// use qdistill::bounds::PauliBounds;
///
/// // 10,000 qubits, of which 3,600 are sacrificed and 3,000 kept, with 5% phase errors.
/// let bounds = PauliBounds::new(10_000, 3_600, 3_000, 0.05, 1.0)?;
/// assert!(bounds.phase_error_distance < 1e-5);
/// assert!(bounds.phase_error_distance < bounds.delta_biased_distance);
/// # Ok::<(), qdistill::bounds::BoundError>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct PauliBounds {
    /// Gallager's exponent E(1 - S, p), for the sacrificed share S (equation 44).
    pub exponent: f64,
    /// Eve's trace distance by the phase-error approach (equations 62 and 64).
    pub phase_error_distance: f64,
    /// Her Holevo information by that approach (equations 63 and 65).
    pub phase_error_holevo: f64,
    /// Her trace distance by the delta-biased approach (equation 66).
    pub delta_biased_distance: f64,
    /// Her Holevo information by that approach (equation 67).
    pub delta_biased_holevo: f64,
    /// Her Holevo information by the delta-biased approach with Rényi entropies (equation 68).
    pub delta_biased_holevo_renyi: f64,
}

impl PauliBounds {
    /// Computes the bounds for n `qubits`, a subcode C2 of dimension `sacrificed_bits` from a family with this
    /// `dual_epsilon`, and a key of `secret_bits`. For a deterministic code the epsilon is n + 1.
    pub fn new(
        qubits: u64,
        sacrificed_bits: u64,
        secret_bits: u64,
        phase_error_rate: f64,
        dual_epsilon: f64,
    ) -> Result<Self, BoundError> {
        check_count("the number of qubits", qubits, 1..=MAX_COUNT)?;
        check_count("the number of sacrificed bits", sacrificed_bits, 0..=qubits)?;
        check_count("the number of secret bits", secret_bits, 0..=qubits - sacrificed_bits)?;
        check_up_to("the phase error rate", phase_error_rate, 0.5)?;
        check_up_to("the dual epsilon", dual_epsilon, MAX_COUNT as f64)?;
        let n = qubits as f64;
        let p = phase_error_rate;
        let epsilon = dual_epsilon.max(1.0);
        let share = sacrificed_bits as f64 / n;
        let exponent = maximum(|s| gallager(s, p) - s * (1.0 - share));
        // Each root is taken in the exponent, where it cannot underflow first.
        let root = exp2(-n * exponent / 2.0);
        let delta_biased_distance = (4.0 + ((n + 1.0) * epsilon).sqrt()) * root;
        let renyi = maximum(|s| (s * share - lg_power_sum(p, 1.0 - s)) / (2.0 - s));
        let u = epsilon * (n + 1.0) / (4.0 * std::f64::consts::LN_2) + n;
        Ok(Self {
            exponent,
            phase_error_distance: (8.0 * epsilon).sqrt() * root,
            phase_error_holevo: eta(secret_bits as f64, epsilon * root * root),
            delta_biased_distance,
            delta_biased_holevo: eta(n, delta_biased_distance),
            delta_biased_holevo_renyi: 2.0 * eta(u, exp2(1.0 - n * renyi)),
        })
    }
}

/// Theorem 7: the mean decoding error of a family of codes, of which any one word other than 0 is
/// in a share of at most `epsilon` 2^(`dimension` - `length`), when bits flip independently.
pub fn decoding_error_bound(
    length: u64,
    dimension: u64,
    epsilon: f64,
    error_rate: f64,
) -> Result<f64, BoundError> {
    check_count("the code's length", length, 1..=MAX_COUNT)?;
    check_count("the code's dimension", dimension, 0..=length)?;
    check_up_to("epsilon", epsilon, MAX_COUNT as f64)?;
    check_up_to("the error rate", error_rate, 0.5)?;
    let lg_words = dimension as f64 + log2(epsilon.max(f64::MIN_POSITIVE));
    Ok(exp2(-maximum(|s| length as f64 * gallager(s, error_rate) - s * lg_words)))
}

/// Evaluates Gallager's function E0(s, p) of equation 42.
fn gallager(s: f64, p: f64) -> f64 {
    s - (1.0 + s) * lg_power_sum(p, 1.0 / (1.0 + s))
}

/// Evaluates lg(p^a + (1-p)^a), with 0^0 taken as 0.
fn lg_power_sum(p: f64, a: f64) -> f64 {
    if p == 0.0 { 0.0 } else { log2(pow(p, a) + pow(1.0 - p, a)) }
}

/// Evaluates equation 55.
fn eta(bits: f64, x: f64) -> f64 {
    binary_entropy(x) + bits * x
}

/// The maximum over 0..=1 of a function that has one peak and is 0 at 0.
fn maximum(function: impl Fn(f64) -> f64) -> f64 {
    let mut low = 0.0;
    let mut high = 1.0;
    for _ in 0..90 {
        let third = (high - low) / 3.0;
        if function(low + third) < function(high - third) {
            low += third;
        } else {
            high -= third;
        }
    }
    // Closer to 0 than this, a peak is only rounding.
    if low > 1e-12 { function(low).max(0.0) } else { 0.0 }
}
