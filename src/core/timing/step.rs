//! Estimating a time tagger's step, the spacing of the times that it can record, from its times.

/// The number of time tags that it takes to show the step.
pub(super) const SHOWING_TAGS: usize = 2048;

/// The longest step, in picoseconds.
pub(super) const MAX: u64 = 100_000;
/// How far the rounding of the times can move a distance after two rounds of subtraction.
const BLUR: u64 = 4;
/// The number of values that make a cluster. A few time tags off the lattice cannot put so many
/// together.
const CLUSTER: usize = 8;

/// Estimates the step of the times as they were recorded. The result is about right, or too long. A
/// file's unit does not tell the step: ticks of 78.125 ps are often written as picoseconds.
///
/// Distances between times are multiples of the step. So are the gaps between the sorted distances,
/// which are far shorter. Two rounds of that leave a cluster of values at one step.
pub(super) fn of(times: &[i64]) -> i64 {
    let mut values: Vec<u64> = times.windows(2).map(|pair| pair[1].abs_diff(pair[0])).collect();
    let mut units: Vec<_> =
        values.chunks(32).map(|some| some.iter().copied().fold(0, common_divisor)).collect();
    units.sort_unstable();
    let unit = units.get(units.len() / 2).map_or(1, |&unit| unit.clamp(1, MAX));
    values.retain(|value| value.is_multiple_of(unit));
    values.iter_mut().for_each(|value| *value /= unit);
    let mut all = values.clone();
    for _ in 0..2 {
        values.sort_unstable();
        values = values.windows(2).map(|pair| pair[1] - pair[0]).collect();
        all.extend(&values);
    }
    all.retain(|&value| value > BLUR);
    all.sort_unstable();
    let cluster = all.windows(CLUSTER).position(|near| near[CLUSTER - 1] - near[0] <= BLUR);
    let from = &all[cluster.unwrap_or(0)..];
    let Some(&least) = from.first().filter(|&&least| least > 2 * BLUR) else {
        return assumed_step(unit);
    };
    let near = &from[..from.partition_point(|&value| value - least <= 2 * BLUR)];
    let mean = near.iter().map(|&value| value as f64).sum::<f64>() / near.len() as f64;
    (mean * unit as f64).min(MAX as f64).ceil() as i64
}

/// Returns the step to assume for times that take every value of their unit. A unit that is a power
/// of ten may be only how they were written, and may hide a step of a few units.
fn assumed_step(unit: u64) -> i64 {
    match unit as i64 {
        1 => 32,
        10 => 160,
        unit @ (100 | 1000) => 4 * unit,
        unit => unit,
    }
}

fn common_divisor(mut a: u64, mut b: u64) -> u64 {
    while b > 0 {
        (a, b) = (b, a % b);
    }
    a
}
