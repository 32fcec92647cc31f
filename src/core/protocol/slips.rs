//! The slips in a setup that an error rate gives away.

use std::fmt;

use super::Settings;
use crate::wording::SettingName;

/// A likely cause of an error rate that neither noise nor Eve would give. It is displayed as advice.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Slip {
    /// Bob's bits are the opposite of Alice's.
    Inverted,
    /// They are the opposite only because the user has had them flipped.
    WronglyFlipped,
    /// The two sides' bits have nothing to do with each other.
    Unrelated,
}

impl Slip {
    /// Returns the slip that this error rate points to, if it points to one.
    pub fn of(error_rate: f64, settings: &Settings) -> Option<Self> {
        match error_rate {
            0.85.. if settings.has_flipped_bob => Some(Self::WronglyFlipped),
            0.85.. => Some(Self::Inverted),
            0.4..0.6 => Some(Self::Unrelated),
            _ => None,
        }
    }
}

impl fmt::Display for Slip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Inverted => write!(
                f,
                "Bob's bits look inverted, as with anticorrelated pairs: try {} (invert_bob in a daemon's \
                 configuration).",
                SettingName("invert_bob")
            ),
            Self::WronglyFlipped => write!(
                f,
                "Bob's bits look inverted, now that they have been flipped. Leave them as they are or, if \
                 only one basis is anticorrelated, name it with {}.",
                SettingName("invert_basis")
            ),
            Self::Unrelated => f.write_str(
                "The two sides look unrelated: check for misalignment (an offset between the inputs, or \
                 different batches) and for the bit order of packed files.",
            ),
        }
    }
}
