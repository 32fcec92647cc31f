//! Turning time tags into events. `docs/internals/time-tags.md` describes the methods, and why they
//! keep a key secret.
//!
//! A [`Receiver`] does one side's own work, and sees which detector clicked. `pairing` finds the
//! coincidences between two sides, and is given only their times. All times are in picoseconds.

mod alignment;
mod assignment;
mod beacon;
mod calibration;
mod channels;
mod clicks;
mod counts;
mod detections;
mod detectors;
mod dither;
mod entangled;
mod error;
mod isolation;
mod memory;
mod merging;
pub(crate) mod pairing;
mod peaks;
pub(crate) mod photons;
mod pulsed;
mod receiver;
mod recovery;
mod skew;
mod step;
mod stream;
mod tags;
#[cfg(test)]
pub(crate) mod tests;
mod window;

use crate::secrecy::{Code, Finding};
pub use alignment::{AlignOptions, Alignment, Meeting, align};
pub use channels::{Channels, DETECTORS};
pub use clicks::MAX_DISORDER;
pub use counts::TimeTagCounts;
pub use detections::GatedRecording;
pub use detectors::Detectors;
pub(crate) use dither::check_jitter;
pub use entangled::distil_pairs;
pub use error::SetupError;
pub use memory::USUAL_SPREAD;
pub use pairing::{Hints, NoLock, Summary};
pub use pulsed::detections_for_a_lock;
pub(crate) use pulsed::number_batch;
pub use pulsed::{
    Pattern, PulseClocks, PulseMeasurement, PulseObserver, Pulsed, SentPulses, USUAL_SYNC_EVERY,
};
pub(crate) use receiver::ORIGIN;
pub use receiver::{Receiver, RecordedEvents, TimingError};
pub(crate) use skew::{Skew, Unequal};
pub(crate) use stream::Listed;
pub use tags::{
    INGEST_BYTES, ReadingSummary, Recording, RecordingError, TagSource, TimeTag, UnusableTags,
};

/// One nanosecond, in picoseconds.
pub(crate) const NANOSECOND: i64 = 1000;
/// One second, in picoseconds.
pub const SECOND: i64 = 1_000_000_000_000;

/// Clicks this close are taken to come from one flash of light.
const TOGETHER: i64 = 10 * NANOSECOND;

/// Converts the setting `name` from nanoseconds to picoseconds, and refuses a value outside
/// `range`.
pub fn picoseconds(
    name: &'static str,
    nanoseconds: f64,
    range: std::ops::RangeInclusive<f64>,
) -> Result<i64, SetupError> {
    match range.contains(&nanoseconds) {
        true => Ok((nanoseconds * NANOSECOND as f64).round() as i64),
        false => Err(SetupError::OutOfRange {
            name,
            value: nanoseconds,
            least: *range.start(),
            most: *range.end(),
        }),
    }
}

/// Converts the setting `window_ns`, the half-width of a coincidence window or a gate, to
/// picoseconds.
pub fn window_of(nanoseconds: Option<f64>) -> Result<Option<i64>, SetupError> {
    nanoseconds.map(|width| picoseconds("window_ns", width, 0.001..=1000.0)).transpose()
}

/// Converts the setting `timing_spread_ns`, the whole range of the detectors' latency, to
/// picoseconds.
pub fn spread_of(nanoseconds: Option<f64>) -> Result<Option<i64>, SetupError> {
    nanoseconds.map(|spread| picoseconds("timing_spread_ns", spread, 0.0..=1e6)).transpose()
}

/// Returns the finding for events or sifted bits that come from detectors with a declared dead
/// time. No rule covers those.
pub fn memory_without_tags() -> Finding {
    Code::NoRule.because(
        "dead_time_ns is set, but events and sifted bits have a rule only for detectors without memory, so eps_sec \
         is not established. Give the time tags instead.",
    )
}
