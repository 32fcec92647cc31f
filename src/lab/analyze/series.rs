//! Counts against time or position, in memory that does not grow with the run.

use std::ops::Range;

/// A series whose width is free merges its bins by tens when it has more than this many.
const MAX_FREE_BINS: usize = 4000;
/// The most bins of a width that the user has chosen.
pub(super) const MAX_FIXED_BINS: usize = 100_000;

/// `N` counts for each bin of equal width, from an origin on.
#[derive(Clone)]
pub(super) struct Series<const N: usize> {
    /// Where the first bin begins. Unless it is given, it is the first position that is counted.
    pub(super) origin: Option<i64>,
    pub(super) width: i64,
    is_fixed: bool,
    pub(super) bins: Vec<[u64; N]>,
    /// Whether a position lay beyond the last bin that a fixed width allows.
    pub(super) has_overflowed: bool,
    /// The bin that was used last, and the positions that it covers.
    current: (usize, i64, i64),
}

impl<const N: usize> Series<N> {
    pub(super) fn new(origin: Option<i64>, fixed_width: Option<i64>) -> Self {
        Self {
            origin,
            width: fixed_width.unwrap_or(1).max(1),
            is_fixed: fixed_width.is_some(),
            bins: Vec::new(),
            has_overflowed: false,
            current: (0, 0, 0),
        }
    }

    /// Returns the counts of the bin that holds `position`. Anything before the origin goes to the first.
    #[inline]
    pub(super) fn at(&mut self, position: i64) -> &mut [u64; N] {
        if !(self.current.1..self.current.2).contains(&position) {
            self.move_to(position);
        }
        &mut self.bins[self.current.0]
    }

    /// Adds to the count at the position `field` of each bin how much of the bin these `positions` cover.
    pub(super) fn cover(&mut self, positions: Range<i64>, field: usize) {
        let mut from = positions.start;
        while from < positions.end && !self.has_overflowed {
            self.at(from);
            let (bin, _, end) = self.current;
            self.bins[bin][field] += (end.min(positions.end) - from).max(0) as u64;
            from = end;
        }
    }

    /// Returns the counts between two positions. A bin that is partly inside counts by that part.
    pub(super) fn between(&self, start: f64, end: f64) -> [f64; N] {
        let [first, last] =
            [start, end].map(|at| (at - self.origin.unwrap_or(0) as f64) / self.width as f64);
        let mut sums = [0.0; N];
        for (number, bin) in
            self.bins.iter().enumerate().take(last.ceil() as usize).skip(first as usize)
        {
            let part = (last.min(number as f64 + 1.0) - first.max(number as f64)).max(0.0);
            sums.iter_mut().zip(bin).for_each(|(sum, &count)| *sum += part * count as f64);
        }
        sums
    }

    /// Merges bins by 1, 2 or 5 times a power of ten until there are at most `most`, unless the width is fixed.
    pub(super) fn coarsen_to(&mut self, most: usize) {
        let factors = (0..9).flat_map(|power| [1, 2, 5].map(|digit| digit * 10usize.pow(power)));
        let fits = |factor: &usize| self.is_fixed || self.bins.len().div_ceil(*factor) <= most;
        self.merge(factors.into_iter().find(fits).unwrap_or(1));
    }

    #[cold]
    fn move_to(&mut self, position: i64) {
        let origin = *self.origin.get_or_insert(position);
        let since = position.saturating_sub(origin).max(0);
        while !self.is_fixed && (since / self.width) as usize >= MAX_FREE_BINS {
            self.merge(10);
        }
        self.has_overflowed |= (since / self.width) as usize >= MAX_FIXED_BINS;
        let bin = ((since / self.width) as usize).min(MAX_FIXED_BINS - 1);
        if self.bins.len() <= bin {
            self.bins.resize(bin + 1, [0; N]);
        }
        let start = origin + bin as i64 * self.width;
        self.current = (bin, start, start.saturating_add(self.width));
    }

    fn merge(&mut self, factor: usize) {
        let sum = |bins: &[[u64; N]]| std::array::from_fn(|k| bins.iter().map(|bin| bin[k]).sum());
        self.bins = self.bins.chunks(factor).map(sum).collect();
        self.width = self.width.saturating_mul(factor as i64);
        self.current = (0, 0, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merging_loses_no_count_and_keeps_each_in_its_place() {
        let mut series = Series::<1>::new(Some(0), None);
        let positions = || (0..50_000).map(|step: i64| step * step);
        positions().for_each(|position| series.at(position)[0] += 1);
        assert!(series.bins.len() <= MAX_FREE_BINS);
        series.coarsen_to(30);
        assert_eq!(series.width, 100_000_000);
        for (number, bin) in (0..).zip(&series.bins) {
            assert_eq!(
                bin[0],
                positions().filter(|position| position / series.width == number).count() as u64
            );
        }
        assert_eq!(
            series.between(0.5e8, 2e8),
            [series.bins[0][0] as f64 / 2.0 + series.bins[1][0] as f64]
        );
    }
}
