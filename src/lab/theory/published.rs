//! Published key lengths, for comparison. They hold for a length fixed in advance, so links never
//! use them. `docs/internals/theory.md` has the formulas.

use std::f64::consts::LN_2;

use libm::{log, log2, sqrt};

use qdistill_core::length::{
    BasisCounts, BoundError, EPS_SEC_RANGE, Intensities, Margin, QubitCounts, binary_entropy,
    check_epsilon,
};

/// The terms of a published key length, all but the leak.
///
/// ```
/// # mod qdistill { pub mod bounds { pub use qdistill_core::length::*; pub use qdistill_lab::theory::*; } }
/// use qdistill::bounds::{PublishedLength, QubitCounts};
///
/// let counts = QubitCounts::new(100_000, 10_000, 200)?;
/// let length = PublishedLength::tomamichel2012(&counts, 1e-10, 1e-15)?;
/// assert_eq!(length.secret_bits(16_408), 46_205);
/// # Ok::<(), qdistill::bounds::BoundError>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct PublishedLength {
    /// s0: the key bits that are credited as vacuum detections.
    pub vacuum_key: f64,
    /// s1: the key bits that are credited as single photons. For a qubit source, that is all of them.
    pub singles_key: f64,
    /// The bound on the single photons' phase error rate.
    pub phase_error_rate: f64,
    /// The bits given up for `eps_sec` and `eps_cor`. The verification hash is among them.
    pub penalty_bits: f64,
}

impl PublishedLength {
    /// Tomamichel, Lim, Gisin and Renner's length for ideal qubits.
    pub fn tomamichel2012(
        counts: &QubitCounts,
        eps_sec: f64,
        eps_cor: f64,
    ) -> Result<Self, BoundError> {
        check_epsilons(eps_sec, eps_cor)?;
        let [n, k, c] = [counts.key_bits, counts.test_bits, counts.test_errors].map(|x| x as f64);
        let mu = sqrt((n + k) / (n * k) * (k + 1.0) / k * log(4.0 / eps_sec));
        Ok(Self {
            vacuum_key: 0.0,
            singles_key: n,
            phase_error_rate: (c / k + mu).min(0.5),
            penalty_bits: 1.0 - 2.0 * log2(eps_sec) - log2(eps_cor),
        })
    }

    /// Lim, Curty, Walenta, Xu and Zbinden's length for three intensities.
    pub fn lim2014(
        source: &Intensities,
        key: BasisCounts,
        test: BasisCounts,
        eps_sec: f64,
        eps_cor: f64,
    ) -> Result<Self, BoundError> {
        if source.means().len() != 3 {
            return Err(BoundError::Decoy("lim2014 needs three intensities; rusca2018 takes two"));
        }
        Self::decoy(source, [key, test], 21.0, eps_sec, eps_cor)
    }

    /// Rusca, Boaron, Grünenfelder, Martin and Zbinden's length for two intensities.
    pub fn rusca2018(
        source: &Intensities,
        key: BasisCounts,
        test: BasisCounts,
        eps_sec: f64,
        eps_cor: f64,
    ) -> Result<Self, BoundError> {
        if source.means().len() != 2 {
            return Err(BoundError::Decoy("rusca2018 needs two intensities; lim2014 takes three"));
        }
        Self::decoy(source, [key, test], 19.0, eps_sec, eps_cor)
    }

    /// Returns the entropy before any leak, which is s0 + s1 (1 - h(phase error rate)).
    pub fn entropy_bits(&self) -> f64 {
        self.vacuum_key + self.singles_key * (1.0 - binary_entropy(self.phase_error_rate))
    }

    /// Returns the key length l, once `leak_bits` have been disclosed besides the verification hash. It is at least 0.
    pub fn secret_bits(&self, leak_bits: u64) -> u64 {
        (self.entropy_bits() - leak_bits as f64 - self.penalty_bits) as u64
    }

    /// Computes a decoy-state bound, in which `eps_sec` is split into `shares` equal parts.
    fn decoy(
        source: &Intensities,
        [key, test]: [BasisCounts; 2],
        shares: f64,
        eps_sec: f64,
        eps_cor: f64,
    ) -> Result<Self, BoundError> {
        check_epsilons(eps_sec, eps_cor)?;
        source.check(key)?;
        source.check(test)?;
        let e = eps_sec / shares;
        let margin = Margin::Hoeffding(-log(e));
        let s1 = source.singles(key, margin);
        let t1 = source.singles(test, margin);
        let b = source.single_errors(test.errors, margin) / t1;
        let phase_error_rate = if s1 > 0.0 && b > 0.0 && b < 0.5 {
            let spread = (s1 + t1) / (s1 * t1);
            let variance = (1.0 - b) * b;
            let lg_odds = log2(spread / variance) - 2.0 * log2(e);
            (b + sqrt(spread * variance / LN_2 * lg_odds.max(0.0))).min(0.5)
        } else {
            0.5
        };
        Ok(Self {
            vacuum_key: source.vacuum(key.detections, margin),
            singles_key: s1,
            phase_error_rate,
            penalty_bits: 1.0 - 6.0 * log2(e) - log2(eps_cor),
        })
    }
}

fn check_epsilons(eps_sec: f64, eps_cor: f64) -> Result<(), BoundError> {
    check_epsilon("eps_sec", eps_sec, EPS_SEC_RANGE)?;
    check_epsilon("eps_cor", eps_cor, EPS_SEC_RANGE)
}
