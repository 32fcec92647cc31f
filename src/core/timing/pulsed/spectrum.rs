//! Finding the frequency and the phase of a pulse clock in a short stretch of ticks.

use std::f64::consts::{PI, TAU};

use rustfft::FftPlanner;
use rustfft::num_complex::Complex64;

const MAX_POINTS: usize = 1 << 22;
const LEAST_POINTS: usize = 1024;
/// A spectral line needs this much evidence, in nats.
const SURE: f64 = 60.0;

/// The count of pulses as a straight line. It passes through `count` at the time `at`, and rises by
/// `rate` pulses in a picosecond.
#[derive(Clone, Copy)]
pub(super) struct Line {
    pub(super) at: i64,
    pub(super) count: f64,
    pub(super) rate: f64,
}

/// A search for one spectral line.
pub(super) struct LineSearch<'a> {
    ticks: &'a [i64],
    rate: f64,
    /// The number of points of its FFT, which is a measure of its cost.
    pub(super) points: usize,
    /// The number of the spectrum's steps that are searched on either side of `rate`.
    reach: i64,
}

impl Line {
    #[inline]
    pub(super) fn count_at(&self, time: i64) -> f64 {
        self.count + (time - self.at) as f64 * self.rate
    }
}

impl<'a> LineSearch<'a> {
    /// Plans a search of some `ticks` for a rate that differs from `rate` by at most the share `drift`.
    pub(super) fn new(ticks: &'a [i64], rate: f64, drift: f64) -> Self {
        let longest = MAX_POINTS as f64 / (8.0 * drift * rate);
        let ticks = &ticks[..ticks.partition_point(|tick| ((tick - ticks[0]) as f64) < longest)];
        let cycles = drift * rate * span_of(ticks);
        let points = ((8.0 * cycles) as usize).next_power_of_two().max(LEAST_POINTS);
        // A short stretch cannot tell rates apart well, and the rate that is expected may come from one.
        Self { ticks, rate, points, reach: ((2.0 * cycles) as i64 + 1).max(4) }
    }

    /// Mixes the ticks down by the expected rate, and looks for one line in their spectrum.
    pub(super) fn run(self) -> Option<Line> {
        let Self { ticks, rate, points, reach } = self;
        let span = span_of(ticks);
        let mut spectrum = vec![Complex64::ZERO; points];
        for time in ticks.iter().map(|tick| (tick - ticks[0]) as f64) {
            spectrum[(time / span * (points / 2) as f64) as usize] += turn(time * rate);
        }
        FftPlanner::new().plan_fft_forward(points).process(&mut spectrum);
        let power = |step: &i64| {
            spectrum[step.rem_euclid(points as i64) as usize].norm_sqr() / ticks.len() as f64
        };
        let step = (-reach..=reach).max_by(|a, b| power(a).total_cmp(&power(b)))?;
        let rate = rate - step as f64 / (2.0 * span);
        let at = ticks[ticks.len() / 2];
        let (phase, _) = mean_phase(ticks.iter().map(|tick| (tick - at) as f64 * rate));
        (power(&step) > SURE && rate > 0.0).then_some(Line { at, count: -phase, rate })
    }
}

/// Returns the mean of some phases, in periods, and the evidence that they are not spread evenly.
pub(super) fn mean_phase(phases: impl ExactSizeIterator<Item = f64>) -> (f64, f64) {
    let count = phases.len().max(1) as f64;
    let sum: Complex64 = phases.map(turn).sum();
    (sum.arg() / TAU, sum.norm_sqr() / count)
}

/// Returns the nearest whole number, for a `count` below 2^51. It needs no call to the C library.
#[inline]
pub(super) fn nearest(count: f64) -> f64 {
    const WITHOUT_FRACTION: f64 = (3u64 << 51) as f64;
    (count + WITHOUT_FRACTION) - WITHOUT_FRACTION
}

/// Returns the point of the unit circle at a `phase` in periods, to within 1e-3. It is exact to many more
/// digits near a whole number, and far faster than a sine and a cosine.
#[inline]
fn turn(phase: f64) -> Complex64 {
    let half = PI * (phase - nearest(phase)).clamp(-0.5, 0.5);
    let square = half * half;
    let sine = half * (1.0 + square * (-1.0 / 6.0 + square * (1.0 / 120.0 - square / 5040.0)));
    let tail = 1.0 / 24.0 + square * (-1.0 / 720.0 + square / 40_320.0);
    let cosine = 1.0 + square * (-0.5 + square * tail);
    Complex64::new(1.0 - 2.0 * sine * sine, 2.0 * sine * cosine)
}

fn span_of(ticks: &[i64]) -> f64 {
    (ticks[ticks.len() - 1] - ticks[0] + 1) as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fast_turn_is_close_to_the_true_one() {
        for phase in (-3000..3000).map(|step| f64::from(step) / 997.0 + 1e9) {
            assert!((turn(phase) - Complex64::cis(TAU * phase.fract())).norm() < 1e-3, "{phase}");
        }
    }
}
