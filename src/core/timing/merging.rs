//! Turning clicks into events when no rule covers the detectors. Clicks that are close together are
//! merged, and an event within the dead time after a click is dropped.
//!
//! That veto looks only backwards, so an Eve who probes a dead detector learns from it which one
//! clicked. The secrecy of keys that are made this way is never established.

use super::channels::{Mask, SYNC};
use crate::bits::WipedVec;

/// The state of merging one recording's clicks into events.
pub(super) struct Merging {
    /// Clicks within this time of an event's first click join that event.
    together: i64,
    dead_time: i64,
    /// The event that further clicks may still join: its time, its detectors, and whether it is
    /// outside the dead time.
    open: Option<(i64, Mask, bool)>,
    last_click: i64,
    /// The number of clicks that joined an earlier click's event.
    pub(super) merged: u64,
    /// The number of events that were dropped for coming within the dead time.
    pub(super) in_dead_time: u64,
}

impl Merging {
    pub(super) fn new(together: i64, dead_time: i64) -> Self {
        Self { together, dead_time, open: None, last_click: i64::MIN, merged: 0, in_dead_time: 0 }
    }

    /// Takes the next clicks, in the order of their times.
    pub(super) fn push(&mut self, clicks: &[(i64, Mask)], out: &mut WipedVec<(i64, Mask)>) {
        for &(time, mask) in clicks {
            match &mut self.open {
                // A sync tick may overtake an unfinished event, which does not disturb the recovery
                // of the clock.
                _ if mask == SYNC => {
                    out.push((time, mask));
                    continue;
                }
                Some((first, all, _)) if time - *first <= self.together => {
                    *all |= mask;
                    self.merged += 1;
                }
                _ => {
                    self.close(out);
                    self.open = Some((time, mask, time - self.dead_time >= self.last_click));
                }
            }
            self.last_click = time;
        }
    }

    /// Ends the unfinished event, if there is one.
    #[inline]
    pub(super) fn close(&mut self, out: &mut WipedVec<(i64, Mask)>) {
        match self.open.take() {
            Some((time, mask, true)) => out.push((time, mask)),
            Some(_) => self.in_dead_time += 1,
            None => {}
        }
    }
}
