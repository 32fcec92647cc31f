//! Pairing two streams from start to end: searching, following each lock, and searching again.

use super::failure::NoLock;
use super::fine::{self, SharpPeak};
use super::hints::Hints;
use super::lookahead::{self, Lookahead};
use super::search::{Effort, Search};
use super::summary::Summary;
use super::track::{Lock, MAX_FAILURES, Slice};
use super::{Label, NearbyEvents, entry, retrace};
use crate::bits::WipedVec;
use crate::timing::SECOND;
use crate::timing::stream::Stream;

/// Until there is a first lock, each search is followed by this many steps through the recordings.
/// After the last there is no other search.
const FIRST_STRIDES: [usize; 4] = [1, 2, 4, 8];
/// The most events that are passed over to reach the other side's start, as the hints place it.
const MAX_PASSED: usize = 1 << 27;
/// After the first lock this many searches are allowed, and one more for every [`EVENTS_A_SEARCH`]
/// events. That keeps the time taken proportional to the input.
const FREE_SEARCHES: usize = 16;
const EVENTS_A_SEARCH: usize = 20_000;
/// While a lock stays lost, ever fewer searches look beyond it, down to one in this many.
const MAX_QUICK_SEARCHES: usize = 32;

/// The settings of one pairing.
#[derive(Clone, Copy)]
pub(crate) struct Rules {
    pub(crate) hints: Hints,
    /// The half-width of the coincidence window, if a setting gives it.
    pub(crate) window: Option<i64>,
    /// Each side's guard time, under the rule for detector memory.
    pub(crate) guards: Option<[i64; 2]>,
    /// The distance within which a second peak may come from a detector with another delay.
    pub(crate) own_peaks: i64,
}

/// A side's stream, and its events that have been read but not yet paired.
pub(crate) type Unpaired<'a, S> = (&'a mut S, &'a mut WipedVec<(i64, <S as Stream>::Label)>);

/// The state of pairing two streams.
pub(crate) struct Pairer<A: Stream, B: Stream> {
    alice: Lookahead<A>,
    bob: Lookahead<B>,
    search: Search,
    searches: usize,
    /// The greatest effort that a lock has needed.
    effort: Effort,
    slice: Slice,
    /// Alice's and Bob's times of the last coincidence.
    taken: [i64; 2],
    summary: Summary,
    window: Option<i64>,
    guards: Option<[i64; 2]>,
    /// Each side's first time, from which the times in entries are counted.
    origins: [i64; 2],
    /// The time up to which all slices so far have read each side.
    read: [i64; 2],
    /// The value that `read` had after the last slice that was kept.
    read_when_held: [i64; 2],
    is_crowded: bool,
}

impl<A: Stream<Label: Label>, B: Stream<Label: Label>> Pairer<A, B> {
    pub(crate) fn new(alice: A, bob: B, rules: Rules) -> Self {
        let mut alice = Lookahead::new(alice);
        let mut bob = Lookahead::new(bob);
        let origins = [alice.first_time(), bob.first_time()].map(Option::unwrap_or_default);
        Self {
            alice,
            bob,
            search: Search::new(rules.hints, rules.own_peaks),
            searches: 0,
            effort: Effort::Usual,
            slice: Slice::default(),
            taken: [i64::MIN; 2],
            summary: Summary::default(),
            window: rules.window,
            guards: rules.guards,
            origins,
            read: [i64::MIN; 2],
            read_when_held: [i64::MIN; 2],
            is_crowded: false,
        }
    }

    /// Follows a lock of earlier clicks for as long as it holds. Returns whether a recording ended
    /// first.
    pub(super) fn resume(
        &mut self,
        lock: Lock,
        meet: &mut impl FnMut(NearbyEvents<A::Label, B::Label>),
    ) -> bool {
        self.search.last = Some(lock.clock.straight());
        self.follow(lock, meet)
    }

    /// Searches on through the recordings until a peak shows, or there is no more hope of one.
    pub(crate) fn find(&mut self) -> Option<SharpPeak> {
        let found = match self.summary.lock {
            Some(lock) => {
                self.search.last = Some(lock.clock.straight());
                self.find_again()
            }
            None => self.find_first(),
        };
        let (peak, effort) = found?;
        self.effort = self.effort.max(effort);
        if self.search.last.is_none() {
            self.summary.wrong_hint = self.search.hints.check(&peak.clock);
        }
        Some(peak)
    }

    /// Follows a peak through the events in memory, without pairing them. `see` gets both sides'
    /// events up to each two that are within `reach`, and their time difference. It returns whether
    /// it wants more. If `reads_on` is set, memory is filled first.
    pub(crate) fn preview(
        &mut self,
        peak: &SharpPeak,
        reach: i64,
        reads_on: bool,
        see: impl FnMut(&[(i64, A::Label)], &[(i64, B::Label)], i64) -> bool,
    ) {
        if reads_on {
            self.alice.furthest();
            self.bob.furthest();
        }
        retrace::preview((self.alice.held(), self.bob.held()), peak, reach, see);
    }

    /// Lets `change` move the times of all events that are yet to be paired, keeping their order.
    pub(crate) fn retime(&mut self, change: impl FnOnce(Unpaired<A>, Unpaired<B>)) {
        change(self.alice.unpaired(), self.bob.unpaired());
    }

    /// Measures a peak anew, after a change of the times has `moved` it.
    pub(crate) fn measure_again(&self, peak: &SharpPeak, moved: i64) -> SharpPeak {
        fine::sharpen_again((self.alice.held(), self.bob.held()), peak, moved)
    }

    /// Pairs all that is left, beginning with the peak that was `found`.
    pub(crate) fn finish(
        mut self,
        mut found: Option<SharpPeak>,
        mut meet: impl FnMut(NearbyEvents<A::Label, B::Label>),
    ) -> Result<Summary, NoLock> {
        while let Some(peak) = found {
            let has_ended = self.follow_peak(&peak, &mut meet);
            found = if has_ended { None } else { self.find() };
        }
        self.summary.end_stretch();
        match &mut self.summary.lock {
            _ if self.is_crowded => Err(NoLock::Crowded),
            None => Err(self.search.verdict()),
            Some(lock) => {
                lock.read = Some(self.read);
                let ends = [self.alice.last_time(), self.bob.last_time()];
                self.summary.spans = [0, 1].map(|side| self.origins[side]..ends[side]);
                Ok(self.summary)
            }
        }
    }

    fn find_first(&mut self) -> Option<(SharpPeak, Effort)> {
        loop {
            // A part with too few events to search does not count.
            let parts = self.search.tried.parts as usize;
            if parts > FIRST_STRIDES.len() {
                return None;
            }
            let effort = if parts == 0 { Effort::Full } else { Effort::Usual };
            let found = self.search.run(&mut self.alice, &mut self.bob, effort);
            let last = self.alice.held().last().map_or(self.origins[0], |last| last.0);
            self.search.reach(last - self.origins[0]);
            if found.is_some() {
                return found;
            }
            let has_searched = self.search.tried.parts as usize > parts;
            if has_searched && parts == 0 && self.catch_up() {
                continue;
            }
            let stride = if has_searched { *FIRST_STRIDES.get(parts)? } else { 1 };
            let steps =
                (0..stride).take_while(|_| Lookahead::move_on(&mut self.alice, &mut self.bob));
            if steps.count() == 0 {
                return None;
            }
        }
    }

    /// If the hints say that one side began much earlier, passes over its events up to the other's
    /// start. Returns whether it did.
    fn catch_up(&mut self) -> bool {
        let Some(hint) = self.search.hints.clock() else { return false };
        let starts = [hint.alices_time(self.origins[1]), hint.bobs_time(self.origins[0])];
        let is_far = starts[1].abs_diff(self.origins[1]) > 2 * SECOND as u64;
        if is_far {
            self.alice.pass_to(starts[0], MAX_PASSED);
            self.bob.pass_to(starts[1], MAX_PASSED);
        }
        is_far
    }

    fn find_again(&mut self) -> Option<(SharpPeak, Effort)> {
        for failures in 0usize.. {
            let passed = self.alice.passed() + self.bob.passed();
            if self.searches <= FREE_SEARCHES + passed / EVENTS_A_SEARCH {
                self.searches += 1;
                let effort = match failures {
                    0 => self.effort,
                    _ if failures.is_power_of_two() || failures % MAX_QUICK_SEARCHES == 0 => {
                        Effort::Usual
                    }
                    _ => Effort::Quick,
                };
                let found = self.search.run(&mut self.alice, &mut self.bob, effort);
                if found.is_some() {
                    return found;
                }
            }
            if !Lookahead::move_on(&mut self.alice, &mut self.bob) {
                break;
            }
        }
        None
    }

    /// Goes back to where a peak begins, and pairs from there until it is lost. Returns whether a
    /// recording ended first.
    fn follow_peak(
        &mut self,
        peak: &SharpPeak,
        meet: &mut impl FnMut(NearbyEvents<A::Label, B::Label>),
    ) -> bool {
        let events = (self.alice.held(), self.bob.held());
        for lock in retrace::locks(events, peak, self.window) {
            // The lock before it may have held through the fade between them.
            let passed = lock.begins.saturating_add(2 * lock.slice_length());
            if self.alice.first_time() < Some(passed) && self.follow(lock, meet) {
                return true;
            }
        }
        // The next search must not find the same stretch again.
        self.alice.drop_before(peak.end());
        self.bob.drop_before(peak.clock.bobs_time(peak.end()) - SECOND / 1000);
        self.alice.search_from_the_start();
        self.bob.search_from_the_start();
        false
    }

    /// Pairs slice by slice, until the lock is lost. Returns whether a recording ended first.
    fn follow(
        &mut self,
        mut lock: Lock,
        meet: &mut impl FnMut(NearbyEvents<A::Label, B::Label>),
    ) -> bool {
        self.summary.end_stretch();
        let Some(first) = self.alice.first_time() else { return true };
        let mut start = lock.resumes_at(first);
        let mut entries = 0;
        if self.guards.is_some() {
            entries = self.begin_without_hindsight(&mut lock, &mut start);
        }
        let mut failures = 0;
        let mut has_held = false;
        while failures < MAX_FAILURES {
            let end = start.saturating_add(lock.slice_length());
            self.alice.up_to(end);
            self.bob.up_to(lock.last_partner(end));
            let mut alices = self.alice.held();
            let mut bobs = self.bob.held();
            let latest = [alices.last().map(|last| last.0), bobs.last().map(|last| last.0)];
            let is_short = [latest[0] < Some(end), latest[1] < Some(lock.bobs_time(end))];
            alices = lookahead::between(alices, start..end);
            let mut corridor = None;
            if let Some(guards) = self.guards {
                let Some(half_width) = lock.corridor(end) else { return false };
                corridor = Some(half_width);
                alices = lookahead::after(alices, self.read[0].saturating_add(2 * guards[0]));
                bobs = lookahead::after(bobs, self.read[1].saturating_add(2 * guards[1]));
                let reached = [end, lock.bobs_time(end) + half_width];
                for side in 0..2 {
                    let reached = reached[side].min(latest[side].unwrap_or(i64::MIN));
                    self.read[side] = self.read[side].max(reached);
                }
            }

            let is_kept =
                self.slice.measure(&mut lock, alices, bobs, corridor, has_held && failures == 0);
            if corridor.is_some() && self.slice.is_crowded() {
                self.is_crowded = true;
                return true;
            }
            let mut pairs = 0;
            for near in self.slice.near() {
                let hers = alices[near.alices as usize];
                let his = bobs[near.bobs as usize];
                let crossed = [hers.1.is_cross_click(), his.1.is_cross_click()];
                let is_pair = is_kept
                    && crossed == [false; 2]
                    && near.time_difference.abs() <= lock.window()
                    && hers.0 > self.taken[0]
                    && his.0 > self.taken[1];
                if is_pair {
                    self.taken = [hers.0, his.0];
                    pairs += 1;
                }
                // A cross click counts even in a slice that is dropped, or Eve could hide her
                // probes that way.
                let is_crossing = crossed[0] != crossed[1];
                if is_kept || is_crossing {
                    meet(NearbyEvents {
                        time: hers.0,
                        alices: hers.1,
                        bobs: his.1,
                        time_difference: near.time_difference,
                        is_pair,
                        is_crossing,
                    });
                }
            }

            if is_kept {
                let [alices_last, bobs_last] = latest.map(|last| last.unwrap_or(start));
                let from = start.max(self.origins[0]).max(lock.clock.alices_time(self.origins[1]));
                let to = end.min(alices_last).min(lock.clock.alices_time(bobs_last));
                self.summary.add(&lock, &self.slice, pairs, from.min(to)..to);
                // A lock that never gave a pair costs nothing.
                self.summary.entries += std::mem::take(&mut entries);
                self.read_when_held = self.read;
                failures = 0;
                has_held = true;
                self.alice.drop_before(end);
                self.bob.drop_before(lock.first_partner(end));
            } else {
                failures += 1;
            }
            if is_short != [false; 2] {
                // Otherwise it is only memory that has run out.
                let has_ended = (is_short[0] && self.alice.has_ended())
                    || (is_short[1] && self.bob.has_ended());
                return has_held && has_ended;
            }
            start = end;
        }
        false
    }

    /// Prepares a lock for its first slice at `start`. Returns the number of entries that it costs.
    fn begin_without_hindsight(&mut self, lock: &mut Lock, start: &mut i64) -> u64 {
        match lock.read {
            // The lock is carried over from the previous batch, and depends only on earlier clicks
            // and on this first one.
            Some(read) if read[0] < *start => {
                self.read = [*start, read[1].max(lock.bobs_time(*start))];
                0
            }
            // An entry ends the previous run of the filter at its own start, so slices that failed
            // may be read again.
            _ => {
                self.read = self.read_when_held;
                let entry = entry::Entry::of(lock, *start, self.window);
                *start = entry.start;
                *lock = entry.lock();
                entry.cost(self.origins)
            }
        }
    }
}
