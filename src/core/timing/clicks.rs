//! One side's own work on its time tags: mapping the channels, subtracting the delays, and sorting
//! by time.

use super::NANOSECOND;
use super::channels::{Channels, Mask, SYNC};
use super::counts::TimeTagCounts;
use super::detectors::Detectors;
use super::dither::DelayRemoval;
use super::isolation::Isolation;
use super::merging::Merging;
use super::step;
use super::stream::Stream;
use super::tags::{Recording, RecordingError, TimeTag, UnusableTags};
use crate::bits::WipedVec;

/// The time by which a time tag may be out of order. Real files have steps back of up to 100 µs.
pub const MAX_DISORDER: i64 = 1_000_000 * NANOSECOND;
const MAX_WAITING: usize = 1 << 22;
/// Time tags are sorted by insertion. If one must move past more than this many others, a full sort
/// takes over.
const MAX_SHIFTS: usize = 16;

/// The way in which sorted clicks become events: by isolation under the rule for detector memory,
/// and otherwise by merging.
pub(super) enum Selection {
    Merging(Merging),
    Isolation(Isolation),
}

/// A stream of one side's events, in the order of their times.
pub(super) struct Clicks<'a> {
    recording: Recording<'a>,
    /// The time tags that were read last.
    chunk: WipedVec<TimeTag>,
    channels: Channels,
    detectors: Detectors,
    seed: [u8; 32],
    /// How the delays are subtracted. It is `None` until the first time tags have been read.
    removal: Option<DelayRemoval>,
    /// Time tags that are sorted but held back, since an earlier one may still arrive.
    waiting: WipedVec<(i64, Mask)>,
    /// All time tags before this time have left `waiting`.
    released: i64,
    selection: Selection,
    seen: TimeTagCounts,
    error: Option<RecordingError>,
}

impl<'a> Clicks<'a> {
    /// Starts reading `recording`. `seed` is for the dither, and must be fresh and secret.
    pub(super) fn new(
        recording: Recording<'a>,
        channels: Channels,
        detectors: Detectors,
        selection: Selection,
        seed: [u8; 32],
    ) -> Self {
        Self {
            recording,
            chunk: WipedVec::new(),
            channels,
            detectors,
            seed,
            removal: None,
            waiting: WipedVec::new(),
            released: i64::MIN,
            selection,
            seen: TimeTagCounts::default(),
            error: None,
        }
    }

    /// Returns what became of the time tags, once the stream has ended. A fault of the file ends
    /// the stream early, and is reported only here.
    pub(super) fn finish(self) -> Result<TimeTagCounts, RecordingError> {
        let mut seen = self.seen;
        if let Some(error) = self.error {
            return Err(error);
        } else if seen.tags == seen.unmapped {
            return Err(self.recording.refusal(UnusableTags::Unmapped));
        }
        let summary = self.recording.summary();
        seen.gaps = summary.gaps;
        seen.file = summary.account;
        seen.findings = summary.findings;
        if let Some(removal) = self.removal {
            seen.dither = removal.dither;
            seen.entries += u64::from(removal.is_estimated);
        }
        match self.selection {
            Selection::Merging(merging) => {
                seen.merged = merging.merged;
                seen.in_dead_time = merging.in_dead_time;
            }
            Selection::Isolation(isolation) => {
                seen.isolated = isolation.isolated;
                seen.crossed = isolation.crossed;
                seen.not_isolated = isolation.clicks - isolation.isolated - isolation.crossed;
                seen.repeat_counts = Some(isolation.repeat_counts);
            }
        }
        Ok(seen)
    }

    fn advance(&mut self, out: &mut WipedVec<(i64, Mask)>) -> Result<bool, RecordingError> {
        self.chunk.clear();
        let mut goes_on = self.recording.read(&mut self.chunk)?;
        if self.removal.is_none() {
            goes_on = self.choose_removal(goes_on)?;
        }
        self.sort_in();
        let held = match &self.selection {
            Selection::Merging(_) => 0,
            Selection::Isolation(isolation) => isolation.held(),
        };
        if self.waiting.first().is_some_and(|first| first.0 < self.released) {
            return Err(self.recording.refusal(UnusableTags::Unsorted));
        } else if self.waiting.len().max(held) > MAX_WAITING {
            return Err(self.recording.refusal(UnusableTags::Crowded));
        }
        let latest = self.waiting.last().map_or(self.released, |last| last.0 - MAX_DISORDER);
        self.released = if goes_on { latest } else { i64::MAX };
        let ready = self.waiting.partition_point(|tag| tag.0 < self.released);
        match &mut self.selection {
            Selection::Merging(merging) => {
                merging.push(&self.waiting[..ready], out);
                if !goes_on {
                    merging.close(out);
                }
            }
            Selection::Isolation(isolation) => isolation.push(&self.waiting[..ready], out),
        }
        self.waiting.remove_first(ready);
        Ok(goes_on)
    }

    fn sort_in(&mut self) {
        let start = self.waiting.len();
        let channels = &self.channels;
        let tags = &self.chunk;
        self.waiting.extend(tags.iter().map(|tag| (tag.time, channels.mask(tag.channel))));
        self.seen.tags += tags.len() as u64;
        if self.waiting[start..].iter().any(|tag| tag.1 == 0) {
            let mapped = tags.iter().zip(&self.waiting[start..]);
            for (tag, _) in mapped.filter(|(_, mapped)| mapped.1 == 0) {
                self.seen.count_unmapped(tag.channel, channels);
            }
            self.waiting.extract_if(start, |tag| tag.1 == 0).for_each(drop);
        }
        if channels.has_sync() {
            let is_sync = |tag: &&(i64, Mask)| tag.1 == SYNC;
            self.seen.sync += self.waiting[start..].iter().filter(is_sync).count() as u64;
        }
        if let Some(removal) = &mut self.removal {
            removal.apply(&mut self.waiting[start..]);
        }
        let waiting = &mut self.waiting[..];
        for next in start.max(1)..waiting.len() {
            let mut position = next;
            while position > 0 && waiting[position - 1].0 > waiting[position].0 {
                if next - position == MAX_SHIFTS {
                    return waiting.sort_unstable_by_key(|tag| tag.0);
                }
                waiting.swap(position - 1, position);
                position -= 1;
            }
        }
    }

    /// Decides how the delays are subtracted. If that needs the time tagger's step, it reads on
    /// until the time tags show it. Returns whether the file goes on.
    fn choose_removal(&mut self, mut goes_on: bool) -> Result<bool, RecordingError> {
        let mut times = Vec::new();
        let mut seen = 0;
        while DelayRemoval::needs_times(&self.detectors) {
            let clicks = self.chunk[seen..]
                .iter()
                .filter(|tag| self.channels.mask(tag.channel) & !SYNC != 0);
            times.extend(clicks.map(|tag| tag.time));
            seen = self.chunk.len();
            if !goes_on || times.len() >= step::SHOWING_TAGS || seen >= MAX_WAITING / 2 {
                break;
            }
            goes_on = self.recording.read(&mut self.chunk)?;
        }
        let removal = DelayRemoval::new(&self.detectors, &times, self.seed);
        if let Selection::Isolation(isolation) = &mut self.selection {
            isolation.ragged_edge = removal.spread();
        }
        self.removal = Some(removal);
        Ok(goes_on)
    }
}

impl Stream for Clicks<'_> {
    type Label = Mask;

    fn fill(&mut self, out: &mut WipedVec<(i64, Mask)>) -> bool {
        self.error.is_none()
            && self.released < i64::MAX
            && self.advance(out).map_err(|error| self.error = Some(error)).unwrap_or(false)
    }
}
