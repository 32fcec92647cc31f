//! What the requests of the laboratory's calls have in common.

use std::ops::RangeInclusive;

use qdistill_core::wording::SettingName;

/// The range of a chance or a share.
pub const FRACTION: RangeInclusive<f64> = 0.0..=1.0;

/// The error of a reader, a clock search or a check of the settings. Its message says what to do.
pub type Cause = Box<dyn std::error::Error + Send + Sync>;

/// A number in a request lies outside the range that its setting allows.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error(
    "invalid value '{value}' for '{}': it must be a number from {} to {}",
    SettingName(setting),
    range.start(),
    range.end()
)]
#[non_exhaustive]
pub struct OutOfRange {
    /// The name of the setting, with underscores.
    pub setting: &'static str,
    /// The value that was given.
    pub value: f64,
    /// The values that are allowed.
    pub range: RangeInclusive<f64>,
}

/// Refuses a value outside `range`, or one that is not a number. A value that is not given passes.
pub(crate) fn check_range(
    setting: &'static str,
    value: impl Into<Option<f64>>,
    range: RangeInclusive<f64>,
) -> Result<(), OutOfRange> {
    match value.into() {
        Some(value) if !range.contains(&value) => Err(OutOfRange { setting, value, range }),
        _ => Ok(()),
    }
}

/// Restores a short decimal that arithmetic has missed in its last digits, as 1 - 0.7 misses 0.3.
pub(crate) fn short(value: f64) -> f64 {
    format!("{value:.11e}").parse().unwrap_or(value)
}
