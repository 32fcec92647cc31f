//! The coarse search for the clocks. A stretch of Bob's events is correlated with all of Alice's by
//! FFT, once for each trial difference of frequency.

use rustfft::FftPlanner;
use rustfft::num_complex::Complex32;

use super::clock::Clock;
use super::failure::{Scan, seconds};
use super::fine::Candidate;
use super::hough::MAX_DRIFT;
use super::lookahead::between;
use crate::timing::{NANOSECOND, SECOND};

/// The number of bins in the stretch at each stage. The peak stands out in proportion to the square
/// root of that number, and the time taken grows at least in proportion to the number itself.
const BINS: [i64; 3] = [12_500, 50_000, 400_000];

const USUAL_BIN: i64 = 8000 * NANOSECOND;
const MAX_POINTS: i64 = 1 << 21;
/// A candidate peak must be this many standard deviations high.
const LEAST_HEIGHT: f32 = 4.0;
const MAX_CANDIDATES: usize = 16;

#[derive(Clone, Copy)]
struct Peak {
    height: f32,
    lag: i64,
    /// The number of its trial frequency.
    trial: i64,
}

/// Runs one stage of the search. Both sides must have events that span some time. Returns the
/// highest peaks, and what the stage has covered.
pub(super) fn search<A, B>(
    alices: &[(i64, A)],
    bobs: &[(i64, B)],
    stage: usize,
) -> (Vec<Candidate>, Scan) {
    let start = alices[0].0;
    let span = alices[alices.len() - 1].0 - alices[0].0;
    let bobs_start = bobs[0].0;
    let bobs_span = bobs[bobs.len() - 1].0 - bobs[0].0;
    // A bright source fills wide bins with so many events that refining them would take long.
    let bin = USUAL_BIN.min(4 * span / alices.len() as i64).max(span / 1_000_000);
    let length = (BINS[stage] * bin).min(bobs_span).max(1);
    let bin = (length / BINS[stage]).max((span + length) / (MAX_POINTS - 1024) + 1);
    // Alice's events may span less than Bob's, and the stretch must lie among them.
    let first = bobs_start + (bobs_span.min(span) - length).max(0) / 2;
    let middle = first + length / 2;
    let bobs = between(bobs, first..first + length + 1);
    let bins = (length / bin + 1) as usize;
    let least_points = (span / bin) as usize + bins + 256;
    // These multiples of a power of two all have fast transforms.
    let unit = least_points.next_power_of_two() / 16;
    let sizes = [9, 10, 12].into_iter().map(|units| units * unit);
    let points = sizes.filter(|&size| size >= least_points).min().unwrap_or(16 * unit);

    let mut planner = FftPlanner::new();
    let forward = planner.plan_fft_forward(points);
    let inverse = planner.plan_fft_inverse(points);
    let mut scratch = vec![
        Complex32::ZERO;
        forward.get_inplace_scratch_len().max(inverse.get_inplace_scratch_len())
    ];
    let mut spectrum = vec![Complex32::ZERO; points];
    alices.iter().for_each(|event| spectrum[((event.0 - start) / bin) as usize].re += 1.0);
    remove_mean(&mut spectrum[..=(span / bin) as usize]);
    forward.process_with_scratch(&mut spectrum, &mut scratch);
    // Light whose brightness varies slowly would raise broad hills, so the low frequencies are
    // removed.
    spectrum[..points / 128].fill(Complex32::ZERO);
    spectrum[points - points / 128..].fill(Complex32::ZERO);

    let trials = (MAX_DRIFT * bins as f64).round() as i64;
    let mut peaks = Vec::new();
    let mut work = vec![Complex32::ZERO; points];
    // Two trials share a transform, as its real and its imaginary part.
    for trial in (-trials..=trials).step_by(2) {
        crate::cores::checkpoint();
        work.fill(Complex32::ZERO);
        for (trial, unit) in [(trial, Complex32::ONE), (trial + 1, -Complex32::I)] {
            let position = |time: i64| {
                (time - first) as f64 / bin as f64
                    - trial as f64 * (time - middle) as f64 / length as f64
            };
            bobs.iter().for_each(|event| {
                work[(position(event.0) as i64).rem_euclid(points as i64) as usize] += unit
            });
        }
        remove_mean(&mut work[..bins]);
        forward.process_with_scratch(&mut work, &mut scratch);
        work.iter_mut().zip(&spectrum).for_each(|(bobs, alices)| *bobs = alices * bobs.conj());
        inverse.process_with_scratch(&mut work, &mut scratch);
        add_peaks(&work, bins, trial, |value| value.re, &mut peaks);
        add_peaks(&work, bins, trial + 1, |value| value.im, &mut peaks);
        keep_highest(&mut peaks);
    }

    let candidate = |peak: &Peak| {
        let at = start + peak.lag * bin + bin / 2 + (middle - first);
        let shrink = (peak.trial * bin) as f64 / length as f64;
        let rate = shrink / (1.0 - shrink) * SECOND as f64;
        Candidate { clock: Clock::new(at, middle - at, rate, [0.0; 2]), length, bin }
    };
    let accidentals = 2.0 * bin as f64 * bobs.len() as f64 * alices.len() as f64 / span as f64;
    let chance = (2.0 * libm::log(points as f64 * (2 * trials + 1) as f64) - 8.0).sqrt();
    let scan = Scan {
        offset: seconds(span / 2),
        drift_ppm: 1e6 * MAX_DRIFT as f32,
        stretch: seconds(length),
        pair_rate: (chance * accidentals.sqrt()).max(10.0) as f32 / seconds(length),
    };
    (peaks.iter().map(candidate).collect(), scan)
}

fn remove_mean(values: &mut [Complex32]) {
    let mean = values.iter().sum::<Complex32>() / values.len() as f32;
    values.iter_mut().for_each(|value| *value -= mean);
}

/// Adds the high points of `correlation` to `peaks`. A peak may lie across two bins, so neighbours
/// are summed. The last `bins` lags are negative.
fn add_peaks(
    correlation: &[Complex32],
    bins: usize,
    trial: i64,
    part: impl Fn(Complex32) -> f32,
    peaks: &mut Vec<Peak>,
) {
    let points = correlation.len();
    let sums = || correlation.windows(2).map(|pair| part(pair[0] + pair[1]));
    // Where the two recordings do not overlap there is no noise. Each square is therefore weighted
    // by itself, so that those lags do not lower the estimate.
    let squares = sums().step_by(8).map(|sum| f64::from(sum) * f64::from(sum));
    let (second, fourth) = squares
        .fold((0.0, 0.0), |(second, fourth), square| (second + square, fourth + square * square));
    let mean_square = second / (points / 8) as f64;
    let deviation = (fourth / second / 3.0).max(mean_square).min(2.0 * mean_square).sqrt() as f32;
    let high = sums().enumerate().filter(|&(_, sum)| sum > LEAST_HEIGHT * deviation);
    let lag = |position: usize| {
        position as i64 - if position >= points - bins { points as i64 } else { 0 }
    };
    peaks.extend(high.map(|(position, sum)| Peak {
        height: sum / deviation,
        lag: lag(position),
        trial,
    }));
}

/// Keeps the highest peaks, and each only once. One peak shows under many trial frequencies, and is
/// smeared more widely the further they are off.
fn keep_highest(peaks: &mut Vec<Peak>) {
    peaks.sort_unstable_by(|a, b| b.height.total_cmp(&a.height));
    let mut kept: Vec<Peak> = Vec::new();
    for &peak in peaks.iter() {
        let is_same = |higher: &Peak| {
            (higher.lag - peak.lag).abs() <= 2 + (higher.trial - peak.trial).abs() / 2
        };
        if kept.len() < MAX_CANDIDATES && !kept.iter().any(is_same) {
            kept.push(peak);
        }
    }
    *peaks = kept;
}
