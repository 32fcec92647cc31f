//! An *entry*: a lock that was found with hindsight, rounded to a number of bits that the key can
//! pay for.
//!
//! Eve can steer a search towards the times at which her probes went unnoticed. The bound on those
//! probes must therefore hold for every possible lock at once, and it can do so only if there are
//! few enough of them.

use super::clock::{Clock, FIRST_RAMP};
use super::track::Lock;
use crate::timing::SECOND;

/// The start has 32 bits, in steps of about 17 µs.
const START_STEP: i64 = 1 << 24;
const START_RANGE: i128 = (START_STEP as i128) << 32;
/// The offset has 48 bits, in steps of this many picoseconds.
const OFFSET_STEP: i64 = 16;
const OFFSET_RANGE: i128 = (OFFSET_STEP as i128) << 47;
/// The frequency has 20 bits, in steps of this many picoseconds a second.
const RATE_STEP: f64 = 500.0;
const RATE_STEPS: f64 = (1 << 19) as f64 - 1.0;
/// Only a hint leads to a greater frequency. It has 8 bits more, for which a second entry pays.
const HINTED_RATE_STEPS: f64 = 256.0 * RATE_STEPS;
/// The frequency's ramp has 3 bits, in steps of this many ps/s², which reach that of a low orbit.
const RAMP_STEP: f64 = 1.5e5;
const RAMP_STEPS: f64 = 3.0;
/// A steeper one has 5 bits more, for which that same second entry pays.
const STEEP_RAMP_STEPS: f64 = 127.0;

/// The window, the rate of pairs and the rate of accidentals have 8 bits each, on a logarithmic
/// scale.
const WINDOW: Scale = Scale { lowest_octave: 0.0, steps_an_octave: 12.0 };
const PAIR_RATE: Scale = Scale { lowest_octave: -4.0, steps_an_octave: 8.0 };
const ACCIDENTAL_RATE: Scale = Scale { lowest_octave: -48.0, steps_an_octave: 4.0 };

/// All the values that the filter starts from, which take 127 bits.
pub(super) struct Entry {
    /// The time at which the filter starts, on Alice's clock.
    pub(super) start: i64,
    /// Bob's time less Alice's at the start. `rate` is how fast that changes, and `ramp` how
    /// fast the rate does.
    offset: i64,
    rate: f64,
    ramp: f64,
    window: i64,
    pair_rate: f64,
    accidental_rate: f64,
}

/// A logarithmic scale of 256 values.
struct Scale {
    lowest_octave: f64,
    steps_an_octave: f64,
}

impl Entry {
    /// Returns the entry nearest to `lock` that starts no earlier than `start`. A `window` that a
    /// setting gives is taken exactly, since it needs no bits.
    pub(super) fn of(lock: &Lock, start: i64, window: Option<i64>) -> Self {
        let start = (start.div_euclid(START_STEP) + 1) * START_STEP;
        let offset = lock.bobs_time(start) - start + lock.peak_offset as i64;
        let [_, rate, ramp] = lock.clock.moved_to(start).state;
        Self {
            start,
            offset: (offset + OFFSET_STEP / 2).div_euclid(OFFSET_STEP) * OFFSET_STEP,
            rate: (rate / RATE_STEP).round().clamp(-HINTED_RATE_STEPS, HINTED_RATE_STEPS)
                * RATE_STEP,
            ramp: (ramp / RAMP_STEP).round().clamp(-STEEP_RAMP_STEPS, STEEP_RAMP_STEPS) * RAMP_STEP,
            window: window.unwrap_or_else(|| WINDOW.round(lock.window as f64).ceil() as i64),
            pair_rate: PAIR_RATE.round(lock.pair_rate),
            accidental_rate: ACCIDENTAL_RATE.round(lock.accidental_rate),
        }
    }

    /// Starts the filter from these values alone.
    pub(super) fn lock(&self) -> Lock {
        let Self { start, offset, rate, ramp, window, pair_rate, accidental_rate } = *self;
        let ramp_error = if ramp == 0.0 { FIRST_RAMP } else { RAMP_STEP / 2.0 };
        let clock = |errors| Clock::new(start, offset, rate, errors).with_ramp(ramp, ramp_error);
        let mut lock = Lock {
            clock: clock([0.0; 2]),
            window,
            peak_offset: 0.0,
            pair_rate,
            accidental_rate,
            begins: i64::MIN,
            read: None,
        };
        // The prediction may be off by an eighth of the window at the start, and by as much more a
        // slice later.
        let error = (window as f64 / 8.0).max(OFFSET_STEP as f64);
        let seconds = lock.slice_length() as f64 / SECOND as f64;
        lock.clock = clock([error, (error / seconds).max(RATE_STEP)]);
        lock
    }

    /// Returns how many entries this is charged as. It is one, or two if its frequency or ramp
    /// does not fit its bits, or its times are too far from the sides' `origins` to fit theirs.
    pub(super) fn cost(&self, origins: [i64; 2]) -> u64 {
        let [alices, bobs] = origins.map(i128::from);
        let start = i128::from(self.start) - alices;
        let offset = i128::from(self.offset) - (bobs - alices);
        let fits = start < START_RANGE
            && offset.abs() < OFFSET_RANGE
            && self.rate.abs() <= RATE_STEPS * RATE_STEP
            && self.ramp.abs() <= RAMP_STEPS * RAMP_STEP;
        if fits { 1 } else { 2 }
    }
}

impl Scale {
    /// Returns the nearest of the scale's 256 values.
    fn round(&self, value: f64) -> f64 {
        let steps = (libm::log2(value) - self.lowest_octave) * self.steps_an_octave;
        // Anything that is not a positive number takes the lowest value.
        let step = steps.round() as u8;
        libm::exp2(self.lowest_octave + f64::from(step) / self.steps_an_octave)
    }
}
