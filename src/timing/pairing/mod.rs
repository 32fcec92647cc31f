//! Pairing two sides' events by their times. The labels are of any type, so nothing here can read them.

mod clock;
mod coarse;
mod fine;
mod head;
mod summary;
mod track;

use head::Head;
pub(crate) use summary::Summary;
pub(crate) use track::Lock;
use track::{MAX_FAILURES, Slice};

use super::stream::Stream;

/// Until a first lock, the search moves on through the recordings this often.
const MAX_FIRST_SEARCHES: usize = 4;
/// After it, there are so many searches, and one more for every so many events, so that the time
/// taken stays in proportion to the input.
const FREE_SEARCHES: usize = 16;
const EVENTS_A_SEARCH: usize = 100_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum NoLock {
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
}

struct Pairer<A: Stream, B: Stream> {
    alice: Head<A>,
    bob: Head<B>,
    slice: Slice,
    /// The times of the last pair.
    taken: [i64; 2],
    summary: Summary,
}

/// Gives `meet` every pair, and the events that are only near each other. `hint` is an earlier lock
/// of the same clocks, and `window` a half-width that is not to be chosen.
pub(crate) fn pair<A: Stream, B: Stream>(
    alice: A,
    bob: B,
    hint: Option<Lock>,
    window: Option<i64>,
    mut meet: impl FnMut(Meeting<A::Label, B::Label>),
) -> Result<Summary, NoLock> {
    let (alice, bob) = (Head::new(alice), Head::new(bob));
    let mut pairer = Pairer {
        alice,
        bob,
        slice: Slice::default(),
        taken: [i64::MIN; 2],
        summary: Summary::default(),
    };
    let mut is_done = hint.is_some_and(|lock| pairer.follow(lock, &mut meet));
    let (mut verdict, mut effort, mut searches) = (NoLock::TooFew, coarse::STAGES, 0);
    while !is_done && (pairer.summary.lock.is_some() || searches < MAX_FIRST_SEARCHES) {
        if searches
            > FREE_SEARCHES + (pairer.alice.passed() + pairer.bob.passed()) / EVENTS_A_SEARCH
        {
            is_done = !Head::move_on(&mut pairer.alice, &mut pairer.bob);
            continue;
        }
        let (alices, bobs) = (pairer.alice.start(), pairer.bob.start());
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
    if pairer.summary.lock.is_some() { Ok(pairer.summary) } else { Err(verdict) }
}

impl<A: Stream, B: Stream> Pairer<A, B> {
    /// Pairs slice by slice, until the lock is lost. Says whether a recording ended first.
    fn follow(
        &mut self,
        mut lock: Lock,
        meet: &mut impl FnMut(Meeting<A::Label, B::Label>),
    ) -> bool {
        self.summary.end_stretch();
        let Some(&(first, _)) = self.alice.up_to(i64::MIN).first() else { return true };
        let (mut start, mut failures, mut has_held) = (lock.resumes_at(first), 0, false);
        while failures < MAX_FAILURES {
            let end = start.saturating_add(lock.slice_length());
            let alices = self.alice.up_to(end);
            let bobs = self.bob.up_to(lock.last_partner(end));
            let is_last = alices.last().is_none_or(|last| last.0 < end)
                || bobs.last().is_none_or(|last| last.0 < lock.bobs_time(end));
            let alices = head::between(alices, start..end);
            if self.slice.measure(&mut lock, alices, bobs, has_held && failures == 0) {
                let mut pairs = 0;
                for near in self.slice.near() {
                    let (alices, bobs) = (alices[near.alices as usize], bobs[near.bobs as usize]);
                    let is_pair = near.late.abs() <= lock.window()
                        && alices.0 > self.taken[0]
                        && bobs.0 > self.taken[1];
                    if is_pair {
                        (self.taken, pairs) = ([alices.0, bobs.0], pairs + 1);
                    }
                    meet(Meeting { alices: alices.1, bobs: bobs.1, late: near.late, is_pair });
                }
                self.summary.add(&lock, &self.slice, pairs, end - start);
                (failures, has_held) = (0, true);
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
}
