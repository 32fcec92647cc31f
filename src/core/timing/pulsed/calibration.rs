//! Measuring each detector's delay from its own clock and pattern.
//!
//! The phase of a detector's clicks gives its delay only up to whole periods. Its own offset from Alice's
//! pulses gives those. The clock comes from one detector alone, since unequal delays can cancel it in their sum.

use super::offset::{Click, Comparison, Search};
use super::placing::{Gate, Placed, Placing, Ticks};
use super::sent::SentPulses;
use super::{NoPulses, Pulsed, seconds};
use crate::bits::WipedVec;
use crate::secrecy::{Code, Finding};
use crate::timing::NANOSECOND;
use crate::timing::channels::{Mask, SYNC};
use crate::timing::stream::Listed;

/// A detector's offset is searched with this many of its clicks.
const RUN: usize = 1024;
/// A detector needs this many clicks.
const LEAST_CLICKS: usize = 32;
/// The detectors' delays may differ by this much.
const MAX_DELAY: f64 = 20_000.0 * NANOSECOND as f64;
/// The first offset is searched this far, and each later attempt half as far as the one before.
const WIDE_OFFSETS: u64 = 1 << 26;
/// If that fails, one search with fewer clicks goes further than that for a key does.
const FAR_RUN: usize = 320;
const FAR_OFFSETS: u64 = 1 << 28;
/// One detector's clicks may fit a loop of fewer pulses than this under a wrong offset too.
const LEAST_LOOP: i64 = 100;

/// What the start of a recording has shown.
pub(super) struct Calibration {
    /// How late each detector reports, in picoseconds. It is `None` if its clicks match none of Alice's pulses.
    pub(super) delays: [Option<f64>; 4],
    /// The time at which some pulse arrives with no delay, and its index.
    pub(super) anchor: (i64, i64),
    /// For each detector, the state of Alice's that its clicks follow best.
    pub(super) states: [Option<u8>; 4],
    /// A finding, if the delays are known only up to whole periods.
    pub(super) doubt: Option<Finding>,
}

/// One detector's clicks in its own gate.
struct Own {
    detector: u8,
    phase: f64,
    run: WipedVec<Click>,
    first_time: i64,
}

/// Calibrates on stretches of a recording, until one succeeds.
pub(super) struct Calibrator<'a> {
    pub(super) source: &'a Pulsed,
    pub(super) comparison: Comparison,
    /// Where the clock comes from, unless from the clicks.
    pub(super) ticks: Option<Ticks>,
    budget: u64,
    far_budget: u64,
    tried: u64,
    ticks_in_vain: u64,
    seconds_in_vain: f64,
    /// The number of clicks for which a clock was found.
    detections: u64,
}

impl<'a> Calibrator<'a> {
    pub(super) fn new(source: &'a Pulsed, comparison: Comparison, ticks: Option<Ticks>) -> Self {
        Self {
            source,
            comparison,
            ticks,
            budget: WIDE_OFFSETS,
            far_budget: FAR_OFFSETS,
            tried: 0,
            ticks_in_vain: 0,
            seconds_in_vain: 0.0,
            detections: 0,
        }
    }

    /// Tries one stretch of time tags, which are sorted.
    pub(super) fn attempt(
        &mut self,
        tags: &[(i64, Mask)],
        sent: &mut SentPulses,
    ) -> Result<Calibration, NoPulses> {
        let placed = self.place(tags)?;
        self.detections += placed.len() as u64;
        let mut detectors: Vec<Own> =
            (0..4).filter_map(|detector| self.own(&placed, detector)).collect();
        // The run that is shortest in time is the cheapest to search.
        detectors
            .sort_by_key(|own| (RUN - own.run.len(), own.run[own.run.len() - 1].0 - own.run[0].0));
        if let Some(length) = sent.loop_length().filter(|&length| length < LEAST_LOOP) {
            return self.within_a_period(&detectors, length, sent).ok_or_else(|| self.failure());
        }
        let (reference, offset) = self.reference(&detectors, sent).ok_or_else(|| self.failure())?;

        let period = self.source.period();
        let first = reference.run[0].0 + offset;
        let start = sent.listed().start;
        let index =
            sent.loop_length().map_or(first, |length| start + (first - start).rem_euclid(length));
        let mut found = Calibration {
            delays: [None; 4],
            anchor: (reference.first_time, index),
            states: [None; 4],
            doubt: None,
        };
        for own in &detectors {
            let near = 2 * (MAX_DELAY / period) as u64 + 4;
            if let Some((own_offset, state)) = self.search(&own.run, offset, near, sent) {
                let periods = own.phase - reference.phase + (offset - own_offset) as f64;
                found.delays[usize::from(own.detector)] = Some(periods * period);
                found.states[usize::from(own.detector)] = Some(state);
            }
        }
        Ok(found)
    }

    /// Returns the first of the busiest detectors whose offset can be found, with that offset.
    fn reference<'o>(
        &mut self,
        detectors: &'o [Own],
        sent: &mut SentPulses,
    ) -> Option<(&'o Own, i64)> {
        let near = detectors.iter().take(2).find_map(|own| {
            let found = self.search(&own.run, self.likely(own, sent), self.budget, sent);
            self.budget /= 2;
            Some((own, found?.0))
        });
        near.or_else(|| {
            let own = detectors.first()?;
            let run = &own.run[..own.run.len().min(FAR_RUN)];
            let budget = std::mem::take(&mut self.far_budget);
            Some((own, self.search(run, self.likely(own, sent), budget, sent)?.0))
        })
    }

    /// Returns the offset at which the search for a detector's own begins.
    fn likely(&self, own: &Own, sent: &mut SentPulses) -> i64 {
        let counted = matches!(self.ticks, Some(Ticks::Counted(_))).then_some(own.run[0].0);
        let index = self.source.hinted_index(own.first_time).or(counted);
        index.unwrap_or_else(|| sent.listed().start).saturating_sub(own.run[0].0)
    }

    /// Calibrates on a short loop of this `length`. It takes the channel map as it is and each delay to be
    /// under half a period, so that all detectors together can show one offset.
    fn within_a_period(
        &mut self,
        detectors: &[Own],
        length: i64,
        sent: &mut SentPulses,
    ) -> Option<Calibration> {
        let reference = detectors.first()?;
        let mut delays = [None; 4];
        let mut run = WipedVec::new();
        for own in detectors {
            let periods = own.phase - reference.phase;
            let whole = periods.round();
            delays[usize::from(own.detector)] = Some((periods - whole) * self.source.period());
            run.extend(own.run.iter().map(|&(pulse, detector)| (pulse + whole as i64, detector)));
        }
        run.sort_unstable();
        let likely = self.likely(reference, sent);
        let search = Search { run: &run, comparison: self.comparison, likely, budget: self.budget };
        let offset = search.run(sent).map_err(|tried| self.tried += tried).ok()?;
        let start = sent.listed().start;
        let index = start + (reference.run[0].0 + offset.pulses - start).rem_euclid(length);
        let state = |detector: u8| {
            delays[usize::from(detector)].map(|_| detector ^ u8::from(offset.is_inverted))
        };
        Some(Calibration {
            delays,
            anchor: (reference.first_time, index),
            states: [0, 1, 2, 3].map(state),
            doubt: Some(Code::InputNote.because(format!(
                "A loop of {length} pulses is ambiguous: a detector's clicks may fit it at several offsets. So \
                 the delays were taken to differ by under half a period, and the errors are wrong if they \
                 differ by more. Loop at least {LEAST_LOOP} random pulses to measure whole periods."
            ))),
        })
    }

    /// Says what has been tried in vain.
    pub(super) fn failure(&self) -> NoPulses {
        match self.detections {
            0 => NoPulses::NoClock { ticks: self.ticks_in_vain, seconds: self.seconds_in_vain },
            detections => NoPulses::NoOffset { detections, tried: self.tried },
        }
    }

    /// Places the clicks on a clock that is recovered from a sync signal, or else from one busy detector.
    fn place(&mut self, tags: &[(i64, Mask)]) -> Result<WipedVec<Placed>, NoPulses> {
        let mut masks = [0, 1, 2, 3].map(|detector| 1 << detector);
        masks.sort_by_cached_key(|mask| {
            std::cmp::Reverse(tags.iter().filter(|tag| tag.1 == *mask).count())
        });
        let sources = self
            .ticks
            .map_or(masks[..2].iter().copied().map(Ticks::Of).collect(), |ticks| vec![ticks]);
        for ticks in sources {
            let mut placing = Placing::new(Listed(tags.iter().copied()), self.source, ticks)?;
            let mut placed = WipedVec::new();
            while placing.fill(&mut placed) {}
            // The count may slip between two locks, so only the longest serves.
            let locks = placed.chunk_by(|one, next| one.lock == next.lock);
            if let Some(longest) = locks.max_by_key(|lock| lock.len()) {
                return Ok(longest.iter().copied().collect());
            }
        }
        self.ticks_in_vain += tags.iter().filter(|tag| tag.1 != SYNC).count() as u64;
        self.seconds_in_vain +=
            tags.first().zip(tags.last()).map_or(0.0, |(first, last)| seconds(last.0 - first.0));
        Err(self.failure())
    }

    fn own(&self, placed: &[Placed], detector: u8) -> Option<Own> {
        let clicks = || placed.iter().filter(|click| click.mask == 1 << detector);
        let gate = Gate::choose(clicks(), &Pulsed { gate: None, ..*self.source });
        let gated = || {
            let split = clicks().map(|click| (click.time, gate.split(click.count)));
            split.filter(|(_, (_, since))| (since - gate.window.middle).abs() <= gate.window.width)
        };
        let run: WipedVec<Click> =
            gated().take(RUN).map(|(_, (pulse, _))| (pulse, detector)).collect();
        let (count, sum) = gated()
            .fold((0.0, 0.0), |(count, sum), (_, (_, since))| (count + 1.0, sum + since as f64));
        let phase = gate.phase + sum / count / self.source.period();
        let first_time = gated().next()?.0;
        (run.len() >= LEAST_CLICKS).then_some(Own { detector, phase, run, first_time })
    }

    /// Searches for the offset of one detector's `run`, in its own basis and then in the other. Returns it with the state
    /// that the detector follows.
    fn search(
        &mut self,
        run: &[Click],
        likely: i64,
        budget: u64,
        sent: &mut SentPulses,
    ) -> Option<(i64, u8)> {
        let bases = if self.comparison == Comparison::InItsBasis { 2 } else { 1 };
        (0..bases).find_map(|other| {
            let state = run.first()?.1 ^ other << 1;
            let run: WipedVec<Click> = run.iter().map(|click| (click.0, state)).collect();
            let budget = if other == 0 { budget } else { budget.min(WIDE_OFFSETS / 8) };
            let found = Search { run: &run, comparison: self.comparison, likely, budget }.run(sent);
            let offset = found.map_err(|tried| self.tried += tried).ok()?;
            Some((offset.pulses, state ^ u8::from(offset.is_inverted)))
        })
    }
}
