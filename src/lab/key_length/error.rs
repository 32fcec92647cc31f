//! Why counts give no key length.

use super::Formula;
use crate::request::{Cause, OutOfRange};
use qdistill_core::length::BoundError;
use qdistill_core::protocol::Estimate;
use qdistill_core::wording::SettingName;

/// Why counts give no key length. A length of 0 is no error.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A number of the request is outside its range.
    #[error(transparent)]
    OutOfRange(#[from] OutOfRange),
    /// The counts are impossible, or lie outside the conditions of the formula.
    #[error(transparent)]
    Bound(#[from] BoundError),
    /// An option is wrong, or no rule covers the options together.
    #[error(transparent)]
    Settings(Cause),
    /// The formula needs something that is not given.
    #[error("{} is missing: {}", SettingName(setting), formula.advice())]
    Missing {
        /// The name of the count or option.
        setting: &'static str,
        /// The formula that the request asks for.
        formula: Formula,
    },
    /// Something is given that the formula would ignore.
    #[error("{} is not used: {}", SettingName(setting), formula.advice())]
    Unused {
        /// The name of the count or option.
        setting: &'static str,
        /// The formula that the request asks for.
        formula: Formula,
    },
    /// A bound for comparison was given together with the estimate `whole`.
    #[error(
        "{} is another formula than {} whole: give one of them",
        SettingName("bound"),
        SettingName("estimate")
    )]
    BoundUnderWhole,
    /// The length under this estimate does not follow from counts alone.
    #[error("the estimate {:?} has no formula from counts", .0.name())]
    NoFormula(Estimate),
    /// A qubit source has several counts of errors.
    #[error(
        "{} takes a list only together with {}",
        SettingName("test_errors"),
        SettingName("intensities")
    )]
    ListForQubit,
    /// A list does not have one count for each intensity.
    #[error(
        "{} must have one number for each intensity, which is {intensities} here",
        SettingName(setting)
    )]
    ListLength {
        /// The name of the list.
        setting: &'static str,
        /// How many numbers it must have.
        intensities: usize,
    },
    /// The list of this name counts more in basis X than both bases have.
    #[error("{} is more than both bases have together", SettingName(.0))]
    MoreThanBothBases(&'static str),
    /// The clicks in both arms are not given for just the receivers that are passive.
    #[error(
        "{} must have one number for each passive receiver, which is {receivers} here",
        SettingName("cross_clicks")
    )]
    CrossClicks {
        /// How many receivers are passive.
        receivers: usize,
    },
    /// Advantage distillation and its count were not given together, or came with counts by basis.
    #[error(
        "{} and {} go together, and take no counts by basis",
        SettingName("b_step"),
        SettingName("dropped_pairs")
    )]
    DroppedPairs,
    /// Fewer bits were disclosed than locating the errors takes.
    #[error(
        "{} is less than the errors that Cascade located, which cannot be",
        SettingName("leak_bits")
    )]
    LeakBelowRefund,
}

impl Error {
    pub(super) fn settings(cause: impl Into<Cause>) -> Self {
        Self::Settings(cause.into())
    }
}
