//! What the operator already knows about the two clocks.

use super::clock::Clock;
use crate::secrecy::{Code, Finding};
use crate::timing::{NANOSECOND, SECOND};

/// A hint counts as wrong if the lock lies further from it than this.
const OFFSET_TOLERANCE: i64 = 10_000 * NANOSECOND;
const DRIFT_TOLERANCE_PPM: f64 = 1.0;
/// No two recordings have a greater offset, in picoseconds, or a greater drift.
const MAX_OFFSET: f64 = (1u64 << 62) as f64;
const MAX_DRIFT_PPM: f64 = 1e4;

/// The settings `offset_ns` and `drift_ppm`, around which the search for a lock begins. Bob's time
/// is Alice's time t, plus the offset, plus t times the drift.
#[derive(Debug, Clone, Copy, Default)]
pub struct Hints {
    offset_ns: Option<f64>,
    drift_ppm: Option<f64>,
    /// The value that the pairing is given for Alice's time 0.
    origin: i64,
}

impl Hints {
    /// Takes either hint, or both.
    pub fn new(offset_ns: Option<f64>, drift_ppm: Option<f64>) -> Self {
        Self { offset_ns, drift_ppm, origin: 0 }
    }

    /// Returns the hints for times to which both sides have added `origin`.
    pub(crate) fn counted_from(self, origin: i64) -> Self {
        Self { origin, ..self }
    }

    /// Returns the hinted drift, in picoseconds a second.
    pub(super) fn rate(&self) -> Option<f64> {
        self.drift_ppm.map(|ppm| ppm.clamp(-MAX_DRIFT_PPM, MAX_DRIFT_PPM) * 1e6)
    }

    /// Returns the clocks that the hints describe, if the offset is hinted.
    pub(super) fn clock(&self) -> Option<Clock> {
        self.clock_with(self.rate().unwrap_or(0.0))
    }

    /// Returns a finding if the hints do not describe the clocks that a search has `found`.
    pub(super) fn check(&self, found: &Clock) -> Option<Finding> {
        let rate = found.state[1];
        let drift_ppm = rate / 1e6;
        let bobs_time = found.bobs_time(found.at);
        // The drift that was found is too rough to be drawn back to a distant time 0.
        let seconds = (found.at - self.origin) as f64 / SECOND as f64;
        let slack = if self.drift_ppm.is_none() { seconds.abs() * 1e5 } else { 0.0 };
        let miss = self
            .clock_with(self.rate().unwrap_or(rate))
            .map_or(0.0, |hinted| bobs_time as f64 - hinted.bobs_time(found.at) as f64);
        let is_wrong = miss.abs() > OFFSET_TOLERANCE as f64 + slack
            || self.drift_ppm.is_some_and(|ppm| (ppm - drift_ppm).abs() > DRIFT_TOLERANCE_PPM);
        is_wrong.then(|| {
            let given = [("offset_ns", self.offset_ns), ("drift_ppm", self.drift_ppm)]
                .into_iter()
                .filter_map(|(name, value)| Some(format!("{name} = {}", value?)));
            let offset_ns = (bobs_time as f64 - found.at as f64 - rate * seconds) / 1e3;
            Code::InputNote.because(format!(
                "The hint for the clocks is wrong: no peak lies at {}. The search went on, and found an offset \
                 of about {offset_ns:.0} ns and a drift of about {drift_ppm:.2} ppm.",
                given.collect::<Vec<_>>().join(" and ")
            ))
        })
    }

    fn clock_with(&self, rate: f64) -> Option<Clock> {
        let offset = (self.offset_ns? * NANOSECOND as f64).clamp(-MAX_OFFSET, MAX_OFFSET);
        Some(Clock::new(self.origin, offset as i64, rate, [0.0; 2]))
    }
}
