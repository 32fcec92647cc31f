//! How long a receiver's detectors remember a click.

use super::NANOSECOND;

/// The default of `timing_spread_ns`.
pub const USUAL_SPREAD: i64 = 10 * NANOSECOND;
/// No afterpulse comes later than this after its click.
const LATEST_AFTERPULSE: i64 = 1_000_000 * NANOSECOND;

/// The times of the rule for detector memory, as they follow from the operator's settings.
#[derive(Debug, Clone, Copy)]
pub(super) struct DetectorMemory {
    /// The guard time T, which is the memory time plus the timing spread.
    pub(super) guard: i64,
    /// The timing spread g, which is the whole range of the detectors' latency.
    pub(super) spread: i64,
    /// For this long after a recording's first click, a click from before the recording may still
    /// have an effect.
    pub(super) settling: i64,
}

impl DetectorMemory {
    pub(super) fn new(dead_time: i64, spread: Option<i64>, has_late_afterpulses: bool) -> Self {
        let spread = spread.unwrap_or(USUAL_SPREAD);
        let guard = dead_time + spread;
        let settling = guard + if has_late_afterpulses { LATEST_AFTERPULSE } else { 0 };
        Self { guard, spread, settling }
    }
}
