//! Finding the coincidences between two sides' events from their times. The code is generic in the
//! labels that go with the times, so it cannot read which detector clicked.
//!
//! A search first finds the offset and the drift between the two clocks, which is called a *lock*.
//! A Kalman filter then tracks them through one *slice* of time after another.
//!
//! Under the rule for detector memory, no choice may use hindsight for free. A search may read all
//! times, but its result is an *entry* that the key pays for. From there the filter runs only
//! forwards. Before it reads a slice it fixes the slice's *corridor*, the range of time differences
//! in which coincidences may be found.

mod clock;
mod coarse;
mod entry;
mod fine;
mod lookahead;
mod summary;
mod track;

use lookahead::Lookahead;
pub(crate) use summary::Summary;
pub(crate) use track::Lock;
use track::{MAX_FAILURES, Slice};

use super::channels::{CROSS, Mask};
use super::stream::Stream;

/// Until there is a first lock, at most this many searches move on through the recordings.
const MAX_FIRST_SEARCHES: usize = 4;
/// After the first lock this many searches are allowed, and one more for every [`EVENTS_A_SEARCH`]
/// events. That keeps the time taken proportional to the input.
const FREE_SEARCHES: usize = 16;
const EVENTS_A_SEARCH: usize = 100_000;

/// The reason why the two sides' clocks could not be synchronised.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum NoLock {
    #[error("There are too few tags to find the clocks")]
    TooFew,
    #[error(
        "No peak of coincidences stands out, at any offset between recordings that begin within about 4 s of \
         each other, or with clocks that differ by up to 250 ppm. Check that both are of the same run, and \
         the unit of their times"
    )]
    NoPeak,
    #[error(
        "Several peaks of coincidences rival each other, as periodic light makes them, so the offset is in \
         doubt. Dim the periodic light, or leave its slots out"
    )]
    Rival,
    #[error("Millions of clicks lie within the timing peak of one slice, which no link gives")]
    Crowded,
}

/// All that the pairing may know about an event apart from its time.
pub(crate) trait Label: Copy {
    /// Returns whether the event is a cross click, which is never paired.
    fn is_cross_click(self) -> bool;
}

impl Label for Mask {
    fn is_cross_click(self) -> bool {
        self & CROSS != 0
    }
}

/// One of Alice's events and one of Bob's that are near each other in time, by their labels.
#[derive(Clone, Copy)]
pub(crate) struct NearbyEvents<A, B> {
    pub(crate) alices: A,
    pub(crate) bobs: B,
    /// How much later Bob's event came than the clocks predict.
    pub(crate) time_difference: i64,
    /// Whether they are a coincidence: they are within the window, and neither has an earlier
    /// partner. Coincidences come in the order of both sides' times.
    pub(crate) is_pair: bool,
    /// Whether one is a cross click, and the other an isolated click in its corridor.
    pub(crate) is_crossing: bool,
}

/// The state of pairing two streams.
struct Pairer<A: Stream, B: Stream> {
    alice: Lookahead<A>,
    bob: Lookahead<B>,
    slice: Slice,
    /// Alice's and Bob's times of the last coincidence.
    taken: [i64; 2],
    summary: Summary,
    /// The half-width of the coincidence window, if a setting gives it.
    window: Option<i64>,
    /// Each side's guard time, under the rule for detector memory.
    guards: Option<[i64; 2]>,
    /// Each side's first time, from which the times in entries are counted.
    origins: [i64; 2],
    /// The time up to which all slices so far have read each side.
    read: [i64; 2],
    /// The value that `read` had after the last slice that was kept.
    read_when_held: [i64; 2],
    is_crowded: bool,
}

/// Pairs two sides' events. It calls `meet` for every coincidence, and also for events that are
/// only near each other.
///
/// `hint` is an earlier lock of the same clocks. `window` is the half-width of the coincidence
/// window, or `None` to choose it from the data. If `guards` gives each side's guard time, the rule
/// for detector memory holds, and `meet` also gets every cross click that has an isolated click in
/// its corridor.
pub(crate) fn pair<A: Stream<Label: Label>, B: Stream<Label: Label>>(
    alice: A,
    bob: B,
    hint: Option<Lock>,
    window: Option<i64>,
    guards: Option<[i64; 2]>,
    meet: impl FnMut(NearbyEvents<A::Label, B::Label>),
) -> Result<Summary, NoLock> {
    pair_by(Slice::default(), alice, bob, hint, window, guards, meet)
}

/// Does what [`pair`] does, for data that makes no key. `meet` gets all events that are within
/// `reach` of each other.
pub(crate) fn survey<A: Stream<Label: Label>, B: Stream<Label: Label>>(
    alice: A,
    bob: B,
    window: Option<i64>,
    reach: i64,
    meet: impl FnMut(NearbyEvents<A::Label, B::Label>),
) -> Result<Summary, NoLock> {
    let mut slice = Slice::default();
    slice.least_reach = reach;
    pair_by(slice, alice, bob, None, window, None, meet)
}

fn pair_by<A: Stream<Label: Label>, B: Stream<Label: Label>>(
    slice: Slice,
    alice: A,
    bob: B,
    hint: Option<Lock>,
    window: Option<i64>,
    guards: Option<[i64; 2]>,
    mut meet: impl FnMut(NearbyEvents<A::Label, B::Label>),
) -> Result<Summary, NoLock> {
    let mut alice = Lookahead::new(alice);
    let mut bob = Lookahead::new(bob);
    let origins = [alice.first_time(), bob.first_time()].map(Option::unwrap_or_default);
    let mut pairer = Pairer {
        alice,
        bob,
        slice,
        taken: [i64::MIN; 2],
        summary: Summary::default(),
        window,
        guards,
        origins,
        read: [i64::MIN; 2],
        read_when_held: [i64::MIN; 2],
        is_crowded: false,
    };
    let mut is_done = hint.is_some_and(|lock| pairer.follow(lock, &mut meet));
    let mut verdict = NoLock::TooFew;
    let mut effort = coarse::STAGES;
    let mut searches = 0;
    while !is_done && (pairer.summary.lock.is_some() || searches < MAX_FIRST_SEARCHES) {
        if searches
            > FREE_SEARCHES + (pairer.alice.passed() + pairer.bob.passed()) / EVENTS_A_SEARCH
        {
            is_done = !Lookahead::move_on(&mut pairer.alice, &mut pairer.bob);
            continue;
        }
        let alices = pairer.alice.start();
        let bobs = pairer.bob.start();
        let found = fine::search(alices, bobs, effort).and_then(|found| {
            let lock = pairer.slice.run_back(alices, bobs, &found, window).ok_or(NoLock::NoPeak)?;
            Ok((found, lock))
        });
        searches += 1;
        match found {
            Ok((found, lock)) => {
                effort = found.stage + 1;
                is_done = pairer.follow(lock, &mut meet);
                pairer.alice.drop_before(found.probe_end);
            }
            Err(failure) => {
                verdict = if failure == NoLock::TooFew || verdict == NoLock::Rival {
                    verdict
                } else {
                    failure
                };
                effort = if pairer.summary.lock.is_some() { effort } else { 2 };
                is_done = !Lookahead::move_on(&mut pairer.alice, &mut pairer.bob);
            }
        }
    }
    pairer.summary.end_stretch();
    match &mut pairer.summary.lock {
        _ if pairer.is_crowded => Err(NoLock::Crowded),
        None => Err(verdict),
        Some(lock) => {
            lock.read = Some(pairer.read);
            Ok(pairer.summary)
        }
    }
}

impl<A: Stream<Label: Label>, B: Stream<Label: Label>> Pairer<A, B> {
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
            let mut alices = self.alice.up_to(end);
            let mut bobs = self.bob.up_to(lock.last_partner(end));
            let latest = [alices.last().map(|last| last.0), bobs.last().map(|last| last.0)];
            let is_last = latest[0] < Some(end) || latest[1] < Some(lock.bobs_time(end));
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
                        alices: hers.1,
                        bobs: his.1,
                        time_difference: near.time_difference,
                        is_pair,
                        is_crossing,
                    });
                }
            }

            if is_kept {
                self.summary.add(&lock, &self.slice, pairs, end - start);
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
            if is_last {
                return has_held;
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
