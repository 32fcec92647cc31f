//! Pairing two sides' events by their times. The labels are of any type, so nothing here can read a detector.
//!
//! Under the rule for detector memory no choice may use hindsight for free. A search may read all
//! times, but its result is an *entry* that the key pays for. From there the filter runs forwards, and
//! fixes each slice's *corridor* before it reads the slice.

mod clock;
mod coarse;
mod entry;
mod fine;
mod head;
mod summary;
mod track;

use head::Head;
pub(crate) use summary::Summary;
pub(crate) use track::Lock;
use track::{MAX_FAILURES, Slice};

use super::channels::{CROSS, Mask};
use super::stream::Stream;

/// Until a first lock, the search moves on through the recordings this often.
const MAX_FIRST_SEARCHES: usize = 4;
/// After it, there are so many searches, and one more for every so many events, so that the time
/// taken stays in proportion to the input.
const FREE_SEARCHES: usize = 16;
const EVENTS_A_SEARCH: usize = 100_000;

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

/// All that the pairing may know of an event beside its time.
pub(crate) trait Label: Copy {
    /// A cross click makes no pair.
    fn is_cross_click(self) -> bool;
}

impl Label for Mask {
    fn is_cross_click(self) -> bool {
        self & CROSS != 0
    }
}

/// Two events that are near each other.
#[derive(Clone, Copy)]
pub(crate) struct Meeting<A, B> {
    pub(crate) alices: A,
    pub(crate) bobs: B,
    /// How much later Bob's came than the clocks say.
    pub(crate) late: i64,
    /// They are within the window, and neither has an earlier partner. Pairs come in the order of both sides' times.
    pub(crate) is_pair: bool,
    /// One is a cross click, and the other an isolated click in its corridor.
    pub(crate) is_crossing: bool,
}

struct Pairer<A: Stream, B: Stream> {
    alice: Head<A>,
    bob: Head<B>,
    slice: Slice,
    /// The times of the last pair.
    taken: [i64; 2],
    summary: Summary,
    /// The half-width of the window, if it is a setting.
    window: Option<i64>,
    /// Under the rule for detector memory: each side's guard time.
    guards: Option<[i64; 2]>,
    /// Each side's first time, from which entries count theirs.
    origins: [i64; 2],
    /// How far all slices have read each side, and how far the last one that gave pairs had.
    read: [i64; 2],
    read_when_held: [i64; 2],
    is_crowded: bool,
}

/// Gives `meet` every pair, and the events that are only near each other. `hint` is an earlier lock
/// of the same clocks, and `window` a half-width that is not to be chosen. With each side's `guards`,
/// the rule for detector memory holds, and `meet` gets every crossing too.
pub(crate) fn pair<A: Stream<Label: Label>, B: Stream<Label: Label>>(
    alice: A,
    bob: B,
    hint: Option<Lock>,
    window: Option<i64>,
    guards: Option<[i64; 2]>,
    meet: impl FnMut(Meeting<A::Label, B::Label>),
) -> Result<Summary, NoLock> {
    pair_by(Slice::default(), alice, bob, hint, window, guards, meet)
}

/// As [`pair`] for data that make no key, and `meet` gets all events that are within `reach` of each other.
pub(crate) fn survey<A: Stream<Label: Label>, B: Stream<Label: Label>>(
    alice: A,
    bob: B,
    window: Option<i64>,
    reach: i64,
    meet: impl FnMut(Meeting<A::Label, B::Label>),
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
    mut meet: impl FnMut(Meeting<A::Label, B::Label>),
) -> Result<Summary, NoLock> {
    let mut alice = Head::new(alice);
    let mut bob = Head::new(bob);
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
            is_done = !Head::move_on(&mut pairer.alice, &mut pairer.bob);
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
                is_done = !Head::move_on(&mut pairer.alice, &mut pairer.bob);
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
    /// Pairs slice by slice, until the lock is lost. Says whether a recording ended first.
    fn follow(
        &mut self,
        mut lock: Lock,
        meet: &mut impl FnMut(Meeting<A::Label, B::Label>),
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
            alices = head::between(alices, start..end);
            let mut corridor = None;
            if let Some(guards) = self.guards {
                let Some(half_width) = lock.corridor(end) else { return false };
                corridor = Some(half_width);
                alices = head::after(alices, self.read[0].saturating_add(2 * guards[0]));
                bobs = head::after(bobs, self.read[1].saturating_add(2 * guards[1]));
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
                    && near.late.abs() <= lock.window()
                    && hers.0 > self.taken[0]
                    && his.0 > self.taken[1];
                if is_pair {
                    self.taken = [hers.0, his.0];
                    pairs += 1;
                }
                // A crossing counts even in a slice that is dropped, or Eve could hide hers that way.
                let is_crossing = crossed[0] != crossed[1];
                if is_kept || is_crossing {
                    meet(Meeting {
                        alices: hers.1,
                        bobs: his.1,
                        late: near.late,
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

    /// Readies a lock for its first slice at `start`, and says how many entries it costs.
    fn begin_without_hindsight(&mut self, lock: &mut Lock, start: &mut i64) -> u64 {
        match lock.read {
            // It is carried over, and knows only earlier clicks, and this first one.
            Some(read) if read[0] < *start => {
                self.read = [*start, read[1].max(lock.bobs_time(*start))];
                0
            }
            // An entry ends the run before it at its own start, so slices that failed may be read again.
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
