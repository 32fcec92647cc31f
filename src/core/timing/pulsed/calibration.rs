//! Measuring each detector's delay from its own clock and pattern.
//!
//! The phase of a detector's clicks gives its delay only up to whole periods. Its own offset from Alice's
//! pulses gives those. The clock comes from one detector alone, since unequal delays can cancel it in their sum.

use super::offset::{Click, Comparison, Search};
use super::placing::{Gate, Placed, Placing, Ticks};
use super::sent::SentPulses;
use super::{NoPulses, Pulsed};
use crate::bits::WipedVec;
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

/// What the start of a recording has shown.
pub(super) struct Calibration {
    /// How late each detector reports, in picoseconds. It is `None` if its clicks match none of Alice's pulses.
    pub(super) delays: [Option<f64>; 4],
    /// The time at which some pulse arrives with no delay, and its index.
    pub(super) anchor: (i64, i64),
    /// For each detector, the state of Alice's that its clicks follow best.
    pub(super) states: [Option<u8>; 4],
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
    tried: u64,
    ticks_in_vain: u64,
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
            tried: 0,
            ticks_in_vain: 0,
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
        let reference = detectors.iter().take(2).find_map(|own| {
            let hinted = self.source.hinted_index(own.first_time);
            let index =
                hinted.or(matches!(self.ticks, Some(Ticks::Counted(_))).then_some(own.run[0].0));
            let likely = index.unwrap_or_else(|| sent.listed().start).saturating_sub(own.run[0].0);
            let found = self.search(own, likely, self.budget, sent);
            self.budget /= 2;
            found.map(|(offset, _)| (own, offset))
        });
        let (reference, offset) = reference.ok_or_else(|| self.failure())?;

        let period = self.source.period();
        let first = reference.run[0].0 + offset;
        let start = sent.listed().start;
        let index =
            sent.loop_length().map_or(first, |length| start + (first - start).rem_euclid(length));
        let mut found = Calibration {
            delays: [None; 4],
            anchor: (reference.first_time, index),
            states: [None; 4],
        };
        for own in &detectors {
            let near = 2 * (MAX_DELAY / period) as u64 + 4;
            if let Some((own_offset, state)) = self.search(own, offset, near, sent) {
                let periods = own.phase - reference.phase + (offset - own_offset) as f64;
                found.delays[usize::from(own.detector)] = Some(periods * period);
                found.states[usize::from(own.detector)] = Some(state);
            }
        }
        Ok(found)
    }

    /// Says what has been tried in vain.
    pub(super) fn failure(&self) -> NoPulses {
        match self.detections {
            0 => NoPulses::NoClock { ticks: self.ticks_in_vain },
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

    /// Searches for one detector's offset, in its own basis and then in the other. Returns it with the state
    /// that the detector follows.
    fn search(
        &mut self,
        own: &Own,
        likely: i64,
        budget: u64,
        sent: &mut SentPulses,
    ) -> Option<(i64, u8)> {
        let bases = if self.comparison == Comparison::InItsBasis { 2 } else { 1 };
        (0..bases).find_map(|other| {
            let state = own.detector ^ other << 1;
            let run: WipedVec<Click> = own.run.iter().map(|click| (click.0, state)).collect();
            let budget = if other == 0 { budget } else { budget.min(WIDE_OFFSETS / 8) };
            let found = Search { run: &run, comparison: self.comparison, likely, budget }.run(sent);
            let offset = found.map_err(|tried| self.tried += tried).ok()?;
            Some((offset.pulses, state ^ u8::from(offset.is_inverted)))
        })
    }
}
