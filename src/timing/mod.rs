//! From time tags to events. `docs/internals/time-tags.md` has the methods, and why they keep a key secret.
//!
//! [`Clicks`] is each side's own work, and sees its channels. [`pairing`] brings two sides together,
//! and is given only their times. All times are picoseconds.

mod alignment;
mod beacon;
mod channels;
mod clicks;
mod outcome;
pub(crate) mod pairing;
mod pulsed;
mod receiver;
mod skew;
mod step;
mod stream;
#[cfg(test)]
pub(crate) mod tests;
mod window;

pub(crate) use alignment::{Alignment, align};
pub(crate) use channels::{Channels, DETECTORS};
pub(crate) use clicks::{Detectors, Seen};
pub(crate) use pulsed::{Pattern, Pulsed};
pub(crate) use receiver::{ORIGIN, Receiver, TimingError, distil_pairs};
pub(crate) use skew::{Skew, Unequal};
pub(crate) use stream::Listed;

pub(crate) const NANOSECOND: i64 = 1000;
pub(crate) const SECOND: i64 = 1_000_000_000_000;

/// A setting in nanoseconds, which must lie within `range`.
pub(crate) fn picoseconds(
    name: &str,
    nanoseconds: f64,
    range: std::ops::RangeInclusive<f64>,
) -> Result<i64, String> {
    match range.contains(&nanoseconds) {
        true => Ok((nanoseconds * NANOSECOND as f64).round() as i64),
        false => Err(format!(
            "{name} is {nanoseconds}, but must be from {} to {}",
            range.start(),
            range.end()
        )),
    }
}

/// The half-width of a coincidence window or a gate.
pub(crate) fn window_of(nanoseconds: Option<f64>) -> Result<Option<i64>, String> {
    nanoseconds.map(|width| picoseconds("window_ns", width, 0.001..=1000.0)).transpose()
}
