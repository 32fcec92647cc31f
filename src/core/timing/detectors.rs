//! One side's detectors, as its operator describes them.

use super::SetupError;
use super::memory::DetectorMemory;
use super::step;

/// The settings `delays_ns`, `dead_time_ns` and `time_step_ps` of one side. All times are in
/// picoseconds.
#[derive(Debug, Clone, Copy, Default)]
pub struct Detectors {
    /// The fixed delay of each detector's time tags.
    pub(super) delays: [i64; 4],
    /// The memory time: every detector has fully recovered this long after its click. It is 0 if it
    /// is not set.
    pub(super) dead_time: i64,
    /// The time tagger's step. If it is not given and there are delays to subtract, it is
    /// estimated.
    pub(super) step: Option<f64>,
}

impl Detectors {
    /// Checks and converts the three settings. `delays_ns` is in the order of [`super::DETECTORS`],
    /// or is empty.
    pub fn new(
        delays_ns: &[f64],
        dead_time_ns: Option<f64>,
        time_step_ps: Option<f64>,
    ) -> Result<Self, SetupError> {
        let mut delays = [0; 4];
        if ![0, 4].contains(&delays_ns.len()) {
            return Err(SetupError::DelayCount);
        }
        for (delay, &given) in delays.iter_mut().zip(delays_ns) {
            *delay = super::picoseconds("a delay in delays_ns", given, -1e5..=1e5)?;
        }
        let dead_time = super::picoseconds("dead_time_ns", dead_time_ns.unwrap_or(0.0), 0.0..=1e7)?;
        match time_step_ps {
            Some(step) if !(1.0..=step::MAX as f64).contains(&step) => {
                Err(SetupError::OutOfRange {
                    name: "time_step_ps",
                    value: step,
                    least: 1.0,
                    most: step::MAX as f64,
                })
            }
            step => Ok(Self { delays, dead_time, step }),
        }
    }

    /// Returns the value of `delays_ns` that would also subtract what is `left` of each delay. It
    /// is in nanoseconds, relative to the detector Z0.
    pub(super) fn delays_ns_with(&self, left: [f64; 4]) -> [f64; 4] {
        let total = |k: usize| left[k] - left[0] + (self.delays[k] - self.delays[0]) as f64;
        // Adding 0 turns -0 into 0.
        [0, 1, 2, 3].map(|k| total(k).round() / 1e3 + 0.0)
    }

    /// Returns the guard time, which is the memory time plus the timing `spread`. It is `None` if
    /// no memory time is set.
    pub fn guard(&self, spread: Option<i64>) -> Option<i64> {
        self.has_dead_time().then(|| DetectorMemory::new(self.dead_time, spread, false).guard)
    }

    pub(crate) fn has_dead_time(&self) -> bool {
        self.dead_time > 0
    }
}
