//! Recovering the pulse clock from times alone, in memory that does not grow with the recording.
//!
//! A *tick* is a click, or a pulse of a sync channel. After a fade the clock is found again, and its count
//! goes on from the best guess. Only Alice's pulses can show whether that guess was right.

use std::collections::VecDeque;

use super::spectrum::{Line, LineSearch, mean_phase, nearest};
use crate::timing::SECOND;

/// The frequency is found from this many ticks. The phase is then measured anew in each block of
/// [`BLOCK_TICKS`].
const FIRST_TICKS: usize = 2000;
const BLOCK_TICKS: usize = 100;
const MAX_DRIFT: f64 = 250e-6;
/// After a fade, the rate may be off by this share, and by as much again for each second of the fade.
const DRIFT_IN_A_FADE: f64 = 2e-6;
/// The phase of a block of ticks needs this much evidence, in nats.
const SHOWN: f64 = 7.0;
/// The count of pulses is in doubt after this many blocks' time without a phase.
const MAX_COASTING: i64 = 16;
/// The count is also in doubt if the phase jumps by more than this part of a period.
const MAX_STEP: f64 = 0.3;
/// The ticks within this part of a period of a pulse may be taken for its peak.
const WIDEST_PEAK: f64 = 0.25;

/// Searches may take this many points of FFT at once, and so many more for each tick that passes.
const POINTS_AT_ONCE: usize = 1 << 25;
const POINTS_FOR_A_TICK: usize = 32;
/// A clock that has never been found is given up after this many points, or this many ticks.
const MAX_POINTS_IN_VAIN: usize = 1 << 26;
const MAX_TICKS_IN_VAIN: u64 = 1 << 23;

/// The count of pulses as a function of time, as far as the ticks have shown it.
pub(super) struct Clock {
    nominal_rate: f64,
    /// The time at which the count is about 0.
    origin: Option<i64>,
    /// The ticks that the clock has not passed yet, from the position `passed` on.
    ticks: Vec<i64>,
    passed: usize,
    /// The position at which the next search begins.
    searched: usize,
    tracking: Option<Loop>,
    /// The line that held last.
    latest: Option<Line>,
    segments: VecDeque<Segment>,
    /// The number of times that the clock has been found.
    locks: u32,
    /// The points of FFT that searches may take now.
    credit: usize,
    points_in_vain: usize,
    pub(super) ticks_in_vain: u64,
}

/// A line, and the times for which it holds.
#[derive(Clone, Copy)]
struct Segment {
    from: i64,
    until: i64,
    line: Line,
    lock: u32,
}

/// A phase-locked loop, which runs in either direction.
#[derive(Clone, Copy)]
struct Loop {
    line: Line,
    /// The time that a block of ticks usually takes.
    usual: i64,
    /// How far from a pulse, in periods, the ticks of its peak lie.
    peak: f64,
}

/// What a block of ticks did to the loop.
enum Step {
    Measured,
    Coasted,
    Lost,
}

impl Clock {
    /// Expects about `rate` pulses in a picosecond.
    pub(super) fn new(rate: f64) -> Self {
        Self {
            nominal_rate: rate,
            origin: None,
            ticks: Vec::new(),
            passed: 0,
            searched: 0,
            tracking: None,
            latest: None,
            segments: VecDeque::new(),
            locks: 0,
            credit: POINTS_AT_ONCE,
            points_in_vain: 0,
            ticks_in_vain: 0,
        }
    }

    /// Makes the clock of a time tagger that counts the pulses itself. It needs no ticks.
    pub(super) fn counted(rate: f64) -> Self {
        let line = Line { at: 0, count: 0.0, rate };
        let always = Segment { from: i64::MIN, until: i64::MAX, line, lock: 1 };
        Self { segments: [always].into(), latest: Some(line), locks: 1, ..Self::new(rate) }
    }

    pub(super) fn has_locked(&self) -> bool {
        self.locks > 0
    }

    /// Returns whether so much has been searched in vain that there is no point in going on.
    pub(super) fn has_given_up(&self) -> bool {
        !self.has_locked()
            && (self.points_in_vain > MAX_POINTS_IN_VAIN || self.ticks_in_vain > MAX_TICKS_IN_VAIN)
    }

    /// Takes the next ticks. Unless more may follow, it uses them all.
    pub(super) fn advance(&mut self, ticks: impl Iterator<Item = i64>, may_follow: bool) {
        self.ticks.extend(ticks);
        self.origin = self.origin.or(self.ticks.first().copied());
        loop {
            let (start, wanted) = match self.tracking {
                Some(_) => (self.passed, BLOCK_TICKS),
                None => (self.searched, 2 * FIRST_TICKS),
            };
            let left = self.ticks.len().saturating_sub(start);
            if left < if may_follow { wanted } else { 1 } || self.has_given_up() {
                break;
            }
            match self.tracking {
                Some(tracking) => self.follow(tracking),
                None => self.search(),
            }
        }
        let done = if may_follow { self.passed } else { self.ticks.len() };
        self.ticks.drain(..done);
        self.passed = 0;
        self.searched = self.searched.saturating_sub(done);
    }

    /// Returns the time before which no later tick can change the count.
    pub(super) fn settled(&self) -> i64 {
        match (self.segments.back(), self.tracking) {
            (Some(last), Some(_)) => last.until,
            (last, _) => {
                let held = last.map_or(i64::MIN, |last| last.until);
                self.ticks.first().map_or(held, |&first| held.max(first - 1))
            }
        }
    }

    /// Returns the count of pulses at `time`, which is a whole number at each pulse, and the number of the
    /// lock. It is `None` where the clock did not hold. The times that are asked for must not fall.
    #[inline]
    pub(super) fn count_at(&mut self, time: i64) -> Option<(f64, u32)> {
        while self.segments.get(1).is_some_and(|next| next.from <= time) {
            self.segments.pop_front();
        }
        let segment = self.segments.front()?;
        let holds = segment.from <= time && time <= segment.until;
        holds.then(|| (segment.line.count_at(time), segment.lock))
    }

    /// Forgets the lines that ended before `time`.
    pub(super) fn forget_before(&mut self, time: i64) {
        self.count_at(time);
    }

    fn follow(&mut self, mut tracking: Loop) {
        let rest = &self.ticks[self.passed..];
        let block = &rest[..rest.len().min(BLOCK_TICKS)];
        // A block must not reach across a fade.
        let longest = tracking.usual.saturating_mul(4);
        let block = &block[..block.partition_point(|tick| tick - block[0] <= longest)];
        match tracking.step(block) {
            Step::Lost => {
                self.tracking = None;
                self.searched = self.searched.max(self.passed);
                return;
            }
            Step::Coasted => self.passed += block.len(),
            Step::Measured => {
                let segment = self.segment(block, tracking.line);
                self.passed += block.len();
                self.add(segment);
            }
        }
        self.tracking = Some(tracking);
    }

    /// Searches the next stretch of ticks. If it shows the clock, the loop runs back from there too.
    fn search(&mut self) {
        let start = self.searched;
        self.searched += FIRST_TICKS;
        self.credit = POINTS_AT_ONCE.min(self.credit + POINTS_FOR_A_TICK * FIRST_TICKS);
        let Some((first, span)) = self.line_from(start, i64::MAX) else {
            self.ticks_in_vain += (self.ticks.len() - start).min(FIRST_TICKS) as u64;
            self.passed = start;
            return;
        };
        // The light may have begun within that stretch, so the next gives the frequency better.
        let next = self.line_from(start + FIRST_TICKS, span.saturating_mul(2));
        let mut line = next.map_or(first, |(line, _)| line);
        let guess = match self.latest {
            Some(last) => last.count + (line.at - last.at) as f64 * (last.rate + line.rate) / 2.0,
            None => (line.at - self.origin.unwrap_or(0)) as f64 * line.rate,
        };
        line.count += (guess - line.count).round();
        self.locks = self.locks.saturating_add(1);

        let middle = self.ticks.partition_point(|&tick| tick < line.at).max(self.passed);
        let around = &self.ticks[middle.saturating_sub(BLOCK_TICKS / 2)..];
        let usual = around[around.len().min(BLOCK_TICKS) - 1] - around[0];
        let tracking = Loop { line, usual: usual.max((1.0 / line.rate) as i64), peak: WIDEST_PEAK };
        self.run_back(tracking, middle);
        self.passed = middle;
        self.latest = Some(line);
        self.tracking = Some(tracking);
    }

    /// Runs a loop back from the tick at the position `end`, as far as it holds.
    fn run_back(&mut self, mut tracking: Loop, end: usize) {
        let mut earlier = Vec::new();
        let mut rest = &self.ticks[self.passed..end];
        while let Some(&last) = rest.last() {
            let longest = tracking.usual.saturating_mul(4);
            let near = rest.partition_point(|tick| last - tick > longest);
            let (before, block) = rest.split_at(near.max(rest.len().saturating_sub(BLOCK_TICKS)));
            match tracking.step(block) {
                Step::Lost => break,
                Step::Coasted => {}
                Step::Measured => earlier.push(self.segment(block, tracking.line)),
            }
            rest = before;
        }
        // The first pulses may be too few to make a block of their own.
        let held = self.segments.back().map_or(i64::MIN, |last| last.until.saturating_add(1));
        if let Some(first) = earlier.last_mut() {
            first.from = held.max(first.from - tracking.usual);
        }
        earlier.into_iter().rev().for_each(|segment| self.add(segment));
    }

    /// Looks for the clock in the stretch that begins at the position `start`, unless that costs too much or
    /// takes more time than `longest`. Returns its line and that time.
    fn line_from(&mut self, start: usize, longest: i64) -> Option<(Line, i64)> {
        let stretch = self.ticks.get(start..)?.chunks(FIRST_TICKS).next()?;
        let span = stretch[stretch.len() - 1] - stretch[0];
        let (rate, drift) = self.latest.map_or((self.nominal_rate, MAX_DRIFT), |last| {
            let seconds = (stretch[0] - last.at).abs() as f64 / SECOND as f64;
            (last.rate, MAX_DRIFT.min(DRIFT_IN_A_FADE * (1.0 + seconds)))
        });
        let search = LineSearch::new(stretch, rate, drift);
        self.credit = self.credit.checked_sub(search.points).filter(|_| span <= longest)?;
        self.points_in_vain = self.points_in_vain.saturating_add(search.points);
        search.run().map(|line| (line, span))
    }

    fn segment(&self, block: &[i64], line: Line) -> Segment {
        Segment { from: block[0], until: block[block.len() - 1], line, lock: self.locks }
    }

    fn add(&mut self, segment: Segment) {
        if let Some(last) = self.segments.back_mut().filter(|last| last.lock == segment.lock) {
            last.until = segment.from;
        }
        self.latest = Some(segment.line);
        self.segments.push_back(segment);
    }
}

impl Loop {
    fn step(&mut self, block: &[i64]) -> Step {
        let middle = block[block.len() / 2];
        let length = block[block.len() - 1] - block[0];
        let passed = middle - self.line.at;
        let mut phases = [0.0; BLOCK_TICKS];
        let phases = &mut phases[..block.len()];
        phases.iter_mut().zip(block).for_each(|(phase, &tick)| *phase = self.line.count_at(tick));
        let (rough_error, evidence) = mean_phase(phases.iter().copied());
        if passed.abs() / MAX_COASTING > self.usual {
            return Step::Lost;
        } else if evidence < SHOWN {
            return Step::Coasted;
        } else if rough_error.abs() > MAX_STEP {
            return Step::Lost;
        }
        let phase_error = self.refine(phases, rough_error);
        // A block that was cut short shows that the ticks have become rarer.
        let whole = length.saturating_mul(BLOCK_TICKS as i64) / block.len() as i64;
        self.usual += (whole.min(self.usual.saturating_mul(2)) - self.usual) / 8;
        let since = passed.abs().max(self.usual) * if passed < 0 { -1 } else { 1 };
        self.line = Line {
            at: middle,
            count: self.line.count_at(middle) - 0.7 * phase_error,
            rate: self.line.rate - 0.2 * phase_error / since as f64,
        };
        Step::Measured
    }

    /// Returns the mean phase of the peak alone. Where it is a small part of the period, a few dark counts
    /// would otherwise blur it.
    fn refine(&mut self, phases: &[f64], rough: f64) -> f64 {
        // Count, sum and sum of squares of the distances from `middle`, within `reach` of it.
        let moments = |middle: f64, reach: f64| {
            phases.iter().fold([0.0; 3], |[count, sum, squares], phase| {
                let distance = phase - middle - nearest(phase - middle);
                let weight = f64::from(u8::from(distance.abs() < reach));
                [count + weight, sum + weight * distance, squares + weight * distance * distance]
            })
        };
        let [count, sum, squares] = moments(0.0, self.peak);
        if self.peak >= WIDEST_PEAK || 2.0 * count < phases.len() as f64 {
            let [count, _, squares] = moments(rough, WIDEST_PEAK);
            self.peak = WIDEST_PEAK.min(4.0 * (squares / count).sqrt() + rough.abs());
            return rough;
        }
        self.peak = WIDEST_PEAK.min(0.5 * self.peak + 2.0 * (squares / count).sqrt());
        sum / count
    }
}
