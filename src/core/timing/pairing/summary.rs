//! What the pairing has seen of the two clocks.

use super::track::{Lock, Slice};
use crate::timing::SECOND;

/// No more points of the drift are kept.
const MAX_KNOTS: usize = 1024;

#[derive(Default)]
pub struct Summary {
    pub pairs: u64,
    /// Those expected by chance, for each picosecond of a window.
    density: f64,
    /// The time for which the lock held.
    pub(crate) seconds: f64,
    /// How often a lock began.
    pub locks: u32,
    /// Under the rule for detector memory: the entries that the locks cost.
    pub(crate) entries: u64,
    /// The last.
    pub(crate) lock: Option<Lock>,
    stretch: Stretch,
    /// That with the most pairs.
    longest: Stretch,
}

/// The offsets that one unbroken lock measured.
#[derive(Default)]
struct Stretch {
    /// Alice's time and the clock's base at its first slice.
    origin: Option<(i64, i64)>,
    /// Over seconds x and offsets y, weighted by pairs: the sums of 1, x, y, x² and xy.
    sums: [f64; 5],
    /// The filter's own rate, for a stretch too short to fit.
    rate: f64,
    knots: Vec<(f64, f64)>,
    slices: usize,
    /// One slice in two to this power gives a knot.
    thinning: u32,
}

impl Summary {
    /// The half-width.
    pub(crate) fn window(&self) -> i64 {
        self.lock.map_or(0, |lock| lock.window())
    }

    /// Near misses have been given this far out.
    pub fn reach(&self) -> i64 {
        self.lock.map_or(0, |lock| lock.reach())
    }

    /// Those expected by chance within a `width` each way.
    pub(crate) fn accidentals(&self, width: i64) -> f64 {
        self.density * 2.0 * width as f64
    }

    /// The straight line that fits best: Bob's time less Alice's at her time 0, in ns, and its slope, in ppm.
    pub(crate) fn line(&self) -> (f64, f64) {
        let (at, base) = self.longest.origin.unwrap_or_default();
        let (offset, rate) = self.longest.fit();
        ((base as f64 + offset - rate * (at as f64 / SECOND as f64)) / 1e3, rate / 1e6)
    }

    /// How far the offset was from that line, in ns, at some seconds from the lock's start.
    pub fn wander(&self) -> Vec<(f64, f64)> {
        let (offset, rate) = self.longest.fit();
        self.longest.knots.iter().map(|&(x, y)| (x, (y - offset - rate * x) / 1e3)).collect()
    }

    pub(super) fn add(&mut self, lock: &Lock, slice: &Slice, pairs: u64, length: i64) {
        self.locks += u32::from(self.stretch.origin.is_none());
        self.pairs += pairs;
        self.density += slice.density;
        self.lock = Some(*lock);
        self.seconds += length as f64 / SECOND as f64;
        let stretch = &mut self.stretch;
        let clock = lock.clock;
        let (at, _) = *stretch.origin.get_or_insert((clock.at, clock.base));
        let x = (clock.at - at) as f64 / SECOND as f64;
        let y = slice.offset;
        if stretch.slices > 0 && stretch.knots.last().is_some_and(|last| last.0 == x) {
            return;
        }
        stretch
            .sums
            .iter_mut()
            .zip([1.0, x, y, x * x, x * y])
            .for_each(|(sum, term)| *sum += pairs as f64 * term);
        stretch.rate = clock.state[1];
        stretch
            .knots
            .extend(stretch.slices.is_multiple_of(1 << stretch.thinning).then_some((x, y)));
        stretch.slices += 1;
        if stretch.knots.len() == MAX_KNOTS {
            stretch.knots = stretch.knots.iter().copied().step_by(2).collect();
            stretch.thinning += 1;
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
    /// The offset at its start, and the rate.
    fn fit(&self) -> (f64, f64) {
        let [_, x, y, xx, xy] = self.sums.map(|sum| sum / self.sums[0].max(1.0));
        let rate =
            if self.slices >= 3 && xx > x * x { (xy - x * y) / (xx - x * x) } else { self.rate };
        (y - rate * x, rate)
    }
}
