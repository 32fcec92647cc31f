//! How long a receiver's detectors remember a click.

use super::NANOSECOND;

/// `timing_spread_ns`, unless it is set.
const USUAL_SPREAD: i64 = 10 * NANOSECOND;
/// No afterpulse comes later than this after its click.
const LATEST_AFTERPULSE: i64 = 1_000_000 * NANOSECOND;

/// The times that the operator's settings give.
#[derive(Debug, Clone, Copy)]
pub(super) struct Memory {
    /// T: the memory time plus the timing spread.
    pub(super) guard: i64,
    /// g.
    pub(super) spread: i64,
    /// For so long after a recording's first click, one from before the recording may still act.
    pub(super) settling: i64,
}

impl Memory {
    pub(super) fn new(dead_time: i64, spread: Option<i64>, has_late_afterpulses: bool) -> Self {
        let spread = spread.unwrap_or(USUAL_SPREAD);
        let guard = dead_time + spread;
        let settling = guard + if has_late_afterpulses { LATEST_AFTERPULSE } else { 0 };
        Self { guard, spread, settling }
    }
}
