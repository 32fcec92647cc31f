//! Finding, for a pulsed source, the index of Alice's pulse to which each of Bob's time tags belongs.
//!
//! Bob first counts the pulses by their times alone. A public pattern, the time tagger's own count, or
//! pulses that Alice discloses then turn his count into her indices.

mod calibration;
mod clock;
mod gated;
mod measuring;
mod numbering;
mod offset;
mod pattern;
mod placing;
mod sent;
mod spectrum;

pub(super) use gated::Gated;
pub use gated::PulseClocks;
pub(super) use measuring::measure;
pub use measuring::{PulseMeasurement, PulseObserver};
pub(crate) use numbering::number_batch;
pub use numbering::{USUAL_SYNC_EVERY, detections_for_a_lock};
pub use pattern::Pattern;
#[cfg(test)]
pub(super) use placing::Placing;
pub(super) use placing::Ticks;
pub use sent::SentPulses;

use super::{NANOSECOND, SECOND, SetupError};

/// The most by which a sync signal's period may differ from a whole number of the source's.
const MAX_SYNC_MISMATCH: f64 = 0.01;

/// The description of a pulsed source.
#[derive(Debug, Clone, Copy)]
pub struct Pulsed {
    /// The nominal pulse rate.
    hertz: f64,
    /// The public pattern with which each batch begins, if there is one.
    pub pattern: Option<Pattern>,
    /// The setting `sync_every`, if it is given.
    pub sync_every: Option<u64>,
    /// The gate's half-width, or `None` to choose it from the data.
    gate: Option<i64>,
    /// A hint of the time on Bob's tagger at which the pulse with the index 0 arrives.
    pub offset_ns: Option<f64>,
    /// A hint of how much faster Bob's tagger runs than the source's nominal rate says.
    pub drift_ppm: Option<f64>,
}

/// The reason why Bob's time tags could not be matched to Alice's pulses.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub enum NoPulses {
    #[error(
        "The tags show no pulse clock, in a search through {ticks} of them over {seconds:.3} s. If so many can be \
         dark counts, too little light arrived, as in a fade. Otherwise check the unit of their times, and that \
         pulse_rate is right to 250 ppm. For a greater drift, give drift_ppm"
    )]
    NoClock { ticks: u64, seconds: f64 },
    #[error(
        "The time tagger has counted a sync signal of {hertz:.6e} Hz, but pulse_rate is no multiple of that"
    )]
    OtherSync { hertz: f64 },
    #[error(
        "The public pattern is not at the start of the tags. Check sync_pulses and the channel map, begin \
         recording before the first pulse, and make the pattern long enough for 500 detections. If Alice sends \
         no such pattern, leave sync_pulses out"
    )]
    NoPattern,
    #[error(
        "The tags show the pulse clock, but their {detections} detections match Alice's pulses under none of \
         {tried} offsets, tried outwards from the likeliest. Check that the two files are of one run, and the \
         channel map. If the recording began long before or after her list, give offset_ns"
    )]
    NoOffset { detections: u64, tried: u64 },
    #[error(
        "The search for Alice's pulses has used up all {detections} detections, and those that it reads make \
         no key. Record for longer, or lower sync_every"
    )]
    AllSearched { detections: u64 },
}

impl Pulsed {
    /// Describes a source with the pulse rate `hertz`. `gate` is the gate's half-width in
    /// picoseconds, or `None` to choose it from the data.
    pub fn new(
        hertz: f64,
        pattern: impl Into<Option<Pattern>>,
        gate: Option<i64>,
    ) -> Result<Self, SetupError> {
        let pattern = pattern.into();
        let pulsed =
            Self { hertz, pattern, sync_every: None, gate, offset_ns: None, drift_ppm: None };
        if !(1e3..=1e10).contains(&hertz) {
            return Err(SetupError::PulseRate(hertz));
        } else if gate.is_some_and(|gate| 2.0 * gate as f64 >= pulsed.period()) {
            return Err(SetupError::GatesOverlap);
        }
        Ok(pulsed)
    }

    /// Returns the distance between the pulses that Alice discloses.
    pub fn every(&self) -> u64 {
        self.sync_every.unwrap_or(USUAL_SYNC_EVERY)
    }

    /// Returns the nominal time between two pulses, in picoseconds.
    pub fn period(&self) -> f64 {
        SECOND as f64 / self.hertz
    }

    /// Returns the number of pulses that are expected in one picosecond of Bob's tagger.
    fn expected_rate(&self) -> f64 {
        1.0 / self.period() / (1.0 + self.drift_ppm.unwrap_or(0.0) * 1e-6)
    }

    /// Returns the index that the hint gives to a pulse which arrives at `time`.
    fn hinted_index(&self, time: i64) -> Option<i64> {
        let since = time as f64 - self.offset_ns? * NANOSECOND as f64;
        Some((since * self.expected_rate()) as i64)
    }

    /// Returns the number of pulses in one period of a sync signal.
    fn pulses_in(&self, sync_period: f64) -> Result<f64, NoPulses> {
        let pulses = sync_period / self.period();
        match (pulses / pulses.round() - 1.0).abs() < MAX_SYNC_MISMATCH {
            true => Ok(pulses.round()),
            false => Err(NoPulses::OtherSync { hertz: SECOND as f64 / sync_period }),
        }
    }
}

fn seconds(picoseconds: i64) -> f64 {
    picoseconds as f64 / SECOND as f64
}
