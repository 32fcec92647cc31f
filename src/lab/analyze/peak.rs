//! One detector's timing peak.

use super::Histogram;

/// The number of fine bins on either side of 0.
const HALF: i64 = 1 << 13;
/// A histogram that is shown has about this many bins.
const SHOWN_BINS: usize = 80;
/// The background is measured in the emptiest of this many parts of the reach.
const PARTS: usize = 8;

/// Time differences, in picoseconds.
#[derive(Clone)]
pub(super) struct Peak {
    /// A fine bin is 2 to this power wide.
    shift: u32,
    fine: Vec<u64>,
    /// All time differences lie within this of 0.
    reach: i64,
    /// The number of those that lie outside the fine bins.
    outside: u64,
}

impl Peak {
    /// Expects time differences within `reach` of 0, in a peak of about this half-`width`.
    pub(super) fn new(width: i64, reach: i64) -> Self {
        let shift = (width / 256).max(1).ilog2();
        Self { shift, fine: vec![0; 2 * HALF as usize], reach, outside: 0 }
    }

    #[inline]
    pub(super) fn add(&mut self, time_difference: i64) {
        match self.fine.get_mut(((time_difference >> self.shift) + HALF) as usize) {
            Some(count) => *count += 1,
            None => self.outside += 1,
        }
    }

    /// Returns the histogram within `reach` of 0. Its bins are no narrower than the steps between the times.
    pub(super) fn histogram(&self, reach: i64) -> Histogram {
        let half = (reach.min(self.reach) >> self.shift).clamp(1, HALF);
        let fine = &self.fine[(HALF - half) as usize..(HALF + half) as usize];
        let merged = fine.len().div_ceil(SHOWN_BINS);
        Histogram {
            start_ns: -(half << self.shift) as f64 / 1e3,
            bin_ns: (merged << self.shift) as f64 / 1e3,
            counts: fine.chunks_exact(merged).map(|bins| bins.iter().sum()).collect(),
        }
    }

    /// Returns the count for each picosecond away from the peak.
    pub(super) fn background(&self) -> f64 {
        let covered = HALF << self.shift;
        if self.reach > 2 * covered {
            return self.outside as f64 / (2 * (self.reach - covered)) as f64;
        }
        let half = (self.reach >> self.shift).clamp(PARTS as i64, HALF);
        let fine = &self.fine[(HALF - half) as usize..(HALF + half) as usize];
        let part = fine.len() / PARTS;
        // The two ends are the furthest from the peak, unless it has a tail.
        let ends = [&fine[..part], &fine[fine.len() - part..]].map(|bins| bins.iter().sum::<u64>());
        ends[0].min(ends[1]) as f64 / (part << self.shift) as f64
    }

    /// Returns the full width at half of the maximum, in ns, of a peak that lies within `reach` of 0.
    pub(super) fn fwhm_ns(&self, reach: i64) -> Option<f64> {
        const LEAST_HEIGHT: f64 = 20.0;
        let histogram = self.histogram(reach);
        let floor = self.background() * histogram.bin_ns * 1e3;
        // Three bins together steady the height, and widen the peak by their own spread.
        let smooth = |three: &[u64]| (three[0] + 2 * three[1] + three[2]) as f64 / 4.0 - floor;
        let heights: Vec<f64> = histogram.counts.windows(3).map(smooth).collect();
        let half = heights.iter().copied().fold(0.0, f64::max) / 2.0;
        let first = heights.iter().position(|&height| height >= half).filter(|&first| first > 0)?;
        let last = heights
            .iter()
            .rposition(|&height| height >= half)
            .filter(|&last| last + 1 < heights.len())?;
        let beyond = |inside: usize, outside: usize| {
            (heights[inside] - half) / (heights[inside] - heights[outside])
        };
        let bins = (last - first) as f64 + beyond(first, first - 1) + beyond(last, last + 1);
        let smoothing = 8.0 * std::f64::consts::LN_2 * (0.5 + 1.0 / 12.0);
        (2.0 * half >= LEAST_HEIGHT)
            .then(|| (bins * bins - smoothing).max(1.0).sqrt() * histogram.bin_ns)
    }
}
