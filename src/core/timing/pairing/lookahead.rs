//! The part of a stream of events that is held in memory.

use std::ops::Range;

use crate::bits::WipedVec;
use crate::timing::SECOND;
use crate::timing::stream::Stream;

/// A search sees this much time of each side, and more if the side has few events.
pub(super) const SPAN: i64 = 8 * SECOND;
const LEAST_EVENTS: usize = 20_000;
pub(super) const MAX_SPAN: i64 = 64 * SECOND;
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
    /// The number of held events that searches have passed. They stay for as long as there is room,
    /// so that a late lock can go back to them.
    searched: usize,
    /// The time of the last event that has been read.
    latest: i64,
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
        Self {
            stream,
            events: WipedVec::new(),
            dropped: 0,
            gone: 0,
            searched: 0,
            latest: 0,
            has_ended: false,
        }
    }

    /// Reads on until `time` is reached or the stream has ended, and returns all events that are
    /// held.
    pub(super) fn up_to(&mut self, time: i64) -> &[(i64, S::Label)] {
        self.fill(|held| held.last().is_none_or(|last| last.0 < time))
    }

    pub(super) fn first_time(&mut self) -> Option<i64> {
        self.up_to(i64::MIN).first().map(|first| first.0)
    }

    /// Reads the rest of the stream, and returns the time of its last event.
    pub(super) fn last_time(&mut self) -> i64 {
        self.pass_to(i64::MAX, usize::MAX);
        self.latest
    }

    pub(super) fn held(&self) -> &[(i64, S::Label)] {
        &self.events[self.dropped..]
    }

    pub(super) fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// Returns the stream and the events that are held, so that their times can be changed.
    pub(super) fn unpaired(&mut self) -> (&mut S, &mut WipedVec<(i64, S::Label)>) {
        self.forget_dropped();
        self.searched = 0;
        (&mut self.stream, &mut self.events)
    }

    /// Returns the events that a search should look at next.
    pub(super) fn next(&mut self) -> &[(i64, S::Label)] {
        self.drop_first(self.searched.saturating_sub(MAX_EVENTS - SEARCHED_EVENTS));
        let searched = self.searched;
        let part = |events: &[(i64, S::Label)]| {
            let within = |span: i64| events.partition_point(|event| event.0 - events[0].0 < span);
            within(SPAN).max(within(MAX_SPAN).min(LEAST_EVENTS)).min(SEARCHED_EVENTS)
        };
        let events =
            &self.fill(|held| part(&held[searched..]) == held.len() - searched)[searched..];
        &events[..part(events)]
    }

    /// Returns the same events, and as many later ones as may be held.
    pub(super) fn furthest(&mut self) -> &[(i64, S::Label)] {
        let Some(end) = self.next().first().map(|first| first.0 + MAX_SPAN) else { return &[] };
        let searched = self.searched;
        between(&self.up_to(end)[searched..], i64::MIN..end)
    }

    pub(super) fn search_from_the_start(&mut self) {
        self.searched = 0;
    }

    /// Returns the number of events that have been dropped or searched so far.
    pub(super) fn passed(&self) -> usize {
        self.gone + self.dropped + self.searched
    }

    pub(super) fn drop_before(&mut self, time: i64) {
        self.drop_first(self.held().partition_point(|event| event.0 < time));
    }

    /// Drops the events before `time`, whether or not they have been read, but about `most` at most.
    pub(super) fn pass_to(&mut self, time: i64, most: usize) {
        let limit = self.passed().saturating_add(most);
        while self.passed() < limit && self.first_time().is_some_and(|first| first < time) {
            self.drop_before(time);
        }
    }

    /// Moves the search past the events that it has ruled out, for the same length of time on both
    /// sides. Returns whether more are to come.
    pub(super) fn move_on<B: Stream>(alice: &mut Self, bob: &mut Lookahead<B>) -> bool {
        let (Some(alices), Some(bobs)) = (alice.extent(), bob.extent()) else { return false };
        if alices.1 < FEW || bobs.1 < FEW {
            alice.searched += if alices.1 < FEW { alices.1 } else { 0 };
            bob.searched += if bobs.1 < FEW { bobs.1 } else { 0 };
            return true;
        }
        let step = (alices.0.end - alices.0.start).min(bobs.0.end - bobs.0.start) / 2 + 1;
        let goes_on = alice.has_more_than(alices.1) || bob.has_more_than(bobs.1);
        if goes_on {
            alice.search_from(alices.0.start + step);
            bob.search_from(bobs.0.start + step);
        }
        goes_on
    }

    fn has_more_than(&self, count: usize) -> bool {
        !self.has_ended || self.held().len() > self.searched + count
    }

    fn search_from(&mut self, time: i64) {
        self.searched = self.held().partition_point(|event| event.0 < time);
    }

    fn drop_first(&mut self, count: usize) {
        self.dropped += count;
        self.searched = self.searched.saturating_sub(count);
    }

    fn forget_dropped(&mut self) {
        self.events.remove_first(self.dropped);
        self.gone += std::mem::take(&mut self.dropped);
    }

    fn extent(&mut self) -> Option<(Range<i64>, usize)> {
        let next = self.next();
        Some((next.first()?.0..next.last()?.0, next.len()))
    }

    fn fill(&mut self, is_short: impl Fn(&[(i64, S::Label)]) -> bool) -> &[(i64, S::Label)] {
        while !self.has_ended
            && self.events.len() - self.dropped < MAX_EVENTS
            && is_short(&self.events[self.dropped..])
        {
            if 4 * self.dropped >= self.events.len() {
                self.forget_dropped();
            }
            self.has_ended = !self.stream.fill(&mut self.events);
            self.latest = self.events.last().map_or(self.latest, |last| last.0);
        }
        &self.events[self.dropped..]
    }
}
