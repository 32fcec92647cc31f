//! Alice's and Bob's state machines for one block, steps P1 to P9 of `docs/protocol.md`.
//!
//! There are no sockets, clocks or files here: messages go in, messages come out, and randomness is
//! passed in. [`open`] agrees on a block; the [`Session`] that follows takes it to an [`Outcome`].

mod abort;
mod alice;
mod auth;
mod block;
mod bob;
mod health;
mod key;
mod length;
pub(crate) mod local;
mod open;
mod report;
mod sample;
mod session;
mod settings;
mod sift;
#[cfg(test)]
mod tests;
mod verify;

pub(crate) use abort::{Abort, Reason};
pub(crate) use auth::{HashKeys, PAD_BYTES, Pad, PadName, Purpose, Tag, Transcript};
pub(crate) use health::{Fingerprint, MAX_FINGERPRINTS, Recent};
pub(crate) use key::{DistilledKey, Refill};
pub(crate) use open::{Agreed, Batch, Opening, Plan, Proposal, VERSION};
pub(crate) use report::{Disclosure, PublicRecord, Report};
pub(crate) use sample::{USUAL_ERROR_RATE, plan_test_bits};
pub(crate) use session::{Input, Next, Outcome, Output, Session, Step};
pub(crate) use settings::{DEFAULT_EPS_COR, Settings, Source, differences};

/// Alice holds the bits that become the key; Bob corrects his to match.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    Alice,
    Bob,
}

impl Role {
    pub(crate) const BOTH: [Self; 2] = [Self::Alice, Self::Bob];

    pub(crate) fn peer(self) -> Self {
        match self {
            Self::Alice => Self::Bob,
            Self::Bob => Self::Alice,
        }
    }

    /// Its place in a pair: Alice first.
    pub(crate) fn index(self) -> usize {
        self as usize
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Alice => "alice",
            Self::Bob => "bob",
        }
    }
}
