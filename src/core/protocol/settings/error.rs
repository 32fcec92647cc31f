//! Why settings are refused.

use super::Kind;
use crate::hash::{HashError, UnfitFamily};
use crate::length::BoundError;
use crate::length::whole::DeviceError;
use crate::reconcile::UnknownReconciler;
use crate::timing::SetupError;

/// A setting is wrong, or no rule covers the settings together. Messages name settings by their keys.
#[derive(Debug, thiserror::Error)]
pub enum SettingsError {
    #[error("there is no setting {0:?}")]
    UnknownSetting(String),
    #[error("{name} must be {}", kind.description())]
    WrongKind { name: &'static str, kind: Kind },
    #[error(
        "unknown source {0:?}: it is \"qubit\" for single photons or entangled pairs, and \"decoy\" for a laser"
    )]
    UnknownSource(String),
    #[error("intensities and probabilities are for a laser, whose source is \"decoy\"")]
    QubitWithIntensities,
    #[error(
        "a decoy source needs its intensities and probabilities, such as 0.5,0.1,0 and 0.7,0.2,0.1"
    )]
    DecoyWithoutIntensities,
    #[error("{0} has a rule only under the estimate \"whole\", and the estimate is \"sample\"")]
    NeedsWhole(&'static str),
    #[error("a passive receiver needs events with its clicks in both arms, not sifted bits")]
    PassiveNeedsEvents,
    #[error("the B step has a rule only with the reconciler cascade")]
    BStepNeedsCascade,
    #[error("a block with a B step may have at most 2^28 bits")]
    BStepTooLong,
    #[error(
        "time tags with no pulse_rate are of entangled pairs, but source, entangled or bit_bias says that the states are prepared"
    )]
    TagsOfPreparedStates,
    /// The released `FromStr` of `Estimate` and of `Basis` give the sentence.
    #[error("{0}")]
    UnknownName(&'static str),
    #[error(transparent)]
    UnknownReconciler(#[from] UnknownReconciler),
    #[error(transparent)]
    UnknownFamily(#[from] HashError),
    #[error(transparent)]
    UnfitFamily(#[from] UnfitFamily),
    #[error(transparent)]
    Device(#[from] DeviceError),
    #[error(transparent)]
    Bound(#[from] BoundError),
    #[error(transparent)]
    Timing(#[from] SetupError),
}

impl From<&'static str> for SettingsError {
    fn from(message: &'static str) -> Self {
        Self::UnknownName(message)
    }
}
