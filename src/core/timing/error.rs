//! The errors in the description of a receiver or of a pulsed source.

use crate::events::EventsError;

/// A setting for time tags is wrong, or does not fit the data. Messages name settings by their
/// keys.
#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error("{name} is {value}, but must be from {least} to {most}")]
    OutOfRange { name: &'static str, value: f64, least: f64, most: f64 },
    #[error("delays_ns takes four numbers, for the detectors Z0, Z1, X0 and X1")]
    DelayCount,
    #[error("{0:?} is not CHANNEL=DETECTOR, as in 1=Z0,2=Z1,3=X0,4=X1, 5=sync or 6=unused")]
    MalformedChannel(String),
    #[error("the channel map names the channel or the detector of {0:?} twice")]
    RepeatedChannel(String),
    #[error("a map may call at most {0} channels unused")]
    TooManyUnused(usize),
    #[error("the channel map has no channel for {0}, and BB84 needs all four detectors")]
    MissingDetector(&'static str),
    #[error(
        "the channel map has no channel for X0, and BB84 needs all four detectors. For two detectors behind a \
         switch, give distill or analyze the basis of each pulse, as bob_bases"
    )]
    TwoDetectors,
    #[error("pulse_rate is {0}, but must be from 1e3 to 1e10 pulses a second")]
    PulseRate(f64),
    #[error(
        "window_ns must be less than half of the time between two pulses, or the gates would overlap"
    )]
    GatesOverlap,
    #[error("sync_pulses is {0}, but must be from 1024 to 16777216")]
    PatternLength(u64),
    #[error(
        "with sync_pulses, Alice must list her events, with index 0 for the pattern's first pulse"
    )]
    PatternNeedsEvents,
    #[error("Alice's events do not begin with the public pattern of {0} pulses: check sync_pulses")]
    PatternMissing(u64),
    #[error(transparent)]
    Events(#[from] EventsError),
}
