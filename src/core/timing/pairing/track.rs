//! Tracking the coincidence peak through one slice of time after another.

use super::clock::{Clock, MAX_NEAR, NearbyPair};
use super::lookahead::between;
use crate::timing::window::{Window, evidence};
use crate::timing::{NANOSECOND, SECOND};

/// A slice must show its peak with this much evidence, in nats, or it is dropped.
const SHOWN: f64 = 7.0;
/// The lock is lost if the standard error of the offset grows beyond this.
const MAX_ERROR: f64 = 250.0 * NANOSECOND as f64;
/// The lock is also lost if this many slices in a row show no peak.
pub(super) const MAX_FAILURES: usize = 4;

/// All that is known about two clocks, from which a later batch can go on.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Lock {
    pub(super) clock: Clock,
    pub(super) window: i64,
    /// The distance from the middle of the window to the mean of the peak.
    pub(super) peak_offset: f64,
    pub(super) pair_rate: f64,
    pub(super) accidental_rate: f64,
    /// The time at which the peak begins. Earlier times showed none.
    pub(super) begins: i64,
    /// The latest time of each side on which the lock depends, if it may be carried into later
    /// clicks without being charged as an entry.
    pub(super) read: Option<[i64; 2]>,
}

/// The nearby pairs of events in the latest slice, and what they showed.
#[derive(Default)]
pub(super) struct Slice {
    near: Vec<NearbyPair>,
    sorted: Vec<i64>,
    /// The offset that the slice measured, relative to the clock's base.
    pub(super) offset: f64,
    /// The number of accidentals that it should have, for each picosecond of a window.
    pub(super) density: f64,
    /// Nearby events are listed at least up to this time difference.
    pub(super) least_reach: i64,
}

impl Lock {
    /// Returns the lock for batches that do not directly follow its own. Eve may have chosen those,
    /// so it costs an entry there.
    pub(crate) fn after_a_gap(self) -> Self {
        Self { read: None, ..self }
    }

    /// Returns the half-width of the corridor for the slice that ends at `end`, or `None` if the
    /// clock is too uncertain.
    pub(super) fn corridor(&self, end: i64) -> Option<i64> {
        let error = self.clock.moved_to(end).error();
        (error <= MAX_ERROR).then(|| 2 * self.window + 5 * error as i64)
    }

    pub(super) fn window(&self) -> i64 {
        self.window
    }

    /// Returns the time difference up to which nearby events are always listed.
    pub(super) fn reach(&self) -> i64 {
        (3 * self.window).max(10 * NANOSECOND)
    }

    pub(super) fn bobs_time(&self, alices: i64) -> i64 {
        self.clock.bobs_time(alices)
    }

    /// Returns a time on Bob's clock before which no event can be the partner of one of Alice's
    /// from `time` on.
    pub(super) fn first_partner(&self, time: i64) -> i64 {
        self.bobs_time(time) - self.reach() - 8 * MAX_ERROR as i64
    }

    /// Returns a time on Bob's clock after which no event can be the partner of one of Alice's up
    /// to `time`.
    pub(super) fn last_partner(&self, time: i64) -> i64 {
        self.bobs_time(time) + self.reach() + 8 * MAX_ERROR as i64
    }

    /// Returns the time at which pairing begins, if Alice's events begin at `first`. Any later
    /// batch begins at its own first event.
    pub(super) fn resumes_at(&mut self, first: i64) -> i64 {
        first.max(std::mem::replace(&mut self.begins, i64::MIN))
    }

    /// Returns the length of the next slice. It is short enough to follow a ramp, but has enough
    /// pairs for the peak to stand out.
    pub(super) fn slice_length(&self) -> i64 {
        let pairs = (0.05 * self.pair_rate).min(2000.0).max(self.needed_pairs());
        ((pairs / self.pair_rate).clamp(1e-5, 2.0) * SECOND as f64) as i64
    }

    fn needed_pairs(&self) -> f64 {
        16.0 + 80.0 * self.accidental_rate * 2.0 * self.window as f64 / self.pair_rate
    }
}

impl Slice {
    pub(super) fn near(&self) -> &[NearbyPair] {
        &self.near
    }

    /// Returns whether there were more nearby pairs of events than could be listed.
    pub(super) fn is_crowded(&self) -> bool {
        self.near.len() == MAX_NEAR
    }

    /// Lists a slice's nearby pairs of events, and corrects the clock by them. With a `corridor`,
    /// it lists all that lie in the corridor.
    ///
    /// Returns whether the slice is kept, so that its events may be paired. A slice that is too
    /// short to show a peak, such as the last, is kept if it `follows` one that did.
    pub(super) fn measure<A, B>(
        &mut self,
        lock: &mut Lock,
        alices: &[(i64, A)],
        bobs: &[(i64, B)],
        corridor: Option<i64>,
        follows: bool,
    ) -> bool {
        self.near.clear();
        let (Some(first), Some(last)) = (alices.first(), alices.last()) else { return false };
        let bobs_span = bobs.first().zip(bobs.last()).map_or(0..0, |(first, last)| first.0..last.0);
        // Only the part of the slice that both sides have recorded counts.
        let [start, end] = [first.0, last.0]
            .map(|time| lock.bobs_time(time).clamp(bobs_span.start, bobs_span.end));
        let middle = first.0
            + (start + (end - start) / 2 - lock.bobs_time(first.0)).clamp(0, last.0 - first.0);
        let mut clock = lock.clock.moved_to(middle);
        let error = clock.error();
        let reach = match corridor {
            Some(half_width) => half_width,
            None if error <= MAX_ERROR => lock.reach().max(self.least_reach) + 5 * error as i64,
            None => return false,
        };
        lock.clock.list(alices, bobs, reach, &mut self.near);
        self.density = alices.len() as f64 * between(bobs, start..end + 1).len() as f64
            / (last.0 - first.0 + 1) as f64;

        let is_sure = 4.0 * error < lock.window as f64;
        let mut window = Window { middle: 0, width: lock.window };
        if !is_sure {
            self.sorted.clear();
            self.sorted.extend(
                self.near.iter().map(|near| near.time_difference).filter(|time_difference| {
                    time_difference.abs() <= lock.window + 5 * error as i64
                }),
            );
            self.sorted.sort_unstable();
            window.middle = Window::densest(&self.sorted, lock.window).centred(&self.sorted).middle
                - lock.peak_offset as i64;
        }
        let within = self
            .near
            .iter()
            .map(|near| (near.time_difference - window.middle) as f64)
            .filter(|time_difference| time_difference.abs() <= window.width as f64);
        let (count, sum, squares) =
            within.fold((0, 0.0, 0.0), |(count, sum, squares), time_difference| {
                (count + 1, sum + time_difference, squares + time_difference * time_difference)
            });
        let accidentals = self.density * 2.0 * window.width as f64;
        let pairs = count as f64 - accidentals;
        let seconds = (end - start + 1) as f64 / SECOND as f64;
        let trials = libm::log1p(5.0 * error / window.width as f64);
        if count < 4 || evidence(count, accidentals) < SHOWN + trials {
            self.offset = lock.clock.state[0];
            return follows && is_sure && lock.pair_rate * seconds < lock.needed_pairs() / 2.0;
        }

        let time_difference = window.middle as f64 + sum / pairs - lock.peak_offset;
        self.offset = clock.state[0] + time_difference;
        let moved = clock.correct(time_difference, squares / (pairs * pairs) + 100.0) as i64;
        self.near.iter_mut().for_each(|near| near.time_difference -= moved);
        let weight = 0.2 * (seconds * SECOND as f64 / lock.slice_length() as f64).min(1.0);
        lock.pair_rate += weight * (pairs / seconds - lock.pair_rate);
        lock.accidental_rate += weight * (self.density / seconds - lock.accidental_rate);
        lock.clock = clock;
        true
    }
}
