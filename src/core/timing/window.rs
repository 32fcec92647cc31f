//! Choosing a coincidence window or a gate around a peak, from the time differences alone.

use crate::length::binary_entropy;

/// The error rate that true coincidences are assumed to have. Their real error rate must not
/// influence the window.
const PRIOR_ERROR_RATE: f64 = 0.02;

/// An interval of time differences.
#[derive(Clone, Copy)]
pub(super) struct Window {
    pub(super) middle: i64,
    /// The half-width: the window reaches this far on either side of its middle.
    pub(super) width: i64,
}

impl Window {
    /// Returns those of the `sorted` time differences that lie in the window.
    pub(super) fn of(self, sorted: &[i64]) -> &[i64] {
        let start = sorted.partition_point(|&value| value < self.middle - self.width);
        &sorted[start..sorted.partition_point(|&value| value <= self.middle + self.width)]
    }

    /// Returns the window of the half-width `width` that holds the most time differences.
    pub(super) fn densest(sorted: &[i64], width: i64) -> Self {
        let mut best = (0, 0);
        let mut end = 0;
        for (start, &first) in sorted.iter().enumerate() {
            while sorted.get(end).is_some_and(|&value| value <= first + 2 * width) {
                end += 1;
            }
            best = if end - start > best.0 {
                (end - start, (first + sorted[end - 1]) / 2)
            } else {
                best
            };
        }
        Self { middle: best.1, width }
    }

    /// Returns the window moved to the mean of the time differences that it holds.
    pub(super) fn centred(mut self, sorted: &[i64]) -> Self {
        for _ in 0..4 {
            let held = self.of(sorted);
            self.middle =
                held.iter().sum::<i64>().checked_div(held.len() as i64).unwrap_or(self.middle);
        }
        self
    }

    /// Returns the window that promises the most key, among those that hold 0 and reach no further
    /// than `most`. Accidentals are spread evenly, with `density` of them in each picosecond, and
    /// half of them are errors.
    pub(super) fn best(sorted: &[i64], density: f64, most: i64) -> Self {
        let edges: Vec<i64> = (0..64)
            .map(|step| (most as f64 * libm::pow(0.88, step.into())).ceil() as i64)
            .rev()
            .collect();
        let mut best = ([f64::MIN; 2], Self { middle: 0, width: most });
        for (&before, &after) in
            edges.iter().flat_map(|before| edges.iter().map(move |after| (before, after)))
        {
            let window = Self { middle: (after - before) / 2, width: (after + before + 1) / 2 };
            let all = window.of(sorted).len() as f64;
            let accidental = all.min(density * 2.0 * window.width as f64);
            let error_rate =
                PRIOR_ERROR_RATE + (0.5 - PRIOR_ERROR_RATE) * accidental / all.max(1.0);
            // If no window gives a key, the second figure picks the one in which the peak stands
            // out best.
            let merit = [
                (all * (1.0 - 2.1 * binary_entropy(error_rate))).max(0.0),
                (all - accidental) / all.max(1.0).sqrt(),
            ];
            best = if merit > best.0 { (merit, window) } else { best };
        }
        best.1
    }
}

/// Returns the evidence, in nats, that `count` is too high for a Poisson variable with this `mean`.
pub(super) fn evidence(count: usize, mean: f64) -> f64 {
    let count = count as f64;
    let mean = mean.max(1e-9);
    if count > mean { count * libm::log(count / mean) - count + mean } else { 0.0 }
}
