//! From clicks to events where no rule covers the detectors: near clicks are merged, and an event
//! within the dead time after a click is dropped.
//!
//! That veto looks only backwards, so an Eve who probes a dead detector learns from it which one
//! clicked. Keys that are made this way are never called established.

use super::channels::{Mask, SYNC};
use crate::bits::WipedVec;

pub(super) struct Merging {
    /// Clicks within this time of an event's first join it.
    together: i64,
    dead_time: i64,
    /// The event that further clicks may join, and whether the dead time lets it stand.
    open: Option<(i64, Mask, bool)>,
    last_click: i64,
    /// Clicks that joined an event, and events that the dead time dropped.
    pub(super) merged: u64,
    pub(super) in_dead_time: u64,
}

impl Merging {
    pub(super) fn new(together: i64, dead_time: i64) -> Self {
        Self { together, dead_time, open: None, last_click: i64::MIN, merged: 0, in_dead_time: 0 }
    }

    /// Takes the next clicks, by rising time.
    pub(super) fn push(&mut self, clicks: &[(i64, Mask)], out: &mut WipedVec<(i64, Mask)>) {
        for &(time, mask) in clicks {
            match &mut self.open {
                // It may overtake an open event, which the clock does not mind.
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

    #[inline]
    pub(super) fn close(&mut self, out: &mut WipedVec<(i64, Mask)>) {
        match self.open.take() {
            Some((time, mask, true)) => out.push((time, mask)),
            Some(_) => self.in_dead_time += 1,
            None => {}
        }
    }
}
