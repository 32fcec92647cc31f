//! The counts from which a key length is computed.

use std::str::FromStr;

use serde::{Serialize, Serializer};

use qdistill_core::length::delta_cost;
use qdistill_core::protocol::Declared;

/// The largest dual epsilon of a hash family that can be charged.
pub const MAX_DELTA: u64 = 1 << 44;

/// A block's counts, as its report has them. Each formula needs only some, and refuses the others.
///
/// A list has one number for each of a laser's intensities, or one number for a qubit source.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Request {
    /// For a qubit source: n, the sifted bits that make the key.
    pub key_bits: Option<u64>,
    /// For a qubit source: k, the bits of the sample.
    pub test_bits: Option<u64>,
    /// The errors in the sample.
    pub test_errors: Vec<u64>,
    /// All the bits that were disclosed, including the verification hash and the verdicts.
    pub leak_bits: Option<u64>,
    /// The hash family's dual epsilon. The default is 1, which is that of the Toeplitz families.
    pub delta: Option<u64>,
    /// For a laser: the sifted bits of the key basis or, under the estimate `whole`, of both bases.
    pub key_detections: Vec<u64>,
    /// The errors among `key_detections` or, under the estimate `whole`, among `key_bits`.
    pub key_errors: Vec<u64>,
    /// For a laser: the sifted bits of the test basis.
    pub test_detections: Vec<u64>,
    /// For events under the estimate `whole`: how many of the key bits are of basis X.
    pub x_bits: Vec<u64>,
    /// The errors among `x_bits`.
    pub x_errors: Vec<u64>,
    /// For passive receivers: Bob's clicks in both arms, or Alice's and then Bob's.
    pub cross_clicks: Vec<u64>,
    /// The pairs that advantage distillation dropped. `key_errors` is then this number plus twice the
    /// errors among the bits that were kept.
    pub dropped_pairs: Option<u64>,
    /// A bound to use in place of the one that links use.
    pub bound: Option<Bound>,
    /// For [`Bound::LeftoverHash`]: the bits of min-entropy that the input has for Eve.
    pub min_entropy: Option<f64>,
    /// For [`Bound::Bbr1988`]: the bits that are given up beyond those that Eve knows.
    pub safety_bits: Option<u64>,
    /// For [`Bound::NoisyStorage`]: the chance that the depolarising memory keeps a qubit.
    pub storage_r: Option<f64>,
    /// For [`Bound::Pauli`]: the bits that privacy amplification removes.
    pub sacrificed_bits: Option<u64>,
    /// For [`Bound::Pauli`]: the channel's chance of a phase error.
    pub phase_error_rate: Option<f64>,
}

/// The published and textbook bounds, which are for comparison. No link uses them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Bound {
    /// The bound of Tomamichel et al. (2012), for a qubit source.
    Tomamichel2012,
    /// The bound of Lim et al. (2014), for three intensities.
    Lim2014,
    /// The bound of Rusca et al. (2018), for two intensities.
    Rusca2018,
    /// The leftover hash lemma.
    LeftoverHash,
    /// The bound of Bennett, Brassard and Robert (1988).
    Bbr1988,
    /// The entropy that is left against a noisy quantum memory.
    NoisyStorage,
    /// What Eve can know after a Pauli channel.
    Pauli,
}

/// The name is not that of a [`Bound`].
#[derive(Debug, Clone, thiserror::Error)]
#[error("the bounds are {}", Bound::ALL.iter().map(|bound| bound.name()).collect::<Vec<_>>().join(", "))]
#[non_exhaustive]
pub struct UnknownBound;

/// A request together with the options that bear on it.
pub(super) struct Given<'a> {
    pub(super) request: &'a Request,
    pub(super) declared: &'a Declared,
    pub(super) intensities: &'a [f64],
    pub(super) probabilities: &'a [f64],
    pub(super) eps_sec: f64,
    pub(super) eps_cor: f64,
}

impl Bound {
    /// Every bound.
    pub const ALL: &[Self] = &[
        Self::Tomamichel2012,
        Self::Lim2014,
        Self::Rusca2018,
        Self::LeftoverHash,
        Self::Bbr1988,
        Self::NoisyStorage,
        Self::Pauli,
    ];

    /// Returns the name that `qdistill keylength --bound` takes.
    pub fn name(self) -> &'static str {
        match self {
            Self::Tomamichel2012 => "tomamichel2012",
            Self::Lim2014 => "lim2014",
            Self::Rusca2018 => "rusca2018",
            Self::LeftoverHash => "leftover-hash",
            Self::Bbr1988 => "bbr1988",
            Self::NoisyStorage => "noisy-storage",
            Self::Pauli => "pauli",
        }
    }
}

impl FromStr for Bound {
    type Err = UnknownBound;

    fn from_str(name: &str) -> Result<Self, UnknownBound> {
        Self::ALL.iter().copied().find(|bound| bound.name() == name).ok_or(UnknownBound)
    }
}

impl Serialize for Bound {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

impl Given<'_> {
    pub(super) fn leak_bits(&self) -> u64 {
        self.request.leak_bits.unwrap_or(0)
    }

    pub(super) fn delta(&self) -> u64 {
        self.request.delta.unwrap_or(1)
    }

    /// Returns the bits that the hash family's delta costs, if hashing may add so much `distance`.
    pub(super) fn cost_of_delta(&self, distance: f64) -> u64 {
        delta_cost(distance, self.delta())
    }
}
