//! Dropping the clicks around a *beacon*: bright, regular pulses that some links send to
//! synchronise their clocks. The interval around one such pulse is a *slot*.
//!
//! Bright events, with three clicks or more, show where the slots are. Every event in a slot is
//! dropped, however many detectors it hit. A bright event moves only the slots that come a set time
//! after it, so that Eve cannot move a slot over a click once she knows that her probe of it was
//! noticed.

use std::collections::VecDeque;

use super::channels::{BRIGHT, Mask, SYNC};
use super::stream::Stream;
use super::{NANOSECOND, SECOND};
use crate::bits::WipedVec;

/// A slot reaches this far on either side of its pulse.
const SLOT: i64 = 100 * NANOSECOND;
const LEAST_PERIOD: i64 = 50 * SLOT;
/// A beacon is looked for in the first second of a recording, or in this many events if those are
/// fewer.
const SEARCHED_EVENTS: usize = 1 << 20;
const LEAST_PULSES: usize = 16;
/// After this many bright events in a row outside the slots, the beacon is taken to have moved.
const MAX_MISSES: u32 = 8;

/// A filter that passes on the detectors' events, and drops those in a beacon's slots and those of
/// a sync channel.
pub(super) struct BeaconFilter<S> {
    pub(super) inner: S,
    /// The beacon, if there is one. The outer option is `None` until it has been looked for.
    beacon: Option<Option<Beacon>>,
    /// The time that must pass after a bright event before it may move a slot.
    lag: i64,
    pub(super) dropped: u64,
}

/// The period and the phase of a beacon, as they are tracked.
struct Beacon {
    period: i64,
    /// The middle of the slot that the latest bright event placed.
    placed: i64,
    /// The middle of the current or the next slot.
    slot: i64,
    misses: u32,
    /// The times of bright events that are still too recent to move a slot.
    waiting: VecDeque<i64>,
}

impl<S> BeaconFilter<S> {
    pub(super) fn new(inner: S, lag: i64) -> Self {
        Self { inner, beacon: None, lag, dropped: 0 }
    }

    /// Returns the beacon's pulse rate, if one was found.
    pub(super) fn hertz(&self) -> Option<f64> {
        Some(SECOND as f64 / self.beacon.as_ref()?.as_ref()?.period as f64)
    }
}

impl<S: Stream<Label = Mask>> Stream for BeaconFilter<S> {
    type Label = Mask;

    fn fill(&mut self, out: &mut WipedVec<(i64, Mask)>) -> bool {
        let start = out.len();
        let mut goes_on = self.inner.fill(out);
        let beacon = self.beacon.get_or_insert_with(|| {
            let is_short = |first_events: &[(i64, Mask)]| {
                first_events.len() < SEARCHED_EVENTS
                    && first_events.last().is_none_or(|last| last.0 - first_events[0].0 < SECOND)
            };
            while goes_on && is_short(&out[start..]) {
                goes_on = self.inner.fill(out);
            }
            Beacon::find(&out[start..])
        });
        let is_click = |mask: Mask| mask != SYNC && mask != BRIGHT;
        if beacon.is_none() && out[start..].iter().all(|event| is_click(event.1)) {
            return goes_on;
        }
        let is_dropped = |&mut (time, mask): &mut (i64, Mask)| {
            let is_in_slot = mask != SYNC
                && beacon
                    .as_mut()
                    .is_some_and(|beacon| beacon.covers(time, is_bright(mask), self.lag));
            self.dropped += u64::from(is_in_slot && is_click(mask));
            is_in_slot || !is_click(mask)
        };
        out.extract_if(start, is_dropped).for_each(drop);
        goes_on
    }
}

impl Beacon {
    fn find(first_events: &[(i64, Mask)]) -> Option<Self> {
        let bright: Vec<i64> =
            first_events.iter().filter(|event| is_bright(event.1)).map(|event| event.0).collect();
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
        let slots = (first - first_events[0].0) / period + 1;
        let slot = first - slots * period;
        let beacon = Self { period, placed: slot, slot, misses: 0, waiting: VecDeque::new() };
        (10 * regular >= 7 * gaps.len()).then_some(beacon)
    }

    /// Returns whether an event at `time` is in a slot. Only events from more than `lag` before it
    /// have placed that slot.
    #[inline]
    fn covers(&mut self, time: i64, is_bright: bool, lag: i64) -> bool {
        while let Some(&bright) = self.waiting.front().filter(|&&bright| bright < time - lag) {
            self.waiting.pop_front();
            self.follow(bright);
        }
        if is_bright {
            self.waiting.push_back(time);
        }
        if time > self.slot + SLOT {
            self.slot += ((time - self.slot - SLOT - 1) / self.period + 1) * self.period;
        }
        time >= self.slot - SLOT
    }

    /// Moves the slots towards a `bright` event.
    fn follow(&mut self, bright: i64) {
        let slots = (bright - self.placed + self.period / 2).div_euclid(self.period);
        let nearest = self.placed + slots * self.period;
        let time_difference = bright - nearest;
        if time_difference.abs() <= SLOT {
            self.period = (self.period + time_difference / (16 * slots.max(1))).max(LEAST_PERIOD);
            self.placed = nearest + time_difference / 2;
            self.misses = 0;
        } else {
            self.misses += 1;
            if self.misses.is_multiple_of(MAX_MISSES) {
                self.placed = bright;
            }
        }
        self.slot = self.placed;
    }
}

fn is_bright(mask: Mask) -> bool {
    mask.count_ones() >= 3
}
