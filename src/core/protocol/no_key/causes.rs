//! The slips that an error rate gives away.

pub const INVERTED: &str = "Bob's bits look inverted, as with anticorrelated pairs: try --invert-bob \
    (invert_bob in a daemon's configuration).";

/// `None` for a rate that noise or Eve could cause.
pub fn slip(error_rate: f64) -> Option<&'static str> {
    match error_rate {
        0.85.. => Some(INVERTED),
        0.4..0.6 => Some(
            "The two sides look unrelated: check for misalignment (an offset between the \
             inputs, or different batches) and for the bit order of packed files.",
        ),
        _ => None,
    }
}
