//! A tagger's step, and hiding in it what a delay would leave in the low digits of a time.

/// So many tags show the step.
pub(super) const SHOWING_TAGS: usize = 2048;

/// Where no step shows, one this long covers any that is too short to see.
const FINE: i64 = 32;
/// Bounds on a step in whole picoseconds, and on one that rounding has blurred.
const MAX_WHOLE: u64 = 10_000;
const MAX_BLURRED: f64 = 1000.0;
/// How far rounding each time can move a distance that has been subtracted twice over.
const BLUR: u64 = 4;

/// The step of the times as they were recorded, rounded up. A file's unit does not tell it: ticks
/// of 78.125 ps are often written as picoseconds.
///
/// Distances are multiples of the step, and so are the gaps between sorted distances, which are far
/// shorter. Two rounds of that leave a cluster at one step.
pub(super) fn of(times: &[i64]) -> i64 {
    let mut values: Vec<u64> = times.windows(2).map(|pair| pair[1].abs_diff(pair[0])).collect();
    let unit = values.iter().copied().fold(0, common_divisor).clamp(1, MAX_WHOLE);
    values.iter_mut().for_each(|value| *value /= unit);
    let mut all = values.clone();
    for _ in 0..2 {
        values.sort_unstable();
        values = values.windows(2).map(|pair| pair[1] - pair[0]).collect();
        all.extend(&values);
    }
    all.retain(|&value| value > BLUR);
    let Some(least) = all.iter().copied().min().filter(|&least| least > 2 * BLUR) else {
        return if unit > 1 { unit as i64 } else { FINE };
    };
    all.retain(|&value| value - least <= 2 * BLUR);
    let mean = all.iter().map(|&value| value as f64).sum::<f64>() / all.len() as f64;
    ((mean * unit as f64).min(MAX_BLURRED).ceil() as i64).max(unit as i64)
}

fn common_divisor(mut a: u64, mut b: u64) -> u64 {
    while b > 0 {
        (a, b) = (b, a % b);
    }
    a
}

/// Rounds to a multiple of `step`. With the sum of two uniform numbers added, neither the mean nor
/// the variance of the error depends on the time's low digits.
#[inline]
pub(super) fn dithered(time: i64, step: i64, random: u64) -> i64 {
    let [first, second] =
        [random >> 32, random & 0xffff_ffff].map(|half| ((half * step as u64) >> 32) as i64);
    (time + first + second - (step - 1) / 2).div_euclid(step) * step
}
