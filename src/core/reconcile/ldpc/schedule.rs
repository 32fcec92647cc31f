//! The schedule of LDPC: how much Bob asks for, and when. It trades leak against decoder sweeps and
//! round trips.
//!
//! A frame opens with too few parities. The bits that are then disclosed are those about which the
//! decoder is least certain. Each therefore tells nearly a whole bit, and a lighter, faster code
//! will do.

use crate::length::binary_entropy;

/// A stall with less uncertainty than this for each check is close to being solved.
const NEAR_UNCERTAINTY: f64 = 0.57;

/// The least step, as a multiple of the square root of the frame's leak. The leak that a frame
/// needs varies by about that root.
const LEAST_STEP: f64 = 0.45;

/// After this many stalls each step is larger than the last, which bounds the round trips.
const PATIENT_STALLS: usize = 6;
const STEP_GROWTH: f64 = 1.4;

/// The schedule for one error rate.
#[derive(Clone, Copy)]
pub(super) struct Schedule {
    /// The number of parities that a frame opens with, for each bit of its errors' entropy.
    opening: f64,
    /// A sweep that removes less than this share of the uncertainty is a stall.
    pub(super) least_progress: f64,
    /// The step, as a share of the leak, for each unit of uncertainty above [`NEAR_UNCERTAINTY`].
    gain: f64,
}

/// The schedule for each of several error rates. They were found together with the degree
/// distributions.
const SCHEDULES: [(f64, Schedule); 8] = [
    (0.001, Schedule { opening: 1.13, least_progress: 0.025, gain: 0.042 }),
    (0.005, Schedule { opening: 1.06, least_progress: 0.042, gain: 0.044 }),
    (0.01, Schedule { opening: 1.025, least_progress: 0.036, gain: 0.042 }),
    (0.02, Schedule { opening: 0.973, least_progress: 0.038, gain: 0.041 }),
    (0.033, Schedule { opening: 0.94, least_progress: 0.058, gain: 0.065 }),
    (0.05, Schedule { opening: 0.915, least_progress: 0.066, gain: 0.086 }),
    (0.08, Schedule { opening: 0.895, least_progress: 0.046, gain: 0.088 }),
    (0.11, Schedule { opening: 0.875, least_progress: 0.038, gain: 0.105 }),
];

impl Schedule {
    pub(super) fn new(error_rate: f64, key_bits: usize) -> Self {
        let next =
            SCHEDULES.partition_point(|entry| entry.0 < error_rate).clamp(1, SCHEDULES.len() - 1);
        let (low, below) = SCHEDULES[next - 1];
        let (high, above) = SCHEDULES[next];
        let along = ((error_rate - low) / (high - low)).clamp(0.0, 1.0);
        let blend = |below: f64, above: f64| below + along * (above - below);
        // A short block takes little time whatever happens, so it trades more sweeps for key.
        let length_factor = libm::pow(key_bits as f64 / 1e6, 0.3).clamp(0.3, 1.0);
        Self {
            opening: blend(below.opening, above.opening),
            least_progress: blend(below.least_progress, above.least_progress) * length_factor,
            gain: blend(below.gain, above.gain),
        }
    }

    /// Returns the number of layers that a frame should have before it is decoded.
    pub(super) fn opening_layers(&self, error_rate: f64, columns: usize) -> usize {
        (self.opening * binary_entropy(error_rate) * columns as f64) as usize
    }

    /// Returns how many more bits to ask for when a frame stalls with `uncertainty` for each check.
    /// The frame has leaked `leak` bits, and has stalled `stalls` times before.
    pub(super) fn step(&self, leak: usize, stalls: usize, uncertainty: f64) -> usize {
        let leak = leak as f64;
        let step = (self.gain * (uncertainty - NEAR_UNCERTAINTY) * leak)
            .max(LEAST_STEP * libm::sqrt(leak));
        let growth = libm::pow(STEP_GROWTH, stalls.saturating_sub(PATIENT_STALLS) as f64);
        (step * growth).min(leak) as usize
    }
}
