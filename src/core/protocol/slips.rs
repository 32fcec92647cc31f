//! The slips in a setup that an error rate gives away.

use super::Settings;

const INVERTED: &str = "Bob's bits look inverted, as with anticorrelated pairs: try --invert-bob \
    (invert_bob in a daemon's configuration).";
const WRONGLY_FLIPPED: &str = "Bob's bits look inverted, now that they have been flipped. Leave them as they are \
    or, if only one basis is anticorrelated, name it with --invert-basis.";
const UNRELATED: &str = "The two sides look unrelated: check for misalignment (an offset between the \
    inputs, or different batches) and for the bit order of packed files.";

/// Advice for an error rate that neither noise nor Eve would cause, or `None` for any other.
pub fn slip(error_rate: f64, settings: &Settings) -> Option<&'static str> {
    match error_rate {
        0.85.. if settings.has_flipped_bob => Some(WRONGLY_FLIPPED),
        0.85.. => Some(INVERTED),
        0.4..0.6 => Some(UNRELATED),
        _ => None,
    }
}
