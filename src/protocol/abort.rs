//! Why a block gave no key.

use crate::bits::BitsError;
use crate::bounds::{BoundError, binary_entropy};
use crate::entropy::EntropyError;
use crate::hash::HashError;
use crate::reconcile::ReconcileError;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Abort {
    pub(crate) reason: Reason,
    /// A sentence with the likely cause. It never holds a secret or the peer's own words.
    pub(crate) message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reason {
    ErrorRate,
    TooShort,
    SourceHealth,
    Reconciliation,
    Verification,
    Authentication,
    Peer,
    Connection,
}

impl Reason {
    pub(crate) const ALL: [Self; 8] = [
        Self::ErrorRate,
        Self::TooShort,
        Self::SourceHealth,
        Self::Reconciliation,
        Self::Verification,
        Self::Authentication,
        Self::Peer,
        Self::Connection,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::ErrorRate => "error-rate",
            Self::TooShort => "too-short",
            Self::SourceHealth => "source-health",
            Self::Reconciliation => "reconciliation",
            Self::Verification => "verification",
            Self::Authentication => "authentication",
            Self::Peer => "peer",
            Self::Connection => "connection",
        }
    }

    pub(crate) fn because(self, message: impl Into<String>) -> Abort {
        Abort { reason: self, message: message.into() }
    }
}

impl Abort {
    /// The peer said that it gave up. That carries no tag, so the fault is put down to the peer.
    pub(crate) fn by_peer(reason: &str) -> Self {
        let known = Reason::ALL.into_iter().find(|known| known.name() == reason);
        let reason = known.map_or("unknown", Reason::name);
        Reason::Peer.because(format!("The peer aborted the block; its reason was {reason}."))
    }

    pub(crate) fn malformed(what: impl std::fmt::Display) -> Self {
        Reason::Peer.because(format!("The peer broke the protocol: {what}."))
    }

    /// No key is left: says whether the errors or the block's length are to blame.
    pub(super) fn no_key(
        sifted_bits: usize,
        test_bits: usize,
        test_errors: usize,
        has_events: bool,
    ) -> Self {
        let rate = test_errors as f64 / test_bits.max(1) as f64;
        let seen = format!("{test_errors} of {test_bits} test bits differ ({:.2}%)", 100.0 * rate);
        // Phase errors cost h and reconciliation about 1.1 h, however long the block.
        let hopeless = 2.1 * binary_entropy(rate) >= 1.0;
        // Below this, a few unlucky test bits say nothing about the channel.
        let telling = test_errors >= 16;
        if !(hopeless && telling) {
            let test = if has_events { "share of the test basis" } else { "test size" };
            return Reason::TooShort.because(format!(
                "{sifted_bits} sifted bits are too few for a key when {seen}. Use a longer block, \
                 or a better {test}."
            ));
        }
        let cause = match rate {
            0.85.. => {
                "Bob's bits look inverted, as with anticorrelated pairs: try --invert-bob \
                 (invert_bob in a daemon's configuration)."
            }
            0.4..0.6 if has_events => {
                "The two sides look unrelated in the test basis: check for misalignment (an offset \
                 between the indices, or swapped names of the bases). Or Eve measures the key basis."
            }
            0.4..0.6 => {
                "The two sides look unrelated: check for misalignment (an offset between the \
                 inputs, or different batches) and for the bit order of packed files."
            }
            _ => "No key is left above about 10%: the channel is too noisy, or Eve is listening.",
        };
        Reason::ErrorRate.because(format!("The error rate is too high: {seen}. {cause}"))
    }
}

impl From<BitsError> for Abort {
    fn from(error: BitsError) -> Self {
        Self::malformed(error)
    }
}

impl From<ReconcileError> for Abort {
    fn from(error: ReconcileError) -> Self {
        match error {
            ReconcileError::Malformed(what) => Self::malformed(what),
            other => Reason::Reconciliation.because(format!("Reconciliation failed: {other}.")),
        }
    }
}

impl From<EntropyError> for Abort {
    fn from(error: EntropyError) -> Self {
        Reason::SourceHealth.because(format!("No random choice could be made: {error}."))
    }
}

impl From<BoundError> for Abort {
    fn from(error: BoundError) -> Self {
        Reason::TooShort.because(format!("The block has no key length: {error}."))
    }
}

impl From<HashError> for Abort {
    fn from(error: HashError) -> Self {
        match error {
            HashError::Rounding => Reason::Verification.because(format!(
                "The hash failed its own check: {error}. The data is not to blame: test this \
                 machine's processor and memory."
            )),
            _ => Reason::TooShort.because(format!("The block cannot be hashed: {error}.")),
        }
    }
}
