//! Sorting a passive receiver's clicks by what its detectors' memory can tell Eve of them.
//!
//! With T the guard time and g the timing spread, a click at time t is
//! - *isolated* if no other lies in [t - T, t + T]. Only these make key.
//! - a *cross click* if none lies in [t - T, t - g), and the other arm has one in [t - g, t + T].
//!   Their number bounds how many isolated clicks Eve probed without being noticed.
//!
//! `docs/internals/detectors.md` has the rule and its proof.

use super::TOGETHER;
use super::channels::{BRIGHT, CROSS, Mask, SYNC, is_in_x};
use super::memory::DetectorMemory;
use super::recovery::RepeatCounts;
use crate::bits::WipedVec;

/// The classifier of the clicks of one unbroken recording.
pub(super) struct Isolation {
    memory: DetectorMemory,
    /// How far a click from outside the recording may lie inside its ends. A recording is cut by
    /// the time tagger's own times, from which unequal delays are then subtracted.
    pub(super) ragged_edge: i64,
    /// The clicks that are yet to be classified, preceded by those of the guard time before them.
    held: WipedVec<(i64, Mask)>,
    /// The number of clicks at the front of `held` that have been classified.
    sorted: usize,
    /// Clicks up to this time are too near the recording's start to be classified.
    settled: Option<i64>,
    pub(super) clicks: u64,
    pub(super) isolated: u64,
    pub(super) crossed: u64,
    pub(super) repeat_counts: Box<RepeatCounts>,
}

impl Isolation {
    pub(super) fn new(memory: DetectorMemory) -> Self {
        Self {
            memory,
            ragged_edge: 0,
            held: WipedVec::new(),
            sorted: 0,
            settled: None,
            clicks: 0,
            isolated: 0,
            crossed: 0,
            repeat_counts: Box::new(RepeatCounts::new()),
        }
    }

    /// Returns the number of clicks that it keeps in memory.
    pub(super) fn held(&self) -> usize {
        self.held.len()
    }

    /// Takes the next clicks, in the order of their times. An isolated click goes to `out` with its
    /// detector, and a cross click with [`CROSS`] and its arm. A [`BRIGHT`] marks where three
    /// detectors clicked together.
    ///
    /// A click is classified only once a later one lies beyond its guard time and the ragged
    /// edge. So the clicks within that time of the recording's end are never given out.
    pub(super) fn push(&mut self, clicks: &[(i64, Mask)], out: &mut WipedVec<(i64, Mask)>) {
        let before = self.held.len();
        self.held.extend(clicks.iter().copied());
        if clicks.iter().any(|click| click.1 == SYNC) {
            out.extend(self.held.extract_if(before, |click| click.1 == SYNC));
        }
        self.clicks += (self.held.len() - before) as u64;
        self.repeat_counts.count(&self.held[before.saturating_sub(1)..]);
        let DetectorMemory { guard, settling, .. } = self.memory;
        let held = &self.held[..];
        let Some(&(latest, _)) = held.last() else { return };
        let settled = *self.settled.get_or_insert(held[0].0 + settling + self.ragged_edge);
        let first = self.sorted.max(held.partition_point(|click| click.0 <= settled));
        let end = held.partition_point(|click| click.0 < latest - guard - self.ragged_edge);

        let mut cluster = Cluster::default();
        for position in first..end {
            let (time, mask) = held[position];
            let since =
                position.checked_sub(1).map_or(i64::MAX, |previous| time - held[previous].0);
            if since > guard && held[position + 1].0 - time > guard {
                self.isolated += 1;
                out.push((time, mask));
                continue;
            }
            if since > TOGETHER && is_bright(&held[position..]) {
                out.push((time, BRIGHT));
            }
            if cluster.is_cross_click(held, position, self.memory) {
                self.crossed += 1;
                out.push((time, CROSS | if is_in_x(mask) { 0b0100 } else { 0b0001 }));
            }
        }

        let end = end.max(self.sorted);
        let forgotten = held.partition_point(|click| click.0 < held[end].0 - guard);
        self.held.remove_first(forgotten);
        self.sorted = end - forgotten;
    }
}

/// Positions among the held clicks. They only move forwards, so that dense clicks do not take
/// quadratic time.
#[derive(Default)]
struct Cluster {
    /// The position of the first click from t - g on.
    simultaneous: usize,
    /// The position of each arm's first click from t - g on.
    of_arm: [usize; 2],
}

impl Cluster {
    fn is_cross_click(
        &mut self,
        held: &[(i64, Mask)],
        position: usize,
        memory: DetectorMemory,
    ) -> bool {
        let (time, mask) = held[position];
        while held[self.simultaneous].0 < time - memory.spread {
            self.simultaneous += 1;
        }
        let earlier = self.simultaneous.checked_sub(1).map(|previous| held[previous].0);
        if earlier.is_some_and(|earlier| earlier >= time - memory.guard) {
            return false;
        }
        let other_is_x = !is_in_x(mask);
        let other = &mut self.of_arm[usize::from(other_is_x)];
        *other = self.simultaneous.max(*other);
        while held.get(*other).is_some_and(|click| is_in_x(click.1) != other_is_x) {
            *other += 1;
        }
        held.get(*other).is_some_and(|click| click.0 <= time + memory.guard)
    }
}

/// Returns whether three detectors or more clicked together with the first of `clicks`.
fn is_bright(clicks: &[(i64, Mask)]) -> bool {
    let together = clicks.iter().take_while(|click| click.0 - clicks[0].0 <= TOGETHER);
    together.fold(0, |all, click| all | click.1).count_ones() >= 3
}
