//! Dropping the slots of a beacon: bright, regular pulses that some links send to find their clocks.
//!
//! Events with three clicks or more show where the slots are. Whatever falls into a slot goes,
//! however many detectors it hit.

use super::channels::{Mask, SYNC};
use super::stream::Stream;
use super::{NANOSECOND, SECOND};
use crate::bits::WipedVec;

/// A slot reaches this far each way.
const SLOT: i64 = 100 * NANOSECOND;
const LEAST_PERIOD: i64 = 50 * SLOT;
/// It is looked for in the first second, or in so many events.
const HEAD_EVENTS: usize = 1 << 20;
const LEAST_PULSES: usize = 16;
/// After so many bright events in a row outside the slots, the beacon has moved.
const MAX_MISSES: u32 = 8;

/// The detectors' events, without a beacon's or a sync channel's.
pub(super) struct Beaconless<S> {
    pub(super) inner: S,
    /// `None` until it has been looked for.
    beacon: Option<Option<Beacon>>,
    pub(super) dropped: u64,
}

struct Beacon {
    period: i64,
    /// The middle of the current or the next slot.
    slot: i64,
    /// Since the last bright event in a slot.
    slots: i64,
    misses: u32,
}

impl<S> Beaconless<S> {
    pub(super) fn new(inner: S) -> Self {
        Self { inner, beacon: None, dropped: 0 }
    }

    pub(super) fn hertz(&self) -> Option<f64> {
        Some(SECOND as f64 / self.beacon.as_ref()?.as_ref()?.period as f64)
    }
}

impl<S: Stream<Label = Mask>> Stream for Beaconless<S> {
    type Label = Mask;

    fn fill(&mut self, out: &mut WipedVec<(i64, Mask)>) -> bool {
        let start = out.len();
        let mut goes_on = self.inner.fill(out);
        let beacon = self.beacon.get_or_insert_with(|| {
            let is_short = |head: &[(i64, Mask)]| {
                head.len() < HEAD_EVENTS
                    && head.last().is_none_or(|last| last.0 - head[0].0 < SECOND)
            };
            while goes_on && is_short(&out[start..]) {
                goes_on = self.inner.fill(out);
            }
            Beacon::find(&out[start..])
        });
        if beacon.is_none() && out[start..].iter().all(|event| event.1 != SYNC) {
            return goes_on;
        }
        let is_dropped = |&mut (time, mask): &mut (i64, Mask)| {
            let is_in_slot = mask != SYNC
                && beacon.as_mut().is_some_and(|beacon| beacon.covers(time, is_bright(mask)));
            self.dropped += u64::from(is_in_slot);
            is_in_slot || mask == SYNC
        };
        out.extract_if(start, is_dropped).for_each(drop);
        goes_on
    }
}

impl Beacon {
    fn find(head: &[(i64, Mask)]) -> Option<Self> {
        let bright: Vec<i64> =
            head.iter().filter(|event| is_bright(event.1)).map(|event| event.0).collect();
        let mut gaps: Vec<i64> = bright.windows(2).map(|pair| pair[1] - pair[0]).collect();
        gaps.sort_unstable();
        // A pulse may be missed, so the period is among the shorter gaps.
        let rough = *gaps
            .get(gaps.len() / 4)
            .filter(|&&gap| gap >= LEAST_PERIOD && gaps.len() >= LEAST_PULSES)?;
        let is_one = |gap: i64| (gap - rough).abs() <= SLOT;
        let (sum, count) = gaps
            .iter()
            .filter(|&&gap| is_one(gap))
            .fold((0, 0), |(sum, count), gap| (sum + gap, count + 1));
        let period = sum / count;
        let regular = gaps.iter().filter(|&&gap| (gap + SLOT) % period <= 2 * SLOT).count();
        let first = bright.windows(2).find(|pair| is_one(pair[1] - pair[0]))?[0];
        let slots = (first - head[0].0) / period + 1;
        (10 * regular >= 7 * gaps.len()).then(|| Self {
            period,
            slot: first - slots * period,
            slots: 0,
            misses: 0,
        })
    }

    /// Whether an event is in a slot. Only earlier events have placed that.
    #[inline]
    fn covers(&mut self, time: i64, is_bright: bool) -> bool {
        if time > self.slot + SLOT {
            let passed = (time - self.slot - SLOT - 1) / self.period + 1;
            (self.slot, self.slots) = (self.slot + passed * self.period, self.slots + passed);
        }
        let (late, is_in_slot) = (time - self.slot, time >= self.slot - SLOT);
        if is_bright && is_in_slot {
            self.period = (self.period + late / (16 * self.slots.max(1))).max(LEAST_PERIOD);
            (self.slot, self.slots, self.misses) = (self.slot + late / 2, 0, 0);
        } else if is_bright {
            self.misses += 1;
            self.slot = if self.misses.is_multiple_of(MAX_MISSES) { time } else { self.slot };
        }
        is_in_slot
    }
}

fn is_bright(mask: Mask) -> bool {
    mask.count_ones() >= 3
}
