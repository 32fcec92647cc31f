//! What the pairing has seen of the two clocks.

use std::ops::Range;

use super::track::{Lock, Slice};
use crate::secrecy::{Code, Finding};
use crate::timing::SECOND;

/// The most points that are kept for a chart of the drift.
const MAX_CHART_POINTS: usize = 1024;
/// The most locked intervals that are kept.
const MAX_INTERVALS: usize = 4096;
/// A finding says so if less than this share of a run was locked.
const USUAL_SHARE: f64 = 0.95;

/// The totals of one pairing, and what it measured of the two clocks.
#[derive(Default)]
pub struct Summary {
    /// The number of coincidences.
    pub pairs: u64,
    /// The number of accidentals that are expected for each picosecond of a window.
    density: f64,
    /// The time for which the lock held.
    locked: i64,
    intervals: Vec<Range<i64>>,
    /// The times of each side's first event and of its last, on its own clock.
    pub spans: [Range<i64>; 2],
    /// The finding that the hints did not describe the first lock.
    pub wrong_hint: Option<Finding>,
    /// The number of times that a lock began.
    pub locks: u32,
    /// The number of entries that the locks cost, under the rule for detector memory.
    pub(crate) entries: u64,
    /// The last lock.
    pub(crate) lock: Option<Lock>,
    stretch: Stretch,
    /// The finished stretch that has the most coincidences.
    longest: Stretch,
}

/// The offsets that one unbroken lock measured.
#[derive(Default)]
struct Stretch {
    /// Alice's time, and the clock's base, at the stretch's first slice.
    origin: Option<(i64, i64)>,
    /// The sums of 1, x, y, x² and xy over the slices, each weighted by its coincidences. Here x is
    /// the time in seconds and y is the offset.
    sums: [f64; 5],
    /// The filter's own rate, which serves for a stretch that is too short to fit a line to.
    rate: f64,
    chart_points: Vec<(f64, f64)>,
    slices: usize,
    /// One slice in every 2^`thinning` gives a point of the chart.
    thinning: u32,
}

/// Returns a finding if too little of a run of so many `seconds` was locked.
pub(crate) fn check_share(seconds: f64, locked_seconds: f64) -> Option<Finding> {
    (locked_seconds < USUAL_SHARE * seconds).then(|| {
        Code::LostClock.because(format!(
            "The clocks were locked for {locked_seconds:.3} s of {seconds:.3} s ({:.1}%), and any pairs in the rest \
             were left out. There the light was too weak, a clock jumped or changed its rate too fast, or \
             only one side was recording.",
            100.0 * locked_seconds / seconds
        ))
    })
}

impl Summary {
    /// Returns the length of the run, which is that of the longer recording.
    pub fn seconds(&self) -> f64 {
        let [alices, bobs] = self.spans.clone().map(|span| span.end.abs_diff(span.start));
        alices.max(bobs).max(self.locked as u64) as f64 / SECOND as f64
    }

    /// Returns the time for which the clocks were locked.
    pub fn locked_seconds(&self) -> f64 {
        self.locked as f64 / SECOND as f64
    }

    /// Returns the intervals of Alice's time in which the clocks were locked, in order. If there
    /// would be over 4,096, the shortest gaps between them are closed.
    pub fn locked_intervals(&self) -> &[Range<i64>] {
        &self.intervals
    }

    /// Returns the findings that a hint was wrong, and that part of the run was not locked.
    pub fn findings(&self) -> Vec<Finding> {
        let share = check_share(self.seconds(), self.locked_seconds());
        self.wrong_hint.iter().cloned().chain(share).collect()
    }

    /// Returns the half-width of the coincidence window.
    pub(crate) fn window(&self) -> i64 {
        self.lock.map_or(0, |lock| lock.window())
    }

    /// Returns the time difference up to which nearby events were listed.
    pub fn reach(&self) -> i64 {
        self.lock.map_or(0, |lock| lock.reach())
    }

    /// Returns the number of accidentals that are expected in a window of the half-width `width`.
    pub(crate) fn accidentals(&self, width: i64) -> f64 {
        self.density * 2.0 * width as f64
    }

    /// Returns the straight line that fits the offsets best. Its intercept is Bob's time less
    /// Alice's at her time 0, in ns, and its slope is in ppm.
    pub(crate) fn line(&self) -> (f64, f64) {
        let (at, base) = self.longest.origin.unwrap_or_default();
        let (offset, rate) = self.longest.fit();
        ((base as f64 + offset - rate * (at as f64 / SECOND as f64)) / 1e3, rate / 1e6)
    }

    /// Returns how far the offset strayed from the best straight line. Each point is a time in
    /// seconds from the lock's start, and a distance in ns.
    pub fn wander(&self) -> Vec<(f64, f64)> {
        let (offset, rate) = self.longest.fit();
        self.longest.chart_points.iter().map(|&(x, y)| (x, (y - offset - rate * x) / 1e3)).collect()
    }

    pub(super) fn add(&mut self, lock: &Lock, slice: &Slice, pairs: u64, times: Range<i64>) {
        self.locks += u32::from(self.stretch.origin.is_none());
        self.pairs += pairs;
        self.density += slice.density;
        self.lock = Some(*lock);
        self.add_interval(times);
        let stretch = &mut self.stretch;
        let clock = lock.clock;
        let (at, _) = *stretch.origin.get_or_insert((clock.at, clock.base));
        let x = (clock.at - at) as f64 / SECOND as f64;
        let y = slice.offset;
        if stretch.slices > 0 && stretch.chart_points.last().is_some_and(|last| last.0 == x) {
            return;
        }
        stretch
            .sums
            .iter_mut()
            .zip([1.0, x, y, x * x, x * y])
            .for_each(|(sum, term)| *sum += pairs as f64 * term);
        stretch.rate = clock.state[1];
        stretch
            .chart_points
            .extend(stretch.slices.is_multiple_of(1 << stretch.thinning).then_some((x, y)));
        stretch.slices += 1;
        if stretch.chart_points.len() == MAX_CHART_POINTS {
            stretch.chart_points = stretch.chart_points.iter().copied().step_by(2).collect();
            stretch.thinning += 1;
        }
    }

    fn add_interval(&mut self, times: Range<i64>) {
        let start = self.intervals.last().map_or(times.start, |last| last.end.max(times.start));
        if times.end <= start {
            return;
        }
        self.locked += times.end - start;
        match self.intervals.last_mut() {
            Some(last) if last.end == start => last.end = times.end,
            _ => self.intervals.push(start..times.end),
        }
        if self.intervals.len() > MAX_INTERVALS {
            let gap = |pair: &[Range<i64>]| pair[1].start - pair[0].end;
            let mut gaps: Vec<i64> = self.intervals.windows(2).map(gap).collect();
            let longest_closed = *gaps.select_nth_unstable(MAX_INTERVALS / 8).1;
            let mut left = MAX_INTERVALS / 4;
            self.intervals.dedup_by(|next, last| {
                let is_closed = left > 0 && next.start - last.end <= longest_closed;
                if is_closed {
                    last.end = next.end;
                    left -= 1;
                }
                is_closed
            });
        }
    }

    pub(super) fn end_stretch(&mut self) {
        let stretch = std::mem::take(&mut self.stretch);
        if stretch.sums[0] > self.longest.sums[0] {
            self.longest = stretch;
        }
    }
}

impl Stretch {
    /// Fits a line to the offsets. Returns the offset at the stretch's start, and its rate.
    fn fit(&self) -> (f64, f64) {
        let [_, x, y, xx, xy] = self.sums.map(|sum| sum / self.sums[0].max(1.0));
        let rate =
            if self.slices >= 3 && xx > x * x { (xy - x * y) / (xx - x * x) } else { self.rate };
        (y - rate * x, rate)
    }
}
