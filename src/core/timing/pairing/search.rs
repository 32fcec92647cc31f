//! One search for the clocks. It tries the cheap and likely cases first, and every step has a
//! budget, so that it ends soon even if there is nothing to find.

use std::ops::Range;

use super::clock::Clock;
use super::coarse;
use super::failure::{Around, NoLock, Tried, seconds};
use super::fine::{self, Recordings, SharpPeak};
use super::hints::Hints;
use super::hough::{Drifts, Hough};
use super::lookahead::{FEW, Lookahead, MAX_SPAN, SPAN, between};
use crate::timing::stream::Stream;
use crate::timing::{NANOSECOND, SECOND};

/// Recordings that are shorter than this give no lock.
const LEAST_SPAN: i64 = 100_000 * NANOSECOND;
/// A ladder's first stretch has this many events of the side with fewer. Each further one is twice
/// as long, which shows a weaker peak but leaves time for fewer offsets.
const FIRST_EVENTS: f64 = 48.0;
const MAX_STRETCH: i64 = 4 * SECOND;
/// The budget for finding the rivals of a peak.
const FOR_RIVALS: f64 = 2e7;
/// A scan counts as tried only if it reached this far, in seconds.
const USEFUL_REACH: f32 = 1e-4;

/// How much time a search may take.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Effort {
    /// Hundredths of a second, near what is known of the clocks.
    Quick,
    /// Under a second.
    Usual,
    /// A few seconds, on as many events as memory may hold.
    Full,
}

#[derive(Clone, Copy)]
enum Step {
    /// Hough transforms near the hints and the last lock, with a budget. The last number places the
    /// stretches, from 0 at the start of the events to 1 at their end.
    Known(f64, f64),
    /// The same near an offset of 0, and near the offset between the first events.
    Likely(f64, f64),
    /// A Hough transform at the hinted drift or none, over every offset.
    EqualRates(f64),
    /// A stage of the coarse search, which tries every offset and drift.
    Everywhere(usize),
    /// Another step, on the time in which a side has most of its events, if there is one.
    InBurst(&'static Step),
}

const STEPS: [(Effort, Step); 17] = [
    (Effort::Quick, Step::Known(1e7, 0.0)),
    (Effort::Quick, Step::Known(1e7, 0.5)),
    (Effort::Quick, Step::Known(1e7, 1.0)),
    (Effort::Usual, Step::Known(1e8, 0.25)),
    (Effort::Usual, Step::Likely(3e7, 0.0)),
    (Effort::Usual, Step::Everywhere(0)),
    (Effort::Usual, Step::InBurst(&Step::Known(3e7, 0.5))),
    (Effort::Usual, Step::InBurst(&Step::Likely(1e8, 0.5))),
    (Effort::Usual, Step::InBurst(&Step::Everywhere(0))),
    (Effort::Usual, Step::Likely(1.5e8, 0.5)),
    (Effort::Full, Step::Known(4e8, 0.1)),
    (Effort::Full, Step::Likely(3e7, 1.0)),
    (Effort::Full, Step::InBurst(&Step::Everywhere(1))),
    (Effort::Full, Step::Everywhere(1)),
    (Effort::Full, Step::Likely(1e9, 0.0)),
    (Effort::Full, Step::EqualRates(1.5e9)),
    (Effort::Full, Step::Everywhere(2)),
];

/// What the searches of two recordings know beforehand, and what they have learnt.
pub(super) struct Search {
    pub(super) hints: Hints,
    /// The clocks as they were last locked.
    pub(super) last: Option<Clock>,
    /// A second peak within this distance is no rival, since it may come from a detector with
    /// another delay.
    own_peaks: i64,
    pub(super) tried: Tried,
    has_seen_rivals: bool,
}

impl Search {
    pub(super) fn new(hints: Hints, own_peaks: i64) -> Self {
        Self { hints, last: None, own_peaks, tried: Tried::default(), has_seen_rivals: false }
    }

    /// Returns why no search so far has given a lock.
    pub(super) fn verdict(&self) -> NoLock {
        match self.tried.parts {
            0 => NoLock::TooFew,
            _ if self.has_seen_rivals => NoLock::Rival,
            _ => NoLock::NoPeak(self.tried),
        }
    }

    /// Searches the events that are next. Returns the peak, and the effort that it took.
    pub(super) fn run<A: Stream, B: Stream>(
        &mut self,
        alice: &mut Lookahead<A>,
        bob: &mut Lookahead<B>,
        most: Effort,
    ) -> Option<(SharpPeak, Effort)> {
        let spans = [span(alice.next())?, span(bob.next())?];
        self.tried.parts = self.tried.parts.saturating_add(1);
        let starts = Clock::new(spans[0].start, spans[1].start - spans[0].start, 0.0, [0.0; 2]);
        let likely = [Clock::new(spans[0].start, 0, 0.0, [0.0; 2]), starts];
        let with_hinted_drift =
            |clock: Clock| Some(Clock::new(clock.at, clock.base, self.hints.rate()?, [0.0; 2]));
        let hinted = match self.hints.clock() {
            Some(clock) => vec![clock],
            None => likely.into_iter().filter_map(with_hinted_drift).collect(),
        };
        let known: Vec<Clock> = self.last.into_iter().chain(hinted).collect();
        let equal = with_hinted_drift(starts).unwrap_or(starts);
        // If one side began much earlier, more of it must be read to reach the other's start.
        let is_staggered = self.hints.clock().filter(|_| self.last.is_none()).is_some_and(|hint| {
            let lead = hint.bobs_time(spans[0].start).abs_diff(spans[1].start);
            (SECOND as u64 / 2..MAX_SPAN as u64).contains(&lead)
        });

        for (effort, step) in STEPS.into_iter().filter(|step| step.0 <= most) {
            let events =
                match effort == Effort::Full || (is_staggered && matches!(step, Step::Known(..))) {
                    true => (alice.furthest(), bob.furthest()),
                    false => (alice.next(), bob.next()),
                };
            let (step, events) = match (step, burst(events.0), burst(events.1)) {
                (Step::InBurst(_), None, None) => continue,
                (Step::InBurst(&step), alices, bobs) => {
                    (step, (alices.unwrap_or(events.0), bobs.unwrap_or(events.1)))
                }
                _ => (step, events),
            };
            let found = match step {
                Step::InBurst(_) => None,
                Step::Known(budget, place) => {
                    self.climb(events, &known, budget, place, Around::Hints)
                }
                Step::Likely(budget, place) => {
                    self.climb(events, &likely, budget, place, Around::LikelyOffsets)
                }
                Step::EqualRates(budget) => self.sweep(events, equal, budget),
                Step::Everywhere(stage) => {
                    let ends = spans.clone().map(|span| span.end.max(span.start + SPAN));
                    let alices = between(events.0, i64::MIN..ends[0] + 1);
                    let bobs = between(events.1, i64::MIN..ends[1] + 1);
                    let (candidates, scan) = coarse::search(alices, bobs, stage);
                    self.tried.note(Around::Everywhere, scan);
                    let peaks = fine::sharpen_all((alices, bobs), &candidates);
                    let is_ambiguous = !peaks.is_empty();
                    match self.choose((alices, bobs), peaks) {
                        // It has seen every offset, so no later step could settle the doubt.
                        None if is_ambiguous => return None,
                        found => found,
                    }
                }
            };
            if let Some(peak) = found {
                return Some((peak, effort));
            }
        }
        None
    }

    /// Scans ever longer stretches near each of the `guesses`, which share the `budget`.
    fn climb<A, B>(
        &mut self,
        events: Recordings<A, B>,
        guesses: &[Clock],
        budget: f64,
        place: f64,
        around: Around,
    ) -> Option<SharpPeak> {
        let mut rungs = Vec::new();
        for (position, guess) in guesses.iter().enumerate() {
            let Some(shared) = fine::overlap(events, guess) else { continue };
            let shared = shared.start..shared.end.min(shared.start + SPAN);
            let all = shared.end - shared.start;
            let rates = rates(events, guess, &shared);
            let first = (FIRST_EVENTS / rates[0].min(rates[1])).min(all as f64) as i64;
            let doubled = |&length: &i64| (length < all).then(|| all.min(2 * length));
            let lengths = std::iter::successors(Some(first.max(LEAST_SPAN / 2)), doubled);
            for length in lengths.take_while(|&length| length <= MAX_STRETCH.min(all)) {
                let start = shared.start + ((all - length) as f64 * place) as i64;
                let rung = |drifts| (position, start..start + length, rates, drifts);
                rungs.extend([Drifts::Close, Drifts::Any].map(rung));
            }
        }
        let plan = |(position, stretch, rates, drifts): &(usize, Range<i64>, _, _), budget| {
            Hough::plan(guesses[*position], stretch.clone(), *rates, *drifts, budget, SPAN / 2)
        };
        // Rungs that are too dear, even for a large part of the budget, take no share of it.
        rungs.retain(|rung| plan(rung, budget / 8.0).is_some());
        rungs.sort_by_key(|rung| (rung.1.end - rung.1.start).ilog2());
        let share = budget / rungs.len() as f64;

        for hough in rungs.iter().filter_map(|rung| plan(rung, share)) {
            let scan = hough.extent();
            let has_enough_drifts = scan.drift_ppm >= 249.0 || matches!(around, Around::Hints);
            if scan.offset >= USEFUL_REACH && has_enough_drifts {
                self.tried.note(around, scan);
            }
            let peaks = peaks_of(events, &hough);
            if !peaks.is_empty() {
                return self.choose(events, peaks);
            }
        }
        None
    }

    /// Scans every offset at the drift of `guess`, on the longest stretch that the `budget` allows.
    fn sweep<A, B>(
        &mut self,
        events: Recordings<A, B>,
        guess: Clock,
        budget: f64,
    ) -> Option<SharpPeak> {
        let shared = fine::overlap(events, &guess)?;
        let all = SPAN.min(shared.end - shared.start);
        let rates = rates(events, &guess, &(shared.start..shared.start + all));
        let middle = shared.start + all / 2;
        let lengths = std::iter::successors(Some(all / 2), |length| Some(length * 4 / 5));
        let plan = |length: i64| {
            let stretch = middle - length / 2..middle + length / 2;
            Hough::plan(guess, stretch, rates, Drifts::None, budget, all / 2)
                .filter(|hough| hough.extent().offset >= seconds(all / 2))
        };
        let hough = lengths.take_while(|&length| length >= LEAST_SPAN).find_map(plan)?;
        self.tried.note(Around::EqualRates, hough.extent());
        self.choose(events, peaks_of(events, &hough))
    }

    /// Returns the strongest of the `peaks`, unless it has a rival.
    fn choose<A, B>(
        &mut self,
        events: Recordings<A, B>,
        peaks: Vec<SharpPeak>,
    ) -> Option<SharpPeak> {
        let best = fine::strongest(&peaks)?;
        let has_rival = best.has_rival(events, &peaks, self.own_peaks);
        self.has_seen_rivals |= has_rival;
        (!has_rival).then(|| best.clone())
    }

    /// Notes that the searches have got this far from Alice's first event.
    pub(super) fn reach(&mut self, time: i64) {
        self.tried.seconds = self.tried.seconds.max(seconds(time));
    }
}

/// Returns the times of the first and the last event, if there are enough for a search.
fn span<L>(events: &[(i64, L)]) -> Option<Range<i64>> {
    let span = events.first()?.0..events.last()?.0;
    (events.len() >= FEW && span.end - span.start >= LEAST_SPAN).then_some(span)
}

/// Returns the middle three quarters of the events, if they span under half of the time, as when
/// a shutter is opened briefly or the source is turned on late.
fn burst<L>(events: &[(i64, L)]) -> Option<&[(i64, L)]> {
    let middle = &events[events.len() / 8..events.len() - events.len() / 8];
    let [part, all] = [span(middle)?, span(events)?].map(|span| span.end - span.start);
    (part < all / 2).then_some(middle)
}

/// Returns each side's events a picosecond during a `stretch` of Alice's time.
fn rates<A, B>(events: Recordings<A, B>, clock: &Clock, stretch: &Range<i64>) -> [f64; 2] {
    let bobs = clock.bobs_time(stretch.start)..clock.bobs_time(stretch.end);
    let counts = [between(events.0, stretch.clone()).len(), between(events.1, bobs).len()];
    counts.map(|count| count.max(1) as f64 / (stretch.end - stretch.start) as f64)
}

/// Returns the peaks that a scan finds, and any others with the same drift. The scan may have
/// reached just one of the many peaks that periodic light makes. Such light needs many periods in
/// the stretch to make a peak, so the next is near.
fn peaks_of<A, B>(events: Recordings<A, B>, hough: &Hough) -> Vec<SharpPeak> {
    let candidates = hough.run(events.0, events.1);
    let mut peaks = fine::sharpen_all(events, &candidates);
    if let Some(&SharpPeak { clock, .. }) = fine::strongest(&peaks) {
        let length = candidates[0].length;
        let stretch = clock.at - length / 2..clock.at + length / 2;
        let rates = rates(events, &clock, &stretch);
        let most = (length / 4).max(SECOND / 100);
        let beside = Hough::plan(clock, stretch, rates, Drifts::None, FOR_RIVALS, most);
        let others = beside.map(|hough| hough.without_its_guess().run(events.0, events.1));
        peaks.extend(fine::sharpen_all(events, &others.unwrap_or_default()));
    }
    peaks
}
