//! The part of a stream of events that is held in memory.

use std::ops::Range;

use crate::bits::WipedVec;
use crate::timing::SECOND;
use crate::timing::stream::Stream;

/// A search sees this much time of each side, and more if the side has few events.
const SPAN: i64 = 8 * SECOND;
const LEAST_EVENTS: usize = 20_000;
const MAX_SPAN: i64 = 64 * SECOND;
const SEARCHED_EVENTS: usize = 1 << 20;
/// The most events that are read ahead, whatever their times.
const MAX_EVENTS: usize = 1 << 22;
/// Fewer events than this are taken for stray clicks before the recording, or for its end.
pub(super) const FEW: usize = 64;

/// A stream, and those of its events that have been read but not yet dropped.
pub(super) struct Lookahead<S: Stream> {
    stream: S,
    events: WipedVec<(i64, S::Label)>,
    /// The number of events at the front of `events` that have been dropped.
    dropped: usize,
    /// The number of earlier dropped events, which have left memory.
    gone: usize,
    has_ended: bool,
}

/// Returns the events whose times lie in a range.
pub(super) fn between<L>(events: &[(i64, L)], times: Range<i64>) -> &[(i64, L)] {
    let events = &events[events.partition_point(|event| event.0 < times.start)..];
    &events[..events.partition_point(|event| event.0 < times.end)]
}

/// Returns the events that are later than `time`.
pub(super) fn after<L>(events: &[(i64, L)], time: i64) -> &[(i64, L)] {
    &events[events.partition_point(|event| event.0 <= time)..]
}

impl<S: Stream> Lookahead<S> {
    pub(super) fn new(stream: S) -> Self {
        Self { stream, events: WipedVec::new(), dropped: 0, gone: 0, has_ended: false }
    }

    /// Reads on until `time` is reached or the stream has ended, and returns all events that are
    /// held.
    pub(super) fn up_to(&mut self, time: i64) -> &[(i64, S::Label)] {
        self.fill(|held| held.last().is_none_or(|last| last.0 < time))
    }

    pub(super) fn first_time(&mut self) -> Option<i64> {
        self.up_to(i64::MIN).first().map(|first| first.0)
    }

    /// Returns the events that a search should look at next.
    pub(super) fn start(&mut self) -> &[(i64, S::Label)] {
        let is_short = |first: i64, last: i64, count: usize| {
            count < SEARCHED_EVENTS
                && (last - first < SPAN || (count < LEAST_EVENTS && last - first < MAX_SPAN))
        };
        let held = self
            .fill(|held| held.last().is_none_or(|last| is_short(held[0].0, last.0, held.len())));
        let count = (0..held.len()).position(|count| !is_short(held[0].0, held[count].0, count));
        &held[..count.unwrap_or(held.len())]
    }

    /// Returns the number of events that have been dropped so far.
    pub(super) fn passed(&self) -> usize {
        self.gone + self.dropped
    }

    pub(super) fn drop_before(&mut self, time: i64) {
        self.dropped += self.events[self.dropped..].partition_point(|event| event.0 < time);
    }

    /// Drops the events that a failed search has ruled out, for the same length of time on both
    /// sides. Returns whether more are to come.
    pub(super) fn move_on<B: Stream>(alice: &mut Self, bob: &mut Lookahead<B>) -> bool {
        let (Some(alices), Some(bobs)) = (alice.extent(), bob.extent()) else { return false };
        if alices.1 < FEW || bobs.1 < FEW {
            alice.dropped += if alices.1 < FEW { alices.1 } else { 0 };
            bob.dropped += if bobs.1 < FEW { bobs.1 } else { 0 };
            return true;
        }
        let step = (alices.0.end - alices.0.start).min(bobs.0.end - bobs.0.start) / 2 + 1;
        let goes_on = |count: usize, held: usize, has_ended: bool| !has_ended || held > count;
        let goes_on = goes_on(alices.1, alice.events.len() - alice.dropped, alice.has_ended)
            || goes_on(bobs.1, bob.events.len() - bob.dropped, bob.has_ended);
        alice.drop_before(alices.0.start + step);
        bob.drop_before(bobs.0.start + step);
        goes_on
    }

    fn extent(&mut self) -> Option<(Range<i64>, usize)> {
        let start = self.start();
        Some((start.first()?.0..start.last()?.0, start.len()))
    }

    fn fill(&mut self, is_short: impl Fn(&[(i64, S::Label)]) -> bool) -> &[(i64, S::Label)] {
        while !self.has_ended
            && self.events.len() - self.dropped < MAX_EVENTS
            && is_short(&self.events[self.dropped..])
        {
            if 2 * self.dropped >= self.events.len() {
                self.events.remove_first(self.dropped);
                self.gone += std::mem::take(&mut self.dropped);
            }
            self.has_ended = !self.stream.fill(&mut self.events);
        }
        &self.events[self.dropped..]
    }
}
