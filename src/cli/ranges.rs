//! Parsers for flags whose numbers have a range. They refuse early what the library would refuse too.

use std::ops::RangeInclusive;

use qdistill_core::bits::MAX_BLOCK_BITS;
use qdistill_lab::request::FRACTION;

/// What a flag's value should have been.
#[derive(Debug, thiserror::Error)]
pub(super) enum Expected {
    #[error("it must be a whole number from 1 to {MAX_BLOCK_BITS}")]
    Count,
    #[error("it must be a fraction from 0 to 1, such as 0.03 for 3%")]
    Fraction,
    #[error("it must be a number from {} to {}", .0.start(), .0.end())]
    Within(RangeInclusive<f64>),
    #[error("it must be a number of at most {0:e}")]
    AtMost(f64),
}

/// Parses the bits or pulses of a block.
pub(super) fn count(text: &str) -> Result<u64, Expected> {
    let count = text.parse().ok().filter(|count| (1..=MAX_BLOCK_BITS as u64).contains(count));
    count.ok_or(Expected::Count)
}

pub(super) fn fraction(text: &str) -> Result<f64, Expected> {
    number_in(&FRACTION, text).ok_or(Expected::Fraction)
}

pub(super) fn within(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, Expected> + Clone {
    move |text| number_in(&range, text).ok_or_else(|| Expected::Within(range.clone()))
}

/// Makes a parser for a range that is symmetric about 0.
pub(super) fn up_to(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, Expected> + Clone {
    move |text| number_in(&range, text).ok_or(Expected::AtMost(*range.end()))
}

fn number_in(range: &RangeInclusive<f64>, text: &str) -> Option<f64> {
    text.parse().ok().filter(|number| range.contains(number))
}
